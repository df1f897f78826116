"""Partial SVDs of the Hankel operator."""
