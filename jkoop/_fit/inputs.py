"""`fit` with known inputs.

A window of the output is the system's free response plus a filtered window of the input. With the
second part regressed away, the SVD finds the first, so the rank is the system's order however many
delays there are.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from .._bases.basis import Basis, Frame
from .._bases.hankel_svd import HankelSVD
from .._estimators.estimator import Estimator
from .._estimators.regression import Regression
from .._hankel.blocks import chunk_samples
from .._hankel.free_response import FreeResponse, free_response
from .._hankel.hankel import Hankel, run_lengths
from .._model.assemble import assemble, valid_step
from .._model.diagnose import fitted
from .._model.fields import InputTerms
from .._model.model import Model
from .._model.origin import Origin
from .._model.recipe import Recipe, with_recipe
from .._numerics.dispatch import numpy_or_jit
from .._numerics.linalg import adjoint, regress
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._record.record import Record
from .._record.scaling import Preprocess, Scaling, scaled
from .._record.source import Gaps, InMemory, padded_for_reuse
from .._settings.arguments import as_estimator
from .._settings.rank import GavishDonoho, RankRule, apply_rule
from .._solvers.iteration import SubspaceEstimate
from .._solvers.solver import KEPT_OVERSAMPLING
from .._support.limits import require_memory
from .._support.status import Status, flag, warn


class _Driven(NamedTuple):
    free: FreeResponse
    units: Float[Array, " taps"]
    """Of the inputs at each delay, and last of the constant."""
    weak: Bool[Array, ""]
    finite: Bool[Array, ""]
    scaling: Scaling


class WithInputs(Recipe):
    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        settings = (like.delays, like.rank, HankelSVD(), like.rule, like.scaling.choice)
        return fit_with_inputs(record, inputs, dt, *settings, origin)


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
    if basis != HankelSVD():
        warn("With inputs the SVD is of a small dense matrix, so the solver is not used. Leave it out.")
    driving = Record.of(inputs)
    if driving.lengths != record.lengths:
        raise ValueError(
            f"The inputs have {driving.lengths} samples and the data {record.lengths}. Give one for each."
        )
    driving.refuse_infinities()
    rows, taps = delays * record.channels, (delays + 1) * driving.channels + preprocess.center
    require_memory(
        16 * (rows + taps) ** 2 * record.dtype.itemsize,
        f"A fit with inputs and {delays:,} delays",
        "Use fewer.",
    )
    values = [padded_for_reuse(part.values, record.values, driving.values) for part in (record, driving)]
    driven = _regress_inputs(*values, record.starts, delays, preprocess, chunk_samples())
    windows = concrete(driven.free.windows)
    spare = (record.whole_windows(delays + 1) if windows is None else int(windows)) - taps
    if spare < 2:
        raise ValueError(
            f"The response to {delays} delays of the inputs takes over {taps + 1} whole windows to fit, and "
            f"there are {spare + taps}. Use fewer delays."
        )
    if not isinstance(rank, int):
        sigma = concrete(driven.free.singular_values)
        energy = None if sigma is None else (sigma**2).sum()
        rank = apply_rule(rank or GavishDonoho(), lambda _: (sigma, energy), (rows, spare))
    settings = (
        Regression() if estimator is None else as_estimator(estimator, basis),
        record.shortest,
        origin,
    )
    model = fitted(lambda rank: _identify(driven, dt, rank, *settings), rank, rows, spare, from_data=True)
    return with_recipe(model, WithInputs())


@numpy_or_jit
def _regress_inputs(
    outputs: Array, inputs: Array, starts: Array, delays: int, preprocess: Preprocess, chunk: int
) -> _Driven:
    span, numbers, channels = delays + 1, xp.arange(len(outputs)), outputs.shape[1]
    seen, finite = scaled(InMemory(outputs, span), starts, preprocess)
    driving, finite_inputs = scaled(InMemory(inputs, span), starts, Preprocess(scale=True))
    constant = xp.full((len(outputs), 1), preprocess.center, outputs.dtype)
    joint = xp.hstack(
        [seen.scaling.apply(outputs, numbers), driving.scaling.apply(inputs, numbers), constant]
    )
    windows = (run_lengths(joint) >= span).sum().astype(joint.real.dtype)
    free = free_response(Hankel.of(InMemory(joint, span), span, Gaps(), chunk), windows, outputs=channels)
    units = xp.pad(xp.tile(driving.scaling.unit * driving.scaling.gain, span), (0, 1), constant_values=1)
    weak = free.excited.sum() < len(units) - (not preprocess.center)
    return _Driven(free, units, weak, finite & finite_inputs, seen.scaling)


@numpy_or_jit
def _identify(
    driven: _Driven, dt: Array, rank: int, estimator: Estimator, shortest: Array, origin: Origin
) -> Model:
    free, basis = driven.free, HankelSVD()
    estimate = SubspaceEstimate.exact(free.vectors[:, : rank + KEPT_OVERSAMPLING])
    projection = basis.project(free, Frame.of(free, dt), rank, estimate)
    valid = driven.finite & valid_step(dt)
    model = assemble(projection, basis, estimator, rank, valid, driven.scaling, shortest, origin)

    # Filters over the longer windows: the coordinates now, those a sample later, and the newest sample.
    vectors = xp.where(model.active, projection.filters.samples.reshape(-1, rank), 0)
    now, later = xp.split(adjoint(free.now_and_later(vectors)), 2)
    newest = xp.eye(free.channels, now.shape[1], free.rows, now.dtype)
    products = free.products(adjoint(xp.vstack([later, newest])))
    readout = regress(products[rank:, :rank], model.moments.following)
    unexplained = xp.vstack([later - model.step @ now, newest - readout @ later])
    taps = (unexplained @ free.weights / driven.units).T
    terms = InputTerms(taps[:-1].reshape(free.span + 1, -1, rank + free.channels), taps[-1], readout)
    status = model.status | flag(driven.weak, Status.WEAK_INPUT)
    return dataclasses.replace(model, input_terms=terms, status=status)
