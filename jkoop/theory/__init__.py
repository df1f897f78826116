"""The paper's other constructions. Theorems 1 and 2 are `basis.generator` and `basis.shift`."""

from .._subspace.spectrum import antisymmetry_defect
from ._forced import ForcedModel, forced_model
from ._measures import check_crowding, closure_error, overlap, taylor_autocovariance
from ._universal import derivative_coordinates, shift_coordinates, universal_operator

__all__ = [
    "ForcedModel",
    "antisymmetry_defect",
    "check_crowding",
    "closure_error",
    "derivative_coordinates",
    "forced_model",
    "overlap",
    "shift_coordinates",
    "taylor_autocovariance",
    "universal_operator",
]
