"""The linear model of a record with known inputs, by subspace identification."""
