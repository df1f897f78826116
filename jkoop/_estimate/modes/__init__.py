"""Modes of a record once their number is chosen: their estimates and their verdicts, on NumPy or JAX."""
