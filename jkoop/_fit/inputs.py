"""`fit` with known inputs.

A window of the output is the system's free response plus a filtered window of the input. With the
second part regressed away, the SVD finds the first, so the rank is the system's order however many
delays there are.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._bases.basis import Basis, Projection
from .._bases.hankel_svd import HankelSVD
from .._estimators.estimator import Estimator
from .._estimators.regression import Regression
from .._filters.sampled import SampledFilters
from .._hankel.blocks import chunk_samples
from .._hankel.free_response import FreeResponse, regressed
from .._hankel.hankel import Hankel, run_lengths
from .._hankel.moments import Moments
from .._hankel.problem import shortest_trajectory, valid_step
from .._model.assemble import assemble
from .._model.diagnose import fitted
from .._model.inputs import InputTerms
from .._model.model import Model, Origin
from .._numerics.dispatch import compiled, concrete
from .._numerics.interpolation import MARGIN
from .._numerics.linalg import adjoint, regress, squared
from .._record.record import Record
from .._record.scaling import Preprocess, Scaling, scaled
from .._record.source import Gaps, InMemory
from .._settings.arguments import as_estimator
from .._settings.rank import GavishDonoho, RankRule, apply_rule
from .._support.limits import require_memory
from .._support.status import Status, flag


class _Factored(NamedTuple):
    """The record summed up by windows that are one sample longer than the model's."""

    regression: FreeResponse
    units: Float[Array, " taps"]
    """Of the inputs at each delay, and last of the constant."""
    windows: Float[Array, ""]
    weak: Bool[Array, ""]
    finite: Bool[Array, ""]
    scaling: Scaling
    shortest: Int[Array, ""]


def fit_with_inputs(
    record: Record,
    inputs: Any,
    dt: Any,
    delays: int | None,
    rank: int | RankRule | None,
    basis: Basis,
    estimator: Estimator | None,
    preprocess: Preprocess,
    origin: Origin,
) -> Model:
    if delays is None or not isinstance(basis, HankelSVD) or preprocess.detrend:
        raise ValueError(
            "With inputs, give delays or tau, keep the default basis, and centre rather than detrend."
        )
    driving = Record.of(inputs)
    if driving.lengths != record.lengths:
        raise ValueError(
            f"The inputs have {driving.lengths} samples and the data {record.lengths}. Give one for each."
        )
    _ = driving.runs  # refuses infinite samples
    rows, taps = delays * record.channels, (delays + 1) * driving.channels + preprocess.center
    require_memory(
        16 * (rows + taps) ** 2 * record.dtype.itemsize,
        f"A fit with inputs and {delays:,} delays",
        "Use fewer.",
    )
    factored = _factor(record.values, driving.values, record.starts, delays, preprocess, chunk_samples())
    windows = concrete(factored.windows)
    spare = (record.whole_windows(delays + 1) if windows is None else int(windows)) - taps
    if spare < 2:
        raise ValueError(
            f"The response to {delays} delays of the inputs takes over {taps + 1} whole windows to fit, and "
            f"there are {spare + taps}. Use fewer delays."
        )
    if not isinstance(rank, int):
        sigma = factored.regression.singular_values
        rank = apply_rule(rank or GavishDonoho(), lambda _: (sigma, squared(sigma).sum()), (rows, spare))
    rule = Regression() if estimator is None else as_estimator(estimator, basis)
    return fitted(
        lambda r: _identify(factored, dt, delays, r, rule, origin), rank, rows, spare, from_data=True
    )


@compiled
def _factor(
    outputs: Array, inputs: Array, starts: Array, delays: int, preprocess: Preprocess, chunk: int
) -> _Factored:
    span, clock, channels = delays + 1, jnp.arange(len(outputs)), outputs.shape[1]
    seen, finite = scaled(InMemory(outputs, span), starts, preprocess)
    driving, finite_inputs = scaled(InMemory(inputs, span), starts, Preprocess(scale=True))
    constant = jnp.full((len(outputs), 1), preprocess.center, outputs.dtype)
    joint = jnp.hstack([seen.scaling.apply(outputs, clock), driving.scaling.apply(inputs, clock), constant])
    regression = regressed(Hankel.of(InMemory(joint, span), span, Gaps(), chunk), outputs=channels)
    units = jnp.append(jnp.tile(driving.scaling.unit * driving.scaling.gain, span), 1)
    return _Factored(
        regression,
        units,
        (run_lengths(joint) >= span).sum().astype(regression.singular_values.dtype),
        regression.excited.sum() < len(units) - (not preprocess.center),
        finite & finite_inputs,
        seen.scaling,
        shortest_trajectory(starts, len(outputs)),
    )


@compiled
def _identify(
    factored: _Factored, dt: Array, delays: int, rank: int, estimator: Estimator, origin: Origin
) -> Model:
    regression, channels = factored.regression, len(factored.scaling.gain)
    vectors = regression.leading(rank)
    # From a long window: the coordinates now, those a sample later, and the newest sample.
    now, later = (jnp.pad(adjoint(vectors), ((0, 0), ends)) for ends in ((0, channels), (channels, 0)))
    newest = jnp.eye(channels, now.shape[1], len(vectors), now.dtype)
    products = regression.products(jnp.vstack([now, later, newest]))
    first, second = slice(rank), slice(rank, 2 * rank)
    gram, shifted = products[first, first], products[second, first]
    margins = jnp.zeros((2 * MARGIN * channels, rank), gram.dtype)
    counts = factored.windows * jnp.array([1, 1, 0], dt.dtype)
    moments = Moments(gram, gram, shifted, products[second, second], 0 * gram, margins, counts)
    filters = SampledFilters.unextended(dt, delays, vectors.reshape(delays, channels, rank))
    above = regression.singular_values > 0
    projection = Projection(filters, moments, above[:rank], jnp.ones(rank, bool), ~above[rank:].any())
    valid = factored.finite & valid_step(dt)
    model = assemble(
        projection, HankelSVD(), estimator, rank, valid, factored.scaling, factored.shortest, origin
    )

    readout = regress(jnp.where(model.active, products[2 * rank :, second], 0), model.moments.following)
    now, later = (jnp.where(model.active[:, None], part, 0) for part in (now, later))
    unexplained = jnp.vstack([later - model.step @ now, newest - readout @ later])
    taps = (unexplained @ regression.weights / factored.units).T
    terms = InputTerms(taps[:-1].reshape(delays + 1, -1, rank + channels), taps[-1], readout)
    status = model.status | flag(factored.weak, Status.WEAK_INPUT)
    return eqx.tree_at(
        lambda m: (m.input_terms, m.status), model, (terms, status), is_leaf=lambda x: x is None
    )
