"""What is in a record, with no settings. This runs on NumPy in float64, and counts time in samples."""
