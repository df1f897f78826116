"""Statuses, warnings, memory limits, progress bars and text tables."""
