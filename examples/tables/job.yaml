# A job whose data is in tables beside it. All market data here, the price history too, is made up.
market:
  date: 2026-03-16
  currency: USD
  rate: rates.csv
  assets: assets.csv
  correlation: correlation.csv
  fixings: fixings.csv
trades: trades.csv
