# The six-stock option of "Basket Asian Relative Performance Option Valuation": one reference stock against five of
# equal weight, all in Canadian dollars, with dividends reinvested. The paper prints no data: all of this is made up.
market:
  date: 2026-03-16
  currency: CAD
  rate: 0.03
  assets:
    Reference: {model: gbm, spot: 52.0, vol: 0.28}
    Peer1: {model: gbm, spot: 48.5, vol: 0.24}
    Peer2: {model: gbm, spot: 61.2, vol: 0.31}
    Peer3: {model: gbm, spot: 39.8, vol: 0.26}
    Peer4: {model: gbm, spot: 55.1, vol: 0.22}
    Peer5: {model: gbm, spot: 44.6, vol: 0.35}
  correlation: 0.55
  fixings:  # the first two of the five initial dates
    Reference: {2026-03-12: 51.2, 2026-03-13: 51.7}
    Peer1: {2026-03-12: 48.9, 2026-03-13: 48.4}
    Peer2: {2026-03-12: 60.3, 2026-03-13: 60.8}
    Peer3: {2026-03-12: 40.1, 2026-03-13: 39.9}
    Peer4: {2026-03-12: 54.8, 2026-03-13: 55.3}
    Peer5: {2026-03-12: 45.2, 2026-03-13: 44.9}
trades:
  - &award
    id: linear
    type: relative_performance
    reference: Reference
    basket: {Peer1: 0.2, Peer2: 0.2, Peer3: 0.2, Peer4: 0.2, Peer5: 0.2}
    initial: {start: 2026-03-12, end: 2026-03-18, calendar: TSX}
    final: {start: 2029-03-12, end: 2029-03-16, calendar: TSX}
    shares: [[-0.2, 0], [0, 1], [0.3, 2]]  # none at 20 points behind, one when level, two at 30 points ahead
    payment_lag: 2
    payment_calendar: TSX
  - <<: *award
    id: stepped
    interpolation: step
method: {rtol: 1.0e-3}
