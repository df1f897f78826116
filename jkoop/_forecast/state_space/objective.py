"""What a state-space step is trained on. Its starts differ in segment length and weight decay."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._numerics.tolerances import LOSS_FLOOR
from ..simulations import Simulations, overall
from ..training import Objective
from .normal_equations import normal_equations
from .segments import Parameters, Segments

_SHARES_OF_THE_HORIZON = (1, 0.5, 1, 0.2)
"""Segments that outlast the growth of errors make the loss rugged, so some starts get shorter ones."""
_WEIGHT_DECAYS = (50, 200, 10)
"""The best one and the best three on 44 seeded systems of six kinds, clean, noisy and disturbed."""


class StepObjective(Objective):
    """Twice the negative log posterior for each sample, with the noise's variance at its best value."""

    segments: Segments
    simulations: Simulations
    leads: Int[Array, "*starts"]
    weight_decay: Float[Array, "*starts"]

    @staticmethod
    def for_starts(
        segments: Segments, simulations: Simulations, count: int, weight_decay: float | None
    ) -> "StepObjective":
        leads = np.ceil(np.resize(_SHARES_OF_THE_HORIZON, count) * segments.segments.leads)
        decays = np.resize(_WEIGHT_DECAYS if weight_decay is None else weight_decay, count)
        return StepObjective(
            segments, simulations, jnp.asarray(leads, jnp.int32), jnp.asarray(decays, segments.units.dtype)
        )

    def of_start(self, number: Array) -> "StepObjective":
        known = self.segments.segments
        shortened = known._replace(scored=known.scored & (jnp.arange(known.leads) < self.leads[number]))
        segments = self.segments._replace(segments=shortened)
        return StepObjective(segments, self.simulations, self.leads[number], self.weight_decay[number])

    def loss(self, parameters: Parameters, step: Any = None) -> Float[Array, ""]:
        return self.segments.mean_square(parameters)

    def errors(self, parameters: Parameters) -> Float[Array, " 2"]:
        step = self.segments.step(parameters)
        return self.simulations.errors(lambda part: part.forecasts(step))

    def held_out_loss(self, parameters: Parameters) -> Float[Array, ""]:
        return overall(self.errors(parameters)) ** 2

    def penalty(self, parameters: Parameters) -> Float[Array, ""]:
        return self._precisions(parameters) @ ravel_pytree(parameters)[0] ** 2

    def gauss_newton(self, parameters: Parameters) -> tuple[Array, Array]:
        gram, gradient = normal_equations(self.segments, parameters)
        variance, precisions = self.loss(parameters) + LOSS_FLOOR(gram), self._precisions(parameters)
        return gram / variance + jnp.diag(precisions), gradient / variance + precisions * ravel_pytree(
            parameters
        )[0]

    def _precisions(self, parameters: Parameters) -> Float[Array, " parameters"]:
        """Weight decay holds back all but the linear part."""
        decayed = jax.tree.map(jnp.ones_like, parameters)._replace(linear=jnp.zeros_like(parameters.linear))
        return self.weight_decay / self.segments.samples * ravel_pytree(decayed)[0]
