"""Each module's `run(quick)` returns a figure and its numbers. Run one with `python -m experiments NAME`."""

import jax

jax.config.update("jax_enable_x64", True)

PAPER = ("linear", "van_der_pol", "off_attractor", "schrodinger", "lorenz", "conjecture")
STUDIES = (
    "identification",
    "misleading",
    "driven",
    "competitions",
    "closed_lorenz",
    "inputs",
    "nonlinear",
    "trained_filters",
    "families",
    "stability",
    "batches",
    "uneven",
    "intervals",
    "smallest_window",
    "learned_bases",
    "sensors",
    "shared_basis",
    "forecasts",
    "coverage",
    "standard_errors",
    "single_precision",
)
