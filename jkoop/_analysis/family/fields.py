"""What a family holds."""

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._data.scaling import Preprocess
from ..._model.attributes import SpectralAttributes
from ..._model.origin import Origin


class Curves(eqx.Module):
    """Splines, as `splines.py` or `radial.py` has them. On real data a conjugate pair has one curve."""

    rates: Complex[Array, "2 members curves"]
    log_amplitudes: Float[Array, "2 members curves"]
    directions: Complex[Array, "2 members curves channels"]
    baselines: Inexact[Array, "2 members 2 channels"]
    """What `Preprocess` removed: an offset, and a slope per unit of time."""
    log_gains: Float[Array, "2 members channels"]
    errors: Complex[Array, "members curves"]
    """From leaving each member out."""
    spanned: Bool[Array, "members curves"]
    """The members that have each curve, and those between them."""
    paired: Bool[Array, "members curves"]
    """Whether it has a conjugate at the nearest member that it has."""
    trusted: Bool[Array, "members curves"]
    knots: Bool[Array, "members curves"]
    """The members that the rates pass through."""
    standard_errors: Float[Array, "members curves"]
    """Of the members' growth rates."""
    partners: Int[Array, " curves"]
    """The curve that each coalesces with, or itself."""
    splits: Complex[Array, "2 members curves"]
    """Half of its difference from that curve, squared."""


class FamilyFields(SpectralAttributes):
    values: Float[Array, " members *parameters"]
    eigenvalues: Complex[Array, "members branches"]
    amplitudes: Float[Array, "members branches"]
    trusted: Bool[Array, "members branches"]
    errors: Float[Array, "members branches"]
    dt: Float[Array, " members"]
    durations: Float[Array, " members"]
    """Of each member's shortest trajectory."""
    curves: Curves
    unit: Float[Array, ""]
    preprocess: Preprocess
    origin: Origin
    curve_of: tuple[int, ...] = eqx.field(static=True)
    """For each branch. A conjugate comes right after its branch, and has the same curve."""
    window: float = eqx.field(static=True)
    """The median of the members' windows, as a duration."""
    common_step: float | None = eqx.field(static=True)
    modes_alone: bool = eqx.field(static=True)
    """False if a member has inputs or a closure, which are not interpolated."""

    def _columns(self, name: str) -> list[str]:
        """In a table, one for each parameter."""
        return [name] if self.values.ndim == 1 else [f"{name}_{n}" for n in range(self.values.shape[1])]

    @property
    def _leaders(self) -> list[int]:
        """Each curve's first branch."""
        return [self.curve_of.index(curve) for curve in range(self.curve_of[-1] + 1)]
