"""Field data and the readers of their files. NumPy and pandas only."""
