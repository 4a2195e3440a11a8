# A call on the sum of two averages.
# All market data here is made up.
market:
  rate: 0.03
  assets:
    WTI: {model: black, forward: 71, vol: 0.40}
    Brent: {model: black, forward: 75, vol: 0.36}
  correlation: -0.2
trades:
  - id: basket
    type: call
    strike: 146
    legs:
      - asset: WTI
        schedule: [0.25, 0.5, 0.75, 1, 1.25, 1.5]
      - asset: Brent
        schedule: [0.25, 0.5, 0.75, 1, 1.25, 1.5]
method:
  rtol: 1.0e-5
