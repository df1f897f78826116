"""What a decoder sees at each sample: the window that ends there, from the past alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._data.scaling import Scaling, sample_numbers
from .._forecast.forecaster import as_real
from .._forecast.kalman import causally_filled
from .._numerics.control import when
from .._numerics.linalg import zero_filled


class Past(NamedTuple):
    """A record in the core's units, with its gaps predicted."""

    samples: Float[Array, "time real_channels"]
    ages: Int[Array, " time"]
    """How many samples of its own trajectory come before each."""
    informed: Bool[Array, " time"]
    """Whether every channel was measured somewhere in the window that ends here."""

    @staticmethod
    def of(
        values: Inexact[Array, "time channels"],
        starts: Int[Array, " trajectories"],
        scaling: Scaling,
        reflections: Inexact[Array, "lags channels"],
        delays: int,
    ) -> "Past":
        positions = jnp.arange(len(values), dtype=jnp.int32)
        scaled, ages = scaling.apply_to_record(values, starts), sample_numbers(positions, starts)
        missing, is_join = jnp.isnan(scaled), jnp.append(ages[1:] == 0, False)
        latest = jax.lax.cummax(jnp.where(missing, -1, positions[:, None])).min(1)
        informed = (positions - latest <= jnp.minimum(ages, delays - 1)) & ~is_join
        has_gaps = missing.any(1) & ~is_join
        samples = when(
            has_gaps.any(), lambda: causally_filled(scaled, ages == 0, reflections), zero_filled(scaled)
        )
        return Past(as_real(samples), ages, informed)

    def windows(
        self, ends: Int[Array, " count"], delays: int, ages: Int[Array, " count"] | None = None
    ) -> Float[Array, "count rows"]:
        """Flattened, with zeros before each trajectory's start, or before so many `ages`."""
        lags = jnp.arange(delays - 1, -1, -1, dtype=ends.dtype)
        ages = self.ages[ends] if ages is None else jnp.minimum(ages, self.ages[ends])
        windows = jnp.where((lags <= ages[:, None])[..., None], self.samples[ends[:, None] - lags], 0)
        return windows.reshape(len(ends), -1)
