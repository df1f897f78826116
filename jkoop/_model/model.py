from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from .._estimators.estimator import Estimator
from .._filters.filters import Filters
from .._hankel.moments import Moments
from .._numerics.dispatch import concrete
from .._numerics.linalg import as_dtype, rescaled
from .._record.scaling import Scaling
from .._support.status import warn
from . import apply, forecast, summary
from .inputs import InputTerms, StateSpace, state_space
from .modal import SpectralAttributes, broadcast_leading, nan_unless
from .spectrum import Spectrum


class Origin(eqx.Module):
    """What a model remembers of its record and of how it was made. All of it is static."""

    real: bool = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True, default=None)
    columns: tuple[str, ...] | None = eqx.field(static=True, default=None)
    notes: tuple[str, ...] = eqx.field(static=True, default=())


class Intervals(eqx.Module):
    """Bootstrap intervals. The last axis holds the lower and the upper end."""

    level: float = eqx.field(static=True)
    frequencies: Float[Array, "rank 2"]
    growth_rates: Float[Array, "rank 2"]
    forecast: Inexact[Array, "steps ... 2"] | None


class Model(SpectralAttributes):
    """A linear model w′ = K w of a record's delay coordinates.

    It is frozen, passes through `jit`, `vmap` and `grad`, and does not grow with the record. Modes come
    strongest first. After `vmap`, the attributes have a leading axis; to call methods, `vmap` again.

    Attributes:
        basis: The filters. `basis(s)` has shape (rank, channels).
        step: The map that advances the coordinates by one sample.
        closure_error: RMS of what `step` leaves unexplained, over the RMS of the coordinates.
        antisymmetry_defect: ‖T + T*‖ / ‖T‖, which Theorem 5 takes to zero on long bounded records.
        status: Bits of `Status`, zero if all is well.
        intervals: What `bootstrap` found, or None.
    """

    basis: Filters
    step: Inexact[Array, "rank rank"]
    closure_error: Float[Array, ""]
    antisymmetry_defect: Float[Array, ""]
    status: Int[Array, ""]
    spectrum: Spectrum
    moments: Moments
    active: Bool[Array, " rank"]
    scaling: Scaling
    rule: Estimator
    method: Int[Array, ""]
    shortest: Int[Array, ""]
    origin: Origin
    input_terms: InputTerms | None = None
    intervals: Intervals | None = None

    @property
    def dt(self) -> Float[Array, ""]:
        """The step between samples."""
        return self.basis.dt

    @property
    def delays(self) -> int:
        """Samples in a window."""
        return self.basis.samples.shape[-3]

    @property
    def tau(self) -> Float[Array, ""]:
        """Half the window's duration."""
        return self.basis.half_width * self.dt

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return self.step.shape[-1]

    @property
    def channels(self) -> int:
        return self.scaling.gain.shape[-1]

    @property
    def time_unit(self) -> str | None:
        """The unit of `dt`, if dates gave one."""
        return self.origin.time_unit

    @property
    def notes(self) -> tuple[str, ...]:
        """What was chosen automatically, and why."""
        return self.origin.notes

    @property
    def estimator(self) -> Any:
        """The name of the estimator that was used, or an array of names after `vmap`."""
        return summary.estimator_name(self)

    @property
    def K(self) -> Inexact[Array, "rank rank"]:
        """The generator: w′ = K w."""
        generator = as_dtype(self.spectrum.generator, self.step.dtype)
        return generator / broadcast_leading(self.dt, generator)

    @property
    def T(self) -> Inexact[Array, "rank rank"]:
        """Σ⁻¹ K Σ, the generator of the normalised coordinates."""
        return rescaled(self.K, self.moments.scales)

    @property
    def singular_values(self) -> Float[Array, " rank"]:
        """Those of the plain Hankel matrix. For other bases, the coordinates' norms on the same scale."""
        scales = self.moments.scales
        return jnp.where(self.active, scales, 0) * broadcast_leading(self.scaling.size, scales)

    @property
    def eigenvalues(self) -> Complex[Array, " rank"]:
        """Continuous-time, in the units of `dt`."""
        rates = self.spectrum.rates
        return nan_unless(self.spectrum.mode_mask, rates / broadcast_leading(self.dt, rates))

    @property
    def amplitudes(self) -> Float[Array, " rank"]:
        """Each mode's RMS over the record, in the data's units. A real sinusoid's amplitude is twice it."""
        return self._in_data_units(self.spectrum.amplitudes)

    @property
    def residuals(self) -> Float[Array, " rank"]:
        """‖ψ(t + dt) − exp(λ dt) ψ(t)‖ / ‖ψ‖ for each eigenfunction ψ: small for true modes only."""
        return nan_unless(self.spectrum.mode_mask, self.spectrum.residuals)

    @property
    def modes(self) -> Complex[Array, "rank channels"]:
        """In the data's units: `eigenfunctions(y) @ modes` is y at the windows' centres, less any offset."""
        return self._in_data_units(self.spectrum.modes)

    def coordinates(self, y: Any, *, start: int | None = None) -> Any:
        """w = ⟨φ, window⟩ for each window of any record, (windows, rank). NaN where a window has a gap."""
        return apply.coordinates(self, y, start)

    def eigenfunctions(self, y: Any, *, start: int | None = None) -> Any:
        """The Koopman eigenfunctions along any record, (windows, rank). Of unit RMS on the fitted one."""
        self._check_eigenvectors()
        return apply.coordinates(self, y, start, modal=True)

    def eigenfilters(self, s: ArrayLike) -> Complex[Array, "... rank channels"]:
        """Filters whose inner products with a window are the eigenfunctions."""
        self._check_eigenvectors()
        return apply.eigenfilters(self, s)

    def windows(self, coordinates: Inexact[Array, "... rank"]) -> Inexact[Array, "... delays channels"]:
        """Σ w_j φ_j: the window that coordinates stand for, before `Preprocess` is undone."""
        return apply.windows(self, coordinates)

    def reconstruct(self, y: Any, *, start: int | None = None) -> Any:
        """y as the kept coordinates see it, averaged over all the windows that hold each sample.

        It has y's shape and layout, and is NaN where no whole window covers a sample. For `start`, see
        `forecast`.
        """
        return apply.reconstruct(self, y, start)

    def forecast(self, history: Any, steps: int, *, inputs: Any = None, start: int | None = None) -> Any:
        """The next `steps` samples after `history`, in its layout.

        Args:
            history: At least `delays` samples. Only the last window is used, and it may have gaps.
            steps: How many samples to forecast.
            inputs: For a model fitted with inputs: their values over the history and then the steps.
            start: For a detrended model: the position of the history's first sample in the fitted record.
                It can be left out if the history is all of that record, or more.
        """
        return forecast.forecast(self, history, steps, inputs, start)

    def forecast_at(self, history: Any, times: ArrayLike, *, start: int | None = None) -> Any:
        """The signal at any `times` after the last sample of `history`, in the units of `dt`, as an array."""
        return forecast.forecast_at(self, history, times, start)

    def select(
        self,
        keep: ArrayLike | None = None,
        *,
        max_residual: float | None = None,
        min_amplitude: float | None = None,
        band: tuple[float, float] | None = None,
        invert: bool = False,
    ) -> "Model":
        """A model of the modes that meet every condition. Under `jit` the others are masked instead.

        On real data a conjugate pair stays or goes as one.

        Args:
            keep: A boolean for each mode, or the indices of modes.
            max_residual: The largest residual to keep.
            min_amplitude: The smallest of `amplitudes` to keep.
            band: The lowest and highest absolute frequency to keep.
            invert: Drop those modes, and keep the rest.
        """
        from .select import select

        return select(self, keep, max_residual, min_amplitude, band, invert)

    def decompose(
        self, y: Any, groups: Mapping[str, Any] | None = None, *, start: int | None = None
    ) -> dict[str, Any]:
        """Split a record into the parts that groups of modes explain. With "remainder" they add up to y.

        Args:
            y: The record.
            groups: For each name, a frequency band as a tuple, or a `keep` as for `select`. By default
                "trend" has the modes with less than a cycle in the window, and "cycles" the others. What
                `Preprocess` removed goes to "trend" if there is such a group, and otherwise to the remainder.
            start: As for `forecast`.
        """
        from .select import decompose

        return decompose(self, y, groups, start)

    def state_space(self, *, minimal: bool = False) -> StateSpace:
        """Discrete-time (A, B, C, D) of a model with inputs, in the data's units.

        The state is the coordinates and the last `delays` inputs, and the response is exactly the model's.
        With `minimal` it has `rank` entries, which is exact only if the system's order is no higher.
        """
        return state_space(self, minimal)

    def table(self) -> Any:
        """The modes as a pandas table. On real data a conjugate pair is one row: the sinusoid."""
        import pandas as pd

        self._check_eigenvectors()
        return pd.DataFrame(summary.mode_rows(self))

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _in_data_units(self, values: Array) -> Array:
        self._check_eigenvectors()
        return nan_unless(self.spectrum.mode_mask, values * broadcast_leading(self.scaling.unit, values))

    def _check_eigenvectors(self) -> None:
        defective = concrete(self.spectrum.defective)
        if defective is not None and defective.any():
            warn(
                "K has no full set of eigenvectors, as with any polynomial basis, so its modes and "
                "amplitudes mean nothing. For the signal's own modes, fit with estimator=Regression() or "
                "the default basis."
            )
