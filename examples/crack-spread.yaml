# A call on the June average of the 3-2-1 crack spread: three barrels of crude make two of gasoline and one of
# heating oil. Products are quoted by the gallon, 42 to the barrel. All market data here is made up.
market:
  date: 2026-03-16
  currency: USD
  rate: 0.04
  assets:
    WTI:
      model: futures
      correlation_decay: 0.2
      contracts:
        2026-04: {expiry: 2026-03-20, forward: 71.00, vol: 0.45}
        2026-05: {expiry: 2026-04-21, forward: 70.40, vol: 0.42}
        2026-06: {expiry: 2026-05-19, forward: 69.85, vol: 0.39}
        2026-07: {expiry: 2026-06-22, forward: 69.30, vol: 0.37}
        2026-08: {expiry: 2026-07-21, forward: 68.80, vol: 0.35}
    RBOB:
      model: futures
      correlation_decay: 0.2
      vol: 0.38
      contracts:
        2026-04: {expiry: 2026-03-31, forward: 2.31}
        2026-05: {expiry: 2026-04-30, forward: 2.30}
        2026-06: {expiry: 2026-05-29, forward: 2.27}
        2026-07: {expiry: 2026-06-30, forward: 2.23}
    HO:
      model: futures
      correlation_decay: 0.2
      vol: 0.33
      contracts:
        2026-04: {expiry: 2026-03-31, forward: 2.55}
        2026-05: {expiry: 2026-04-30, forward: 2.50}
        2026-06: {expiry: 2026-05-29, forward: 2.46}
        2026-07: {expiry: 2026-06-30, forward: 2.43}
  correlation:
    WTI: {RBOB: 0.88, HO: 0.90}
    RBOB: {HO: 0.85}
trades:
  - id: june-321
    type: call
    strike: 27.0  # dollars a barrel of crude
    quantity: 1000
    payment_lag: 5
    payment_calendar: NYSE
    legs:
      - {asset: RBOB, weight: 28, schedule: June 2026 NYSE}
      - {asset: HO, weight: 14, schedule: June 2026 NYSE}
      - {asset: WTI, weight: -1, schedule: June 2026 NYSE}
