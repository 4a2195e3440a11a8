"""Points, and the constructions that turn them into paths."""
