# Calls on June's average heating oil crack,
# at 42 gallons to the barrel.
# All market data here is made up.
market:
  date: 2026-03-16
  rate: 0.04
  assets:
    WTI: {model: black, forward: 71.0, vol: 0.45}
    HO: {model: black, forward: 2.55, vol: 0.33}
  correlation: 0.9
trades:
  - id: june-crack
    type: call
    strike: [26, 30, 34, 38, 42, 46]
    legs:
      - {asset: HO, weight: 42, schedule: 2026-06}
      - {asset: WTI, weight: -1, schedule: 2026-06}
method:
  rtol: 1.0e-4
