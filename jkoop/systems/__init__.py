"""Dynamical systems for `jkoop.simulate`. Their parameters are array leaves."""

from ._kuramoto_sivashinsky import KuramotoSivashinsky
from ._linear import Linear
from ._oscillators import Duffing, Lorenz, Rossler, VanDerPol
from ._schrodinger import NonlinearSchrodinger
from ._system import System, VectorField

__all__ = [
    "Duffing",
    "KuramotoSivashinsky",
    "Linear",
    "Lorenz",
    "NonlinearSchrodinger",
    "Rossler",
    "System",
    "VanDerPol",
    "VectorField",
]
