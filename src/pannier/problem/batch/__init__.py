"""Reduces many vanilla trades at once, to problems with a leading axis. `reduction.py` is the way in."""
