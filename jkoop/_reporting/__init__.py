"""Statuses, warnings, limits, progress and tables: how jkoop tells its user things."""
