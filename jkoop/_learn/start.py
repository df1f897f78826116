"""The filters that training starts from. The reference is the SVD model of the training stretch."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from .._data.record import Record
from .._estimate.arguments import as_basis
from .._forecast.neural import converted_network
from .._forecast.training import train
from .._model.model import Model
from .._model.observable import Observable
from .._numerics.compilation import compiled, compiled_unoptimised
from .._numerics.control import as_complex
from .._numerics.dispatch import dispatched
from .._numerics.namespace import xp
from .._numerics.tolerances import EPSILON, HALF_THE_DIGITS
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._subspace.bases.analytic import AnalyticBasis
from .._subspace.bases.basis import Frame
from .._subspace.bases.function import converted
from .._subspace.bases.learnable import Learnable, Polynomials
from .._subspace.bases.waves import Waves
from .._subspace.hankel.problem import HankelProblem, on_record
from ..losses import Examples, forecast, reconstruction
from .objective import LBFGS, Learning, PartParameters, as_reals, family_at, first_descent

_MOST_TERMS = 256
"""A step costs their square."""
_IMITATING_STEPS = 300
"""Of L-BFGS, for a user's own module to take the shape of the start."""


def sized_for_record(family: AnalyticBasis, reference: Model, key: Array) -> Any:
    """The family with all but its coefficients set for this record."""
    dtype = reference.basis.samples.dtype
    if isinstance(family, Waves):
        rates = (
            _rates(reference)
            if family.rates is None
            else jnp.asarray(family.rates, reference.spectrum.rates.dtype).ravel()
        )
        family = dataclasses.replace(family, rates=rates, real=dtype.kind == "f")
    if isinstance(family, Polynomials | Waves):
        family = dataclasses.replace(family, terms=_enough_terms(family, reference))
    if isinstance(family, Learnable):
        return family.sized(
            reference.delays, -(-reference.rank // reference.channels), key, reference.dt.dtype
        )
    return converted(family, reference.rank, reference.delays, reference.dt)


@dispatched(cheap=True)
def _rates(reference: Model) -> Complex[Array, " rank"]:
    rates = xp.where(reference.spectrum.mode_mask, reference.spectrum.rates, 0)
    steepest = -math.log(EPSILON(rates))  # a mode that dies within a sample has a rate of −∞
    growth = xp.clip(xp.nan_to_num(rates.real), -steepest, steepest)
    return as_complex(growth, xp.nan_to_num(rates.imag)) * reference.basis.half_width


def _enough_terms(family: Polynomials | Waves, reference: Model) -> int | None:
    """How long a series must be to follow the record's windows. It warns if none is long enough."""
    samples, sigma, delays = (
        concrete(reference.basis.samples),
        concrete(reference.singular_values),
        reference.delays,
    )
    if samples is None or sigma is None:
        return family.terms
    least = Polynomials.least_terms(delays, -(-reference.rank // reference.channels))
    # Past about 5√N terms, a series swings wildly between the samples at the window's ends.
    most = min(delays, family.terms or max(least, min(int(5 * delays**0.5), _MOST_TERMS)))
    sigma = sigma / sigma.max()  # so that no square overflows
    windows = (samples * sigma / np.linalg.norm(sigma)).reshape(delays, -1)
    places = np.linspace(-1, 1, delays)
    if isinstance(family, Waves):
        waves = np.asarray(_waves(family, places.astype(sigma.dtype)))
        if np.linalg.norm(windows - waves @ np.linalg.lstsq(waves, windows, rcond=1e-6)[0]) ** 2 < 1e-3:
            return family.terms or least
    series = np.linalg.qr(np.polynomial.legendre.legvander(places, most - 1))[0]
    share = (np.abs(series.T @ windows) ** 2).sum(1).cumsum()
    if share[-1] < 0.9 and isinstance(family, Waves):  # the series cannot help, so the waves must do
        return family.terms or least
    if share[-1] < 0.9:
        warn(
            f"Polynomials of {most} terms follow only {share[-1]:.0%} of what the windows hold, so the "
            "learned model will miss modes. Use jkoop.Waves(), fewer delays, or more terms."
        )
    needed = int(np.searchsorted(share, 1 - 1e-3)) + 1
    return family.terms or (least if needed <= least else min(most, needed + 12))


@compiled_unoptimised
def _waves(family: Waves, places: Array) -> Inexact[Array, "delays features"]:
    return jax.vmap(family.waves)(places).reshape(len(places), -1)


def is_random(start: Any) -> bool:
    if isinstance(start, str) and start != "random":
        raise ValueError(f'start must be "random" or a basis such as jkoop.Legendre(), not {start!r}.')
    return isinstance(start, str)


def initial_filters(
    problem: Learning, start: Any, training: Record, reference: Model, key: Array
) -> AnalyticBasis:
    family, at_random = problem.family, is_random(start)
    if not isinstance(family, Learnable) and start is None:
        return family
    if not isinstance(family, Learnable) and at_random:
        raise ValueError(
            "Your own module sets its own random start: build it from the key, and leave start out."
        )
    target = reference.basis.samples
    if start is not None and not at_random:
        settings = (
            converted(as_basis(start), problem.rank, reference.delays, problem.dt),
            problem.dt,
            problem.rank,
        )
        target = on_record(_filters, training, reference.delays, reference.scaling.choice, *settings)
    if isinstance(family, Learnable):
        return _drawn(family, target, key) if at_random else _matched(family, target, problem)
    examples = Examples(target, target[:1])
    imitation = Learning(family, problem.dt, problem.rank, examples, examples, reconstruction)
    descent = train(first_descent(imitation, target, LBFGS), imitation, LBFGS, _IMITATING_STEPS)[0]
    return family_at(imitation, descent.best)


def _filters(problem: HankelProblem, basis: Any, dt: Array, rank: int) -> Array:
    hankel = problem.hankel
    samples = basis.project(hankel, Frame.of(hankel, dt), rank).filters.samples
    if jnp.iscomplexobj(samples) and not jnp.issubdtype(hankel.dtype, jnp.complexfloating):
        return samples.real + samples.imag  # the real filters with the span of Fourier's conjugate pairs
    return samples.astype(hankel.dtype)


@compiled_unoptimised
def _drawn(family: Learnable, like: Array, key: Array) -> Learnable:
    return family.at_random(like, key)


@compiled_unoptimised
def _matched(family: Learnable, target: Array, problem: Learning) -> Learnable:
    """Of the ways to match the target, the one with the least training loss. A tie goes to the first."""
    leads = family.leads()
    if len(leads) == 1:
        return family.matching(target, leads[0], alone=True)
    # To follow a filter of pure noise takes slopes so steep that forecasts explode. The last match does not
    # try to, and is taken only if it is far better.
    matches = [
        *(family.matching(target, lead) for lead in leads),
        family.matching(target, leads[0], alone=True),
    ]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *matches)

    loss = problem.filter_loss if problem.networks is None else forecast

    def loss_of(match: Learnable) -> Array:
        linear = dataclasses.replace(problem, family=match, filter_loss=loss, networks=None)
        return linear.loss_on(PartParameters(as_reals(match)[0]), problem.training, None)

    losses = jax.lax.map(loss_of, stacked)
    losses = jnp.nan_to_num(losses.at[-1].add(9 * jnp.abs(losses[-1])), nan=jnp.inf)
    equal = losses <= losses.min() + HALF_THE_DIGITS(losses) * jnp.abs(losses.min()) + problem.round_off
    return jax.tree.map(lambda leaf: leaf[equal.argmax()], stacked)


@compiled
def _started(observable: Observable, values: Array) -> tuple[Observable, Array]:
    started = observable.started(values)
    return started, started.lift(values)


def first_lift(observable: Any, record: Record) -> tuple[Observable, Record]:
    if not isinstance(observable, Observable):
        raise TypeError("Wrap your network in jkoop.Observable(outputs, network).")
    if record.dtype.kind == "c":
        raise ValueError("An Observable takes real channels. Stack the real and imaginary parts.")
    if observable.network is not None:
        network = converted_network(observable.network, record.channels, observable.outputs, record.dtype)
        observable = dataclasses.replace(observable, network=network)
    observable, values = _started(observable, record.values)
    return observable, record.with_channels(values)
