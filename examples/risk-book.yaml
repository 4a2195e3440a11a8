# A small energy book for `pannier var`: averages in mid-month, a crack spread, a digital, a composite call and hedges.
# All market data here is made up.
market:
  date: 2026-03-16
  currency: USD
  rate: 0.04
  assets:
    WTI:
      model: futures
      calendar: NYSE
      correlation_decay: 0.2
      contracts:
        2026-04: {expiry: 2026-03-20, forward: 71.00, vol: 0.45}
        2026-05: {expiry: 2026-04-21, forward: 70.40, vol: 0.42}
        2026-06: {expiry: 2026-05-19, forward: 69.85, vol: 0.39}
        2026-07: {expiry: 2026-06-22, forward: 69.30, vol: 0.37}
        2026-08: {expiry: 2026-07-21, forward: 68.80, vol: 0.35}
    HO: {model: black, forward: 2.46, vol: 0.33}
    TTF: {model: schwartz, spot: 34.0, vol: 0.70, mean_reversion: 1.5, log_mean: 3.6, currency: EUR}
    EURUSD: {model: fx, currency: EUR, spot: 1.09, vol: 0.08, rate: 0.02}
  correlation:
    WTI: {HO: 0.90, TTF: 0.30, EURUSD: 0.15}
    HO: {TTF: 0.35, EURUSD: 0.10}
    TTF: {EURUSD: -0.10}
  fixings:
    WTI:
      {2026-03-02: 68.42, 2026-03-03: 69.10, 2026-03-04: 68.77, 2026-03-05: 69.95, 2026-03-06: 70.61,
       2026-03-09: 71.88, 2026-03-10: 71.23, 2026-03-11: 70.54, 2026-03-12: 71.47, 2026-03-13: 72.00}
trades:
  - id: march-call
    group: crude
    type: call
    strike: 70
    quantity: -50000
    legs: [{asset: WTI, schedule: March 2026 NYSE}]
  - id: q2-put
    group: crude
    type: put
    strike: 65
    quantity: -80000
    legs: [{asset: WTI, schedule: {start: 2026-04-01, end: 2026-06-30, calendar: NYSE}}]
  - id: april-digital
    group: crude
    type: digital_call
    strike: 75
    quantity: 150000
    legs: [{asset: WTI, schedule: April 2026 NYSE}]
  - id: june-crack
    group: products
    type: call
    strike: 34
    quantity: 60000
    legs:
      - {asset: HO, weight: 42, schedule: June 2026 NYSE}
      - {asset: WTI, weight: -1, schedule: June 2026 NYSE}
  - id: june-swap
    group: products
    type: swap
    strike: 2.45
    quantity: -600000
    legs: [{asset: HO, schedule: June 2026 NYSE}]
  - id: summer-gas
    group: gas
    type: call
    strike: 38
    quantity: 70000
    legs: [{asset: TTF, fx: composite, schedule: {start: 2026-06-01, end: 2026-08-31, frequency: weekly}}]
risk:
  horizon: 2026-03-30
  confidence: [0.99, 0.975]
  positions:
    - {id: may-future, group: crude, asset: "WTI:2026-05", quantity: -10000}
  stresses:
    - {name: crash, returns: {WTI: -0.25, HO: -0.20, TTF: -0.15}, vol_shifts: 0.15}
    - {name: crack breaks, correlation: {WTI: {HO: 0.6}}}
