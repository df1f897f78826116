"""Choosing with known inputs: dead times, the window, the order and the closure."""
