"""Ways to get the dynamics of the coordinates."""
