"""A state-space step's error on rolled-out segments of a record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._numerics.linalg import pseudo_inverse, safe_divide, truncated_whitener
from ..._numerics.tolerances import ABOVE_ROUND_OFF
from ..held_out import HeldOut
from ..simulations import spreads
from ..system import LinearForecaster, Observer, from_blocks, with_one
from ..windows import Windows, split_inputs
from .step import NonlinearStep

_HIDDEN_SPREAD = 0.7
"""Of a hidden unit's argument at the start, where tanh is neither straight nor flat."""
_WEAKEST = 1e-3
"""Training leaves weaker directions of the window alone, or the filters would rest on its last digits."""
_MEASURED = 4096
"""Windows that give the states' scales, to a few percent."""


class Parameters(NamedTuple):
    """Those of a `NonlinearStep`, in units that make their effects alike."""

    filters: Float[Array, "directions states"]
    """Their change since the start."""
    linear: Float[Array, "states_inputs_and_one states_and_channels"]
    hidden: Float[Array, "states_inputs_and_one width"]
    output: Float[Array, "width states_and_channels"]


class Segments(NamedTuple):
    segments: HeldOut
    filters: Float[Array, "rows_and_one states"]
    """Those of the start. Their outputs are uncorrelated, and have unit variance."""
    whitening: Float[Array, "rows_and_one directions"]
    """From a window and a one to uncorrelated values of unit size."""
    units: Float[Array, " states_and_channels"]
    """The typical change of each coordinate in a step, and then each channel's spread."""
    linear: Float[Array, "states_inputs_and_one states_and_channels"]
    """The start, by least squares."""
    samples: Float[Array, ""]

    @staticmethod
    def of(
        projection: Float[Array, "rows states"],
        values: Float[Array, "time channels"],
        segments: HeldOut,
        inputs: int,
        train_filters: Bool[Array, ""],
    ) -> "Segments":
        windows = Windows.of(values, len(projection) // values.shape[1]).spread(_MEASURED)
        later = jnp.concatenate([windows.past[:, 1:], windows.future], 1).reshape(_MEASURED, -1)
        now, mean = windows.rows(0), windows.rows(0).mean(0)

        def whitened(rows: Array, floor: float) -> Array:
            sizes = spreads(rows) * _MEASURED**0.5
            whitener = truncated_whitener(((rows - rows.mean(0)) / sizes).T, floor)[0]
            return (whitener / sizes).T * _MEASURED**0.5

        def affine(filters: Array) -> Array:
            return jnp.vstack([filters, -mean @ filters])

        filters = projection @ whitened(now @ projection, ABOVE_ROUND_OFF(now))
        (samples, known), states = split_inputs(windows.future[:, 0], inputs), (now - mean) @ filters
        changes = (later - now) @ filters
        units = jnp.concatenate([jnp.sqrt((changes**2).mean(0)), spreads(split_inputs(values, inputs)[0])])
        z = with_one(states if known is None else jnp.hstack([states, known]))
        linear = pseudo_inverse(z) @ safe_divide(jnp.hstack([changes, samples]), units)
        whitening = jnp.column_stack(
            [affine(whitened(now, _WEAKEST)), jnp.eye(len(mean) + 1, dtype=mean.dtype)[-1]]
        )
        count = jnp.isfinite(values).all(1).sum(dtype=units.dtype)
        return Segments(segments, affine(filters), train_filters * whitening, units, linear, count)

    def first_parameters(self, key: PRNGKeyArray, width: int) -> Parameters:
        """The hidden units start with no effect."""
        (size, outputs), dtype = self.linear.shape, self.units.dtype
        hidden = _HIDDEN_SPREAD / size**0.5 * jax.random.normal(key, (size, width), dtype)
        changes = jnp.zeros((self.whitening.shape[1], self.filters.shape[1]), dtype)
        return Parameters(changes, self.linear, hidden, jnp.zeros((width, outputs), dtype))

    def step(self, parameters: Parameters) -> NonlinearStep:
        filters, states = self.filters + self.whitening @ parameters.filters, parameters.filters.shape[1]
        observer = Observer(filters[:-1].reshape(-1, self.segments.values.shape[1], states), filters[-1])
        changes = from_blocks((parameters.linear * self.units).T, states)
        system = changes._replace(A=changes.A + jnp.eye(states, dtype=filters.dtype))
        return NonlinearStep(
            LinearForecaster(system, observer), parameters.hidden, parameters.output * self.units
        )

    def mean_square(self, parameters: Parameters) -> Float[Array, ""]:
        sizes = self.units[parameters.filters.shape[1] :]
        return self.segments.rms(self.segments.forecasts(self.step(parameters)), sizes) ** 2
