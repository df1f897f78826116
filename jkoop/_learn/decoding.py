"""The objective of filters and a decoder: the norm of the targets' error, in minibatches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._forecast.training import Objective
from .._forecast.windows import real_projection
from .._numerics.conversion import parameters_of, with_parameters
from .._numerics.factorisations import triangle_of, whitener
from .._numerics.linalg import norm, safe_divide
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.basis import Frame
from .._subspace.bases.continuous import under_sum
from .._subspace.bases.splines import Splines
from .decoder import Decoder
from .objective import as_reals
from .sensors import Past

BATCH, _VALIDATED, _MEASURED = 256, 4096, 2048
"""Samples for a step, for the held-out loss, and for the coordinates' covariance."""
_SPLINE_PACE = 10
"""Their coefficients are about 1, and so ten times a network's weights."""
_WHITE_FLOOR = 1e-5
"""As a share of the coordinates' mean variance. Weaker ones are not blown up to the size of the rest."""
_ENOUGH_STARTS, _CUT_SHARE = 20, 1 / 8
"""With fewer trajectories, this share of each minibatch is cut short, to show how other records begin."""


class Chosen(NamedTuple):
    """Some of a record's positions, in an array of fixed size."""

    positions: Int[Array, " time"]
    """They come first."""
    number: Int[Array, ""]

    @staticmethod
    def of(mask: Bool[Array, " time"]) -> "Chosen":
        return Chosen(jnp.flatnonzero(mask, size=len(mask)).astype(jnp.int32), mask.sum(dtype=jnp.int32))

    def drawn(self, key: PRNGKeyArray, size: int) -> Int[Array, " size"]:
        return self.positions[jax.random.randint(key, (size,), 0, self.number, jnp.int32)]

    def spread(self, most: int) -> Int[Array, " size"]:
        """By the golden ratio, so that they keep step with no period of the record."""
        shares = jnp.arange(most, dtype=jnp.float32) * 0.6180340 % 1
        return self.positions[jnp.minimum((shares * self.number).astype(jnp.int32), self.number - 1)]


class Pairs(NamedTuple):
    """Each sample's past and its targets."""

    past: Past
    wanted: Float[Array, "time columns"]
    """The scaled targets, or the outputs that give them. They are NaN in the gaps."""
    training: Chosen
    validation: Chosen
    windows: Float[Array, "examples rows"]
    """A factor of the training windows' second moment."""

    @staticmethod
    def of(past: Past, wanted: Array, held_out: Bool[Array, " time"], delays: int) -> "Pairs":
        usable = past.informed & ~jnp.isnan(wanted).all(1)
        training = usable & ~held_out
        validation = jnp.where((usable & held_out).any(), usable & held_out, training)
        windows = past.windows(Chosen.of(training).spread(_MEASURED), delays) / _MEASURED**0.5
        windows = triangle_of(windows) if windows.shape[1] < _MEASURED else windows
        return Pairs(past, wanted, Chosen.of(training), Chosen.of(validation), windows)


class DecoderParameters(NamedTuple):
    filters: list[Array]
    """Their moves since the start, so that a weight decay pulls them there. Fixed filters have none."""
    network: Any
    components: tuple[Array, Array] | None
    """The moves of their directions and their level, if gaps in the targets left them inexact."""


class Decoding(Objective):
    start: Decoder
    family: AnalyticBasis
    dt: Float[Array, ""]
    rank: int
    pairs: Pairs
    key: PRNGKeyArray
    trajectories: int
    has_gaps: Bool[Array, ""] | None
    """Whether a field's samples are incomplete. None if the errors can be taken on the outputs."""

    def first_parameters(self, train_filters: bool) -> DecoderParameters:
        moves = list(map(jnp.zeros_like, as_reals(self.family)[0])) if train_filters else []
        own = self.start.components
        shifts = (
            None if self.has_gaps is None else (jnp.zeros_like(own.directions), jnp.zeros_like(own.level))
        )
        return DecoderParameters(moves, parameters_of(self.start.network), shifts)

    def family_at(self, parameters: DecoderParameters) -> AnalyticBasis:
        if not parameters.filters:
            return self.family
        starts, rebuild = as_reals(self.family)
        pace = _SPLINE_PACE if isinstance(self.family, Splines) else 1
        return rebuild([start + pace * move for start, move in zip(starts, parameters.filters, strict=True)])

    def decoder_at(self, parameters: DecoderParameters) -> Decoder:
        start = self.start
        frame = Frame.whole(self.dt, start.delays, start.reflections.shape[1])
        filters = under_sum(self.family_at(parameters), frame, self.rank)
        projection = real_projection(filters.weights, start.reflections)
        coordinates = self.pairs.windows @ projection
        gram = coordinates.T @ coordinates
        floor = _WHITE_FLOOR * jnp.where(gram.any(), jnp.diagonal(gram).mean(), 1)
        projection = projection @ whitener(gram + floor * jnp.eye(len(gram), dtype=gram.dtype)).T
        decoder = dataclasses.replace(
            start, projection=projection, network=with_parameters(start.network, parameters.network)
        )
        if parameters.components is None or self.has_gaps is None:
            return decoder
        own, (turn, level) = start.components, parameters.components
        pace = self.has_gaps * jnp.sqrt((own.directions**2).mean())
        moved = dataclasses.replace(own, directions=own.directions + pace * turn, level=pace * level)
        return dataclasses.replace(decoder, components=moved)

    def loss(self, parameters: DecoderParameters, step: Int[Array, ""]) -> Float[Array, ""]:
        first, second = jax.random.split(jax.random.fold_in(self.key, step))
        ages = None
        if self.trajectories < _ENOUGH_STARTS:
            ages = jax.random.randint(second, (BATCH,), 0, round(self.start.delays / _CUT_SHARE), jnp.int32)
        return self._error(parameters, self.pairs.training.drawn(first, BATCH), ages)

    def held_out_loss(self, parameters: DecoderParameters) -> Float[Array, ""]:
        size = min(_VALIDATED, len(self.pairs.wanted))
        return self._error(parameters, self.pairs.validation.spread(size), None)

    def _error(self, parameters: DecoderParameters, ends: Array, ages: Array | None) -> Float[Array, ""]:
        """The mean norm of a sample's error, over the RMS norm of the targets."""
        decoder, wanted = self.decoder_at(parameters), self.pairs.wanted[ends]
        outputs = jax.vmap(decoder.network)(
            self.pairs.past.windows(ends, decoder.delays, ages) @ decoder.projection
        )
        size = outputs.shape[1] ** 0.5
        if self.has_gaps is not None:
            outputs, size = decoder.components.lifted(outputs), norm(self.start.components.directions)
        return safe_divide(norm(jnp.where(jnp.isnan(wanted), 0, outputs - wanted), 1).mean(), size)
