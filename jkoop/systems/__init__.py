"""Dynamical systems for `jkoop.simulate`. Their parameters are array leaves."""

from ._linear import Linear
from ._oscillators import Duffing, Lorenz, Rossler, VanDerPol
from ._schrodinger import NonlinearSchrodinger
from ._system import System, VectorField

__all__ = [
    "Duffing",
    "Linear",
    "Lorenz",
    "NonlinearSchrodinger",
    "Rossler",
    "System",
    "VanDerPol",
    "VectorField",
]
