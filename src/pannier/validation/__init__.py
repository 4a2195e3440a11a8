"""Approximations measured against the simulation: on one trade, along sweeps, and in a report."""
