"""The methods that the paper compares with. They form their data matrices, so they suit moderate sizes."""

from ._baseline import Baseline
from ._methods import dmd, edmd, era, hodmd
from ._monomials import Monomials

__all__ = ["Baseline", "Monomials", "dmd", "edmd", "era", "hodmd"]
