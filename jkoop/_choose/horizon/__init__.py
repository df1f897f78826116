"""Choosing by held-out forecasts."""
