"""The reduction of a trade and a market to one log-Gaussian problem, and the chain rule back."""
