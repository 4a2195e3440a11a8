# A call on the sum of two averages that move
# against each other, which is slow to converge.
# All market data here is made up.
market:
  rate: 0.03
  assets:
    A: {model: black, forward: 71, vol: 0.40}
    B: {model: black, forward: 75, vol: 0.36}
  correlation: -0.7
trades:
  - id: basket
    type: call
    strike: 146
    legs:
      - asset: A
        schedule: [0.25, 0.5, 0.75, 1, 1.25, 1.5]
      - asset: B
        schedule: [0.25, 0.5, 0.75, 1, 1.25, 1.5]
method:
  rtol: 1.0e-5
