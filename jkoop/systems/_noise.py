"""Itô noise, split from the drift: a solver takes each step of the drift, and kicks come between.

A linear system's eigenvalues are then as exact as the solver is. Euler–Maruyama would add growth of ω² h / 2,
which is often more than the damping.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray


class Noise(NamedTuple):
    diffusion: Callable[[Array, Array], Array]
    key: PRNGKeyArray

    def increment(
        self, t: Array, x: Inexact[Array, "*state"], duration: Array, interval: Any, kick: Any
    ) -> Inexact[Array, "*state"]:
        """g · ΔW. Its own numbers draw each kick, so a longer run begins as a shorter one."""
        gains, key = self.diffusion(t, x), jax.random.fold_in(jax.random.fold_in(self.key, interval), kick)
        if jnp.iscomplexobj(gains) and not jnp.iscomplexobj(x):
            raise ValueError("The diffusion is complex, and the state is real. Give a complex start.")
        if gains.shape in ((), x.shape):
            kicks = gains * jax.random.normal(key, x.shape, x.real.dtype)
        elif gains.shape[:-1] == x.shape:
            kicks = gains @ jax.random.normal(key, gains.shape[-1:], x.real.dtype)
        else:
            raise ValueError(
                f"The diffusion has shape {gains.shape}. Give one number or shape {x.shape}, for independent "
                "noise on each entry, or add a last axis with a column for each source of noise."
            )
        return (jnp.sqrt(duration) * kicks).astype(x.dtype)


def simpson_weights(steps: int) -> Float[np.ndarray, " steps+1"]:
    """Each kick's share of the variance. A linear system's covariance is then right to fourth order."""
    weights = np.zeros(steps + 1)
    for first in range(0, steps - 1, 2):
        weights[first : first + 3] += [1 / 3, 4 / 3, 1 / 3]
    weights[-2:] += steps % 2 / 2  # an odd last step has the trapezoid rule
    return weights / steps
