"""Names for the arguments that take many types, so that signatures can be read."""

from typing import Any, TypeAlias

RecordLike: TypeAlias = Any
"""An array with time first, a pandas or xarray object, a list of those, or an iterator of chunks."""

StepLike: TypeAlias = Any
"""A positive number, which may be traced, or a `timedelta`."""

BasisLike: TypeAlias = Any
"""A `Basis`, another model's `Filters`, a `FilterBank`, or a differentiable function of the window's time."""
