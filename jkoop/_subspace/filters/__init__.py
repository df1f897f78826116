"""Orthonormal filters for one window: what a basis gives and an estimator reads."""
