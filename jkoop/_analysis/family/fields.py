"""What a family holds."""

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..._data.scaling import Preprocess
from ..._model.attributes import SpectralAttributes
from ..._model.origin import Origin


class Curves(eqx.Module):
    """Splines, as heights and slopes at the members. On real data a conjugate pair has one curve."""

    rates: Complex[Array, "2 members curves"]
    log_amplitudes: Float[Array, "2 members curves"]
    directions: Complex[Array, "2 members curves channels"]
    baselines: Inexact[Array, "2 members 2 channels"]
    """What `Preprocess` removed: an offset, and a slope per unit of time."""
    log_gains: Float[Array, "2 members channels"]
    errors: Complex[Array, "members curves"]
    """From leaving each member out."""
    spanned: Bool[Array, "members curves"]
    """From each curve's first member to its last."""
    paired: Bool[Array, "members curves"]
    """Whether it has a conjugate at the nearest member that it has."""
    trusted: Bool[Array, "members curves"]


class FamilyFields(SpectralAttributes):
    values: Float[Array, " members"]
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

    @property
    def _leaders(self) -> list[int]:
        """Each curve's first branch."""
        return [self.curve_of.index(curve) for curve in range(self.curve_of[-1] + 1)]
