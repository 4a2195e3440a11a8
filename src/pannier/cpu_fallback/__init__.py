"""The two backends for machines without a GPU: compiled, and NumPy."""
