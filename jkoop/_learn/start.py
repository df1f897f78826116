"""The filters that training starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bases.analytic import AnalyticBasis
from .._bases.learnable import Learnable, Polynomials
from .._core import Scene, frame_of, on_record
from .._model.model import Model
from .._record.record import Record
from .._record.scaling import Preprocess
from .._settings import as_basis
from .._status import warn
from .._tracing import compiled, concrete
from ..losses import Examples, reconstruction
from .training import DEFAULT_OPTIMIZER, Problem, first_state, train


def long_enough(family: AnalyticBasis, svd_model: Model) -> AnalyticBasis:
    """A series with the terms to follow the record's windows, or a warning that it has too few."""
    samples, sigma = concrete(svd_model.basis.samples), concrete(svd_model.moments.scales)
    if not isinstance(family, Polynomials) or samples is None or sigma is None:
        return family
    delays = svd_model.delays
    least = Polynomials.least_terms(delays, -(-svd_model.rank // svd_model.channels))
    # Past about 5√N terms, a series swings wildly between the samples at the window's ends.
    most = min(delays, family.terms or max(least, int(5 * delays**0.5)))
    series = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, delays), most - 1))[0]
    held = (np.abs(series.T @ (samples * sigma).reshape(delays, -1)) ** 2).sum(1).cumsum() / (sigma**2).sum()
    if held[-1] < 0.9:
        warn(
            f"Polynomials of {most} terms follow only {held[-1]:.0%} of what the windows hold, so the "
            "learned model will miss modes. Use fewer delays, more terms, or more finely sampled data."
        )
    needed = int(np.searchsorted(held, 1 - 1e-3)) + 1
    return Polynomials(family.terms or (least if needed <= least else min(most, needed + 12)))


def started(
    family: AnalyticBasis, start: Any, training: Record, problem: Problem, preprocess: Preprocess, key: Array
) -> AnalyticBasis:
    at_random = isinstance(start, str)
    if at_random and start != "random":
        raise ValueError(f'start must be "random" or a basis such as jkoop.Legendre(), not {start!r}.')
    if not isinstance(family, Learnable) and start is None:
        return family
    if not isinstance(family, Learnable) and at_random:
        raise ValueError(
            "Your own module sets its own random start: build it from the key, and leave start out."
        )
    delays = len(problem.training.windows)
    target = on_record(
        _filters,
        training,
        delays,
        preprocess,
        as_basis(None if at_random else start),
        problem.dt,
        problem.rank,
    )
    if isinstance(family, Learnable):
        return _matched(family, target, key, at_random)
    examples = Examples(target, target[:1])
    imitation = Problem(examples, examples, problem.dt, problem.rank, reconstruction)
    state = first_state(family, DEFAULT_OPTIMIZER, problem.dt.dtype)
    return train(state, imitation, DEFAULT_OPTIMIZER, 300)[0].best


def _filters(scene: Scene, basis: Any, dt: Array, rank: int) -> Array:
    hankel = scene.hankel
    samples = basis.project(
        hankel, frame_of(dt, None, hankel.span, hankel.span, hankel.channels), rank
    ).filters.samples
    if jnp.iscomplexobj(samples) and not jnp.issubdtype(hankel.dtype, jnp.complexfloating):
        return samples.real + samples.imag  # the real filters with the span of Fourier's conjugate pairs
    return samples.astype(hankel.dtype)


@compiled
def _matched(family: Learnable, target: Array, key: Array, at_random: bool) -> Learnable:
    (delays, channels, rank), (first, second) = target.shape, jax.random.split(key)
    return family.sized(delays, -(-rank // channels), first, target.real.dtype).matching(
        target, second if at_random else None
    )
