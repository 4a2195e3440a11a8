# A desk's own files, all made up. docs/walkthrough.md works through them.
market:
  date: 2026-03-16
  rate: 4%
  currency: USD
  assets: curve.csv
  vols: vols-by-contract.csv
trades:
  file: blotter.csv
  ignore: [Trade Date, Counterparty, Premium]
risk:
  positions: positions.csv
  stresses: stresses.csv
