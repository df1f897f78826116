"""What a model holds, and the attributes that follow from it."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._data.scaling import Scaling
from .._forecast.forecaster import Forecaster
from .._forecast.system import LinearForecaster, Observer, StateSpace
from .._numerics.control import stop_gradient
from .._numerics.dispatch import dispatched
from .._numerics.linalg import as_dtype, broadcast_leading, nan_unless, rescaled, safe_divide
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._subspace.estimators.estimator import Estimator
from .._subspace.filters.filters import Filters
from .._subspace.hankel.moments import Moments
from .._subspace.spectrum import Spectrum, is_constant
from .attributes import SpectralAttributes, from_spectrum
from .origin import Origin
from .updated import as_layer, up_to_date


class Intervals(eqx.Module):
    """From `bootstrap`, or for the forecast alone from `fit` with a horizon. The last axis has both ends."""

    level: float = eqx.field(static=True)
    frequencies: Float[Array, "rank 2"]
    growth_rates: Float[Array, "rank 2"]
    forecast: Inexact[Array, "steps ... 2"] | None


class StandardErrors(NamedTuple):
    """Each is shaped as the model's own, and is NaN where it is not known. They have no derivative.

    Attributes:
        frequencies: In cycles per unit of time.
        growth_rates: Per unit of time.
        damping_ratios: As shares of critical damping.
        amplitudes: In the data's units.
    """

    frequencies: Float[Array, " rank"]
    growth_rates: Float[Array, " rank"]
    damping_ratios: Float[Array, " rank"]
    amplitudes: Float[Array, " rank"]


class Noise(eqx.Module):
    """What the system leaves of the samples: an autoregression r, which also pushes the state by `gain` · r.

    Its own state is its latest values, newest first.
    """

    gain: Inexact[Array, "rank channels"]
    lags: Inexact[Array, "channels states"]
    observer: Observer

    def added_to(self, plant: LinearForecaster) -> LinearForecaster:
        (A, B, C, D), (channels, size) = plant.system, self.lags.shape
        shift = xp.vstack([self.lags, xp.eye(size - channels, size, dtype=self.lags.dtype)])
        system = StateSpace(
            A=xp.vstack([xp.hstack([A, self.gain @ self.lags]), xp.pad(shift, ((0, 0), (len(A), 0)))]),
            B=xp.pad(B, ((0, size), (0, 0))),
            C=xp.hstack([C, self.lags]),
            D=D,
        )
        observer = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), plant.observer, self.observer)
        return LinearForecaster(system, observer)


class KnownInputs(eqx.Module):
    """How a record's inputs reach the system, and how its state is read where they drive it."""

    scaling: Scaling
    observer: Observer
    dead_samples: tuple[int, ...] = eqx.field(static=True, default=())
    """By how much each input is delayed before it reaches the system. Empty if none is."""
    whole: StateSpace | None = None
    """After `select`, the system with all its modes, whose response is in every window."""


class ModelFields(SpectralAttributes):
    """The data of a `Model`. The functions that use a model take this, and `Model` has them as methods."""

    holds_only_data: ClassVar = True
    """Those functions never call the basis or the estimator, so they need no JAX even if these do."""

    basis: Filters
    system: StateSpace
    """In scaled units. With inputs, the last one is a constant, and C reads a window's first sample. With
    none, B and D are empty, and C reads its last."""
    _closure_error: Float[Array, ""]
    _antisymmetry_defect: Float[Array, ""]
    status: Int[Array, ""]
    spectrum: Spectrum
    moments: Moments
    active: Bool[Array, " rank"]
    scaling: Scaling
    rule: Estimator
    method: Int[Array, ""]
    shortest: Int[Array, ""]
    origin: Origin
    known_inputs: KnownInputs | None = None
    noise: Noise | None = None
    intervals: Intervals | None = None
    closure: Forecaster | None = None
    plan: Any = None
    _settled: Bool[Array, ""] | np.bool_ = np.False_
    """Whether what describes the record is known to carry no derivative. See `as_layer`."""

    @property
    def step(self) -> Inexact[Array, "rank rank"]:
        """The map that advances the coordinates by one sample.

        If an optimiser changes it, `K` and the spectrum follow, and a mode that has moved loses its trust.
        """
        return self.system.A

    @property
    def dt(self) -> Float[Array, ""]:
        """The step between samples."""
        return self.basis.dt

    @property
    def delays(self) -> int:
        """Samples in a window."""
        return self.basis.samples.shape[-3]

    @property
    @dispatched(cheap=True)
    def tau(self) -> Float[Array, ""]:
        """Half the window's duration."""
        return self.basis.half_width * self.dt

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return self.step.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that `vmap` added. A single model has none."""
        return tuple(self.step.shape[:-2])

    @property
    def channels(self) -> int:
        return self.scaling.gain.shape[-1]

    @property
    def _input_count(self) -> int:
        return max(self.system.B.shape[-1] - 1, 0)

    @property
    def _dead_samples(self) -> tuple[int, ...]:
        return () if self.known_inputs is None else self.known_inputs.dead_samples

    @property
    @dispatched(cheap=True)
    def dead_time(self) -> Float[Array, " inputs"]:
        """For each input, the time before it starts to act, in the units of `dt`. It is whole samples."""
        return self.dt[..., None] * np.array(self._dead_samples or [0] * self._input_count, self.dt.dtype)

    @property
    def time_unit(self) -> str | None:
        """The unit of `dt`, if dates gave one."""
        return self.origin.time_unit

    @property
    def notes(self) -> tuple[str, ...]:
        """What was chosen automatically, and why."""
        return self.origin.note_texts

    @property
    def estimator(self) -> Any:
        """The name of the estimator that was used, or an array of names after `vmap`."""
        method = concrete(self.method)
        if method is None:
            return " or ".join(self.rule.names)
        return self.rule.names[method] if method.ndim == 0 else np.array(self.rule.names)[method]

    @property
    @from_spectrum
    def K(self) -> Inexact[Array, "rank rank"]:
        """The generator: w′ = K w."""
        generator = as_dtype(self.spectrum.generator, self.step.dtype)
        return generator / broadcast_leading(self.dt, generator)

    @property
    @from_spectrum
    def T(self) -> Inexact[Array, "rank rank"]:
        """Σ⁻¹ K Σ, the generator of the normalised coordinates."""
        return rescaled(self.K, self.moments.scales)

    @property
    def singular_values(self) -> Float[Array, " rank"]:
        """Those of the plain Hankel matrix. For other bases, the coordinates' norms on the same scale."""
        return as_layer(self)._singular_values()

    @dispatched(cheap=True)
    def _singular_values(self) -> Float[Array, " rank"]:
        scales = self.moments.scales
        return xp.where(self.active, scales, 0) * broadcast_leading(self.scaling.size, scales)

    @property
    @from_spectrum
    def eigenvalues(self) -> Complex[Array, " rank"]:
        """Continuous-time, in the units of `dt`."""
        rates = self.spectrum.rates
        return nan_unless(self.spectrum.mode_mask, rates / broadcast_leading(self.dt, rates))

    @property
    @from_spectrum
    def amplitudes(self) -> Float[Array, " rank"]:
        """Each mode's RMS over the record, in the data's units, as a 2-norm over the channels.

        A real sinusoid is two modes, and its amplitude is twice either's.
        """
        return self._in_data_units(self.spectrum.amplitudes)

    @property
    @from_spectrum
    def residuals(self) -> Float[Array, " rank"]:
        """‖ψ(t + dt) − exp(λ dt) ψ(t)‖ / ‖ψ‖ for each eigenfunction ψ. It shrinks with dt: see `trusted`."""
        return nan_unless(self.spectrum.mode_mask, self.spectrum.residuals)

    @property
    @from_spectrum
    def modes(self) -> Complex[Array, "rank ..."]:
        """In the data's units: `eigenfunctions(y) @ modes` is y at the windows' centres, less any offset.

        The shape is (rank, channels), or for a field the rank and then a snapshot's shape.
        """
        modes, absent = self._in_data_units(self.spectrum.modes), self.origin.absent
        if absent is None or self.origin.shape is None:
            return modes
        return xp.where(absent[..., None, :], xp.nan, modes).reshape(*modes.shape[:-1], *self.origin.shape)

    @property
    @from_spectrum
    def standard_errors(self) -> StandardErrors:
        """Of the frequencies, growth rates, damping ratios and amplitudes, from the fit's own pass."""
        model = stop_gradient(self)
        rates, errors = model.spectrum.rates, model.spectrum.errors
        dt, unit = (broadcast_leading(scale, rates) for scale in (model.dt, model.scaling.unit))
        turn = xp.hypot(rates.imag * errors.growth, rates.real * errors.speed)
        found = StandardErrors(
            frequencies=errors.speed / (2 * np.pi * dt),
            growth_rates=errors.growth / dt,
            damping_ratios=safe_divide(turn * xp.abs(rates.imag), xp.abs(rates) ** 3),
            amplitudes=errors.amplitude * model.spectrum.amplitudes * unit,
        )
        return jax.tree.map(lambda part: nan_unless(xp.isfinite(part), part), found)

    @property
    def trusted(self) -> Bool[Array, " rank"]:
        """Whether the record bears each mode out, in frequency and in growth rate, whatever dt is."""
        return self._up_to_date().spectrum.trusted

    @property
    @from_spectrum
    def largest_growth_rate(self) -> Float[Array, ""]:
        """Of the trusted modes, or NaN if there is none. A constant does not count. It suits a batch."""
        rates = self.spectrum.rates
        counted = self.spectrum.trusted & ~is_constant(rates, self.shortest[..., None])
        largest = xp.where(counted, rates.real, -xp.inf).max(-1)
        return nan_unless(counted.any(-1), xp.where(counted.any(-1), largest, 0) / self.dt)

    @property
    def closure_error(self) -> Float[Array, ""]:
        """RMS of what `step` leaves unexplained, over the RMS of the coordinates."""
        return self._up_to_date()._closure_error

    @property
    def antisymmetry_defect(self) -> Float[Array, ""]:
        """‖T + T*‖ / ‖T‖, which Theorem 5 takes to zero on long bounded records."""
        return self._up_to_date()._antisymmetry_defect

    def _up_to_date(self) -> Self:
        return up_to_date(self)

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
