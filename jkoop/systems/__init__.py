"""Dynamical systems for `jkoop.simulate`. Their parameters are array leaves."""

from ._duffing import Duffing
from ._linear import Linear
from ._lorenz import Lorenz
from ._rossler import Rossler
from ._schrodinger import NonlinearSchrodinger
from ._system import System, VectorField
from ._van_der_pol import VanDerPol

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
