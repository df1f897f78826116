"""Exponential time differencing, for a field whose stiff part is linear and diagonal in Fourier space."""

import math
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._stateless import StatelessSolver

_TAYLOR_TERMS = 18
"""The series of φ₃ has converged to float64's round-off by then, for |z| < 1."""


def phi_functions(z: Float[Array, "..."]) -> list[Float[Array, "..."]]:
    """φ₀ to φ₃, where φ₀ = exp(z) and φₖ₊₁ = (φₖ − 1/k!) / z. Near zero it is run backwards."""
    is_small = jnp.abs(z) < 1
    small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
    series = [1 / math.factorial(3 + n) for n in reversed(range(_TAYLOR_TERMS))]
    backwards, forwards = (
        [jnp.polyval(jnp.array(series, z.dtype), small, unroll=_TAYLOR_TERMS)],
        [jnp.exp(large)],
    )
    for k in range(3):
        backwards.insert(0, small * backwards[0] + 1 / math.factorial(2 - k))
        forwards.append((forwards[-1] - 1 / math.factorial(k)) / large)
    return [jnp.where(is_small, near, far) for near, far in zip(backwards, forwards, strict=True)]


class Krogstad(StatelessSolver):
    """Krogstad's ETDRK4, which takes the linear part exactly, so that only accuracy limits its step.

    The term is the nonlinear part, and `args.linear_rates` the linear one. The error is what would change if
    the last stage were taken at the result.
    """

    def order(self, terms: Any) -> int:
        return 4

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        size = t1 - t0

        def in_space(spectrum: Array) -> Array:
            return jnp.fft.irfft(spectrum, len(y0))

        def push(share: float, state: Array) -> Array:
            return size * jnp.fft.rfft(terms.vf(t0 + share * size, state, args))

        exponents = (size * args.duration * args.linear_rates).astype(y0.dtype)
        half, whole, start = phi_functions(exponents / 2), phi_functions(exponents), jnp.fft.rfft(y0)
        first = push(0, y0)
        midway, ahead = half[0] * start + half[1] * first / 2, whole[0] * start + whole[1] * first
        second = push(0.5, in_space(midway))
        third = push(0.5, in_space(midway + half[2] * (second - first)))
        fourth = push(1, in_space(ahead + 2 * whole[2] * (third - first)))
        middle_weight, last_weight = 2 * whole[2] - 4 * whole[3], 4 * whole[3] - whole[2]
        y1 = in_space(ahead + middle_weight * (second + third - 2 * first) + last_weight * (fourth - first))
        error = in_space(last_weight * (push(1, y1) - fourth))
        return y1, error, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful
