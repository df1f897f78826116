"""Models across the values of a parameter."""
