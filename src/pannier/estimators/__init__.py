"""Variance reduction, error bars and stopping."""
