# Options on oil and gas, and a hedge.
# All market data here is made up.
market:
  date: 2026-03-16
  rate: 0.04
  assets:
    WTI: {model: black, forward: 71.0, vol: 0.38}
    HO: {model: black, forward: 2.55, vol: 0.33}
    NG: {model: black, forward: 3.90, vol: 0.55}
  correlation:
    WTI: {HO: 0.88, NG: 0.25}
    HO: {NG: 0.30}
trades:
  - id: oil-floor
    type: put
    strike: 68
    quantity: 10000
    legs: [{asset: WTI, schedule: 2026-09}]
  - id: gas-digital
    type: digital_call
    strike: 4.5
    quantity: -50000
    legs: [{asset: NG, schedule: 2026-12}]
  - id: oil-hedge
    type: swap
    strike: 70
    quantity: 3000
    legs: [{asset: WTI, schedule: 2026-09}]
  - id: crack
    type: call
    strike: 35
    quantity: 5000
    legs:
      - {asset: HO, weight: 42, schedule: 2026-06}
      - {asset: WTI, weight: -1, schedule: 2026-06}
method:
  rtol: 1.0e-4
risk:
  horizon: 0.04
  confidence: [0.95, 0.99]
