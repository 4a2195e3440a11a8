"""The NumPy statement of each kernel."""
