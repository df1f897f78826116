"""Ways to choose filters."""
