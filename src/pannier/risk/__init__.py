"""Value at risk and expected shortfall of a book, by revaluing every trade in every scenario."""
