"""Figures. Each takes an optional `ax` and returns it, and none calls `show`. Overviews return a figure."""

from ._eigenfunctions import eigenfunctions
from ._family import branches, root_locus, stability
from ._fields import prediction
from ._model import eigenvalues, filters, generator, modes, singular_values, spectrum
from ._overviews import comparison, overview, sweep_overview
from ._records import attractor, forcing, forecast
from ._spectra import pseudospectrum, spectral_measure, track
from ._studies import error_map, losses, stabilisation
from ._uneven import folded

__all__ = [
    "attractor",
    "branches",
    "comparison",
    "eigenfunctions",
    "eigenvalues",
    "error_map",
    "filters",
    "folded",
    "forcing",
    "forecast",
    "generator",
    "losses",
    "modes",
    "overview",
    "prediction",
    "pseudospectrum",
    "root_locus",
    "singular_values",
    "spectral_measure",
    "spectrum",
    "stabilisation",
    "stability",
    "sweep_overview",
    "track",
]
