"""A `Basis` is a choice of filters; `Filters` are what it gives for one window."""
