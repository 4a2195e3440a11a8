"""Price history, and the vols and correlations estimated from it."""
