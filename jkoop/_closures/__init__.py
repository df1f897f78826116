"""Closures predict the next sample where the linear model leaves it open, so that a model can run on."""
