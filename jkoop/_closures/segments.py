"""A state-space step's error on rolled-out segments of a record, and that error's Gauss–Newton terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._numerics.linalg import pseudo_inverse, safe_divide, truncated_whitener
from .._numerics.tolerances import ABOVE_ROUND_OFF, LOSS_FLOOR
from .held_out import spreads
from .state_space_step import StateSpaceStep, with_one
from .validation import Validation
from .windows import Windows, split_inputs

_HIDDEN_SPREAD = 0.7
"""Of a hidden unit's argument at the start, where tanh is neither straight nor flat."""
_WEAKEST = 1e-3
"""Training leaves weaker directions of the window alone, or the filters would rest on its last digits."""
_MEASURED = 4096


class Parameters(NamedTuple):
    """Those of a `StateSpaceStep`, in units that make their effects alike."""

    filters: Float[Array, "directions states"]
    """Their change since the start."""
    linear: Float[Array, "states_inputs_and_one states_and_channels"]
    hidden: Float[Array, "states_inputs_and_one width"]
    output: Float[Array, "width states_and_channels"]


class Segments(NamedTuple):
    segments: Validation
    filters: Float[Array, "rows_and_one states"]
    """Those of the start. Their outputs are uncorrelated, and have unit variance."""
    whitening: Float[Array, "rows_and_one directions"]
    """From a window and a one to uncorrelated values of unit size."""
    units: Float[Array, " states_and_channels"]
    """The typical change of each coordinate in a step, and then each channel's spread."""
    linear: Float[Array, "states_inputs_and_one states_and_channels"]
    """The start, by least squares."""
    samples: Float[Array, ""]
    weight_decay: Float[Array, ""] | float = 0.0

    @staticmethod
    def of(
        projection: Float[Array, "rows states"],
        values: Float[Array, "time channels"],
        segments: Validation,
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

    def for_start(self, leads: Int[Array, ""], weight_decay: Float[Array, ""]) -> "Segments":
        scored = self.segments.scored & (jnp.arange(self.segments.leads) < leads)
        return self._replace(segments=self.segments._replace(scored=scored), weight_decay=weight_decay)

    def first_parameters(self, key: PRNGKeyArray, width: int) -> Parameters:
        """The hidden units start with no effect."""
        (size, outputs), dtype = self.linear.shape, self.units.dtype
        hidden = _HIDDEN_SPREAD / size**0.5 * jax.random.normal(key, (size, width), dtype)
        changes = jnp.zeros((self.whitening.shape[1], self.filters.shape[1]), dtype)
        return Parameters(changes, self.linear, hidden, jnp.zeros((width, outputs), dtype))

    def step(self, parameters: Parameters) -> StateSpaceStep:
        filters, states = self.filters + self.whitening @ parameters.filters, parameters.filters.shape[1]
        kept = jnp.eye(len(self.linear), len(self.units), dtype=filters.dtype) * (
            jnp.arange(len(self.units)) < states
        )
        return StateSpaceStep(
            filters[:-1].reshape(-1, self.segments.values.shape[1], states),
            filters[-1],
            kept + parameters.linear * self.units,
            parameters.hidden,
            parameters.output * self.units,
        )

    def mean_square(self, parameters: Parameters) -> Float[Array, ""]:
        sizes = self.units[parameters.filters.shape[1] :]
        return self.segments.rms(self.segments.forecasts(self.step(parameters)), sizes) ** 2

    def floored_mean_square(self, parameters: Parameters) -> Float[Array, ""]:
        return self.mean_square(parameters) + LOSS_FLOOR(self.units)

    def penalties(self, parameters: Parameters) -> Float[Array, " parameters"]:
        """Weight decay holds back all but the linear part."""
        shares = Parameters(
            *(jnp.full_like(part, on) for part, on in zip(parameters, (1, 0, 1, 1), strict=True))
        )
        return self.weight_decay / self.samples * ravel_pytree(shares)[0]

    def loss(self, parameters: Parameters) -> Float[Array, ""]:
        """Twice the negative log posterior for each sample, with the noise's variance at its best value."""
        return (
            jnp.log(self.floored_mean_square(parameters))
            + self.penalties(parameters) @ ravel_pytree(parameters)[0] ** 2
        )

    def normal_equations(self, parameters: Parameters) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr for the residuals r whose squares add up to `mean_square`.

        Each step has few outputs, so its Jacobian is taken in reverse and chained forward, and J is never
        held. The filters act only through each segment's first state, so they enter once, at the end.
        """
        segments, step, states = self.segments, self.step(parameters), parameters.filters.shape[1]
        sizes = self.units[states:] * jnp.sqrt(segments.scored.sum() * segments.targets.shape[2])
        histories, dynamics = segments.histories(step.memory), parameters[1:]

        def advance(dynamics: tuple[Array, ...], state: Array, inputs: Array | None) -> tuple[Array, Array]:
            both = jnp.concatenate(
                self.step(Parameters(parameters.filters, *dynamics)).advance(state, inputs)
            )
            return both, both

        # Segments are the last axis of each derivative, since a CPU is slow over short rows.
        jacobians = jax.vmap(jax.jacrev(advance, (0, 1), has_aux=True), (None, 0, 0), (-1, 0))

        def accumulate(carry: Any, known: Any) -> tuple[Any, None]:
            (state, sensitivities, of_starts, of_dynamics), (inputs, targets, scored) = carry, known
            (by_dynamics, by_state), both = jacobians(dynamics, state, inputs)

            def chained(direct: Array, earlier: Array, part: slice) -> Array:
                return direct[part] + sum(by_state[part, i, None, None] * earlier[i] for i in range(states))

            pairs = list(zip((jnp.zeros((len(by_state), 1, 1, 1)), *by_dynamics), sensitivities, strict=True))
            later = [chained(*pair, slice(states)) for pair in pairs]
            outputs = [
                chained(*pair, slice(states, None)).reshape(len(sizes), -1, len(both)) for pair in pairs
            ]
            residuals = (both[:, states:] - targets).T[:, None]
            rows = jnp.where(scored, jnp.concatenate([*outputs, residuals], 1) / sizes[:, None, None], 0)
            of_starts += (rows[:, :states, None] * rows[:, None]).sum(0)
            of_dynamics += jnp.einsum("cps,cqs->pq", rows, rows)
            return (both[:, :states], later, of_starts, of_dynamics), None

        def zeros(*shape: int) -> Array:
            return jnp.zeros((states, *shape, len(histories)), sizes.dtype)

        size = states + sum(part.size for part in dynamics) + 1
        first = [
            zeros(1, states) + jnp.eye(states, dtype=sizes.dtype)[:, None, :, None],
            *(zeros(*part.shape) for part in dynamics),
        ]
        sums = zeros(size), jnp.zeros((size, size), sizes.dtype)
        known = jax.tree.map(
            lambda part: part.swapaxes(0, 1), (segments.inputs, segments.targets, segments.scored)
        )
        of_starts, of_dynamics = jax.lax.scan(accumulate, (step.start(histories), first, *sums), known)[0][2:]
        directions = with_one(histories.reshape(len(histories), -1)) @ self.whitening
        count = parameters.filters.size
        filters = jnp.einsum("sa,sb,ijs->aibj", directions, directions, of_starts[:, :states])
        mixed = jnp.einsum("sa,iqs->aiq", directions, of_starts[:, states:]).reshape(count, -1)
        both = jnp.block([[filters.reshape(count, count), mixed], [mixed.T, of_dynamics[states:, states:]]])
        return both[:-1, :-1], both[:-1, -1]
