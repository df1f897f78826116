"""The arguments of `fit`, checked, and with the defaults that follow from what was given."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.chunks import at_least, checked_chunks
from .._data.record import Record, checked_step
from .._data.scaling import Preprocess
from .._data.streamed import PIECE_VALUES
from .._estimate.arguments import as_basis, as_closure, as_estimator, as_preprocess, window
from .._estimate.rank import RankRule
from .._estimate.stream import Stream, memory_of_sums
from .._forecast.forecaster import Forecaster
from .._model.inputs import input_record
from .._model.origin import origin_of
from .._model.plan import Problem
from .._numerics.tracing import concrete, refuse_tracers
from .._reporting.diagnostics import warn
from .._reporting.limits import as_delays, whole_number
from .._reporting.progress import progress_bar
from .._subspace.bases.basis import Basis
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.estimator import Estimator
from .._subspace.estimators.formulas import PredictionError, Regression
from .._subspace.solvers.solver import Solver

_MOST_SCALED_CHANNELS = 32
"""More than these are a field, whose points share one unit."""
_DEFAULT_LEAD = 20
"""With a closure and no window, forecasts are judged over the record's length divided by this."""


class Request(NamedTuple):
    """`delays` and `rank` are None where they are to be chosen."""

    delays: Any
    tau: Any
    rank: Any
    basis: Basis
    estimator: Estimator
    preprocess: Preprocess
    horizon: int | None = None
    closure: Forecaster | None = None
    searches: bool = False
    """Whether nothing was given, so that the question is what the record holds."""
    largest: tuple[int, int] | None = None
    """The most that a traced window and rank can be."""
    most_modes: int | None = None
    """With nothing else given: room for the modes that each record turns out to hold."""
    longest_window: int | None = None
    """For the components of a wide record, whose filters must fit in memory once they are on its channels."""


def problem_of(y: Any, dt: Any, inputs: Any = None, progress: bool | None = None) -> Problem:
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    driving = None if inputs is None else input_record(record, inputs)
    return Problem(record, dt, origin_of(record, time_unit), driving, progress)


def read_in_passing(y: Iterator[Any], dt: Any, delays: Any, tau: Any, progress: bool | None) -> Any:
    """A `Stream` of the chunks, or their samples if those take less memory than its sums would."""
    chunks, dt = checked_chunks(y), 1.0 if dt is None else dt
    delays = window(delays, tau, checked_step(dt, float)[0], HankelSVD())[0]
    piece = at_least(chunks, PIECE_VALUES)
    assert piece is not None and delays is not None
    enough = max(2 * PIECE_VALUES, memory_of_sums(delays, piece[0].size, piece.dtype) // piece.itemsize)
    more = at_least(chunks, enough - piece.size)
    piece = piece if more is None else np.concatenate([piece, more])
    if piece.size < enough:
        return piece
    stream = Stream(dt, delays=delays, rank=1)
    with progress_bar(None, "reading", progress, "samples") as bar:
        while piece is not None:
            stream = stream.update(piece)
            bar.update(len(piece))
            piece = at_least(chunks, PIECE_VALUES)
    return stream


def request_for(
    problem: Problem,
    *,
    delays: Any = None,
    tau: Any = None,
    rank: Any = None,
    basis: Any = None,
    solver: Solver | None = None,
    estimator: Any = None,
    preprocess: Any = None,
    horizon: Any = None,
    closure: Any = None,
    max_delays: Any = None,
    max_rank: Any = None,
) -> Request:
    record, chosen, closure = problem.record, as_basis(basis, solver), as_closure(closure)
    horizon = None if horizon is None else whole_number(horizon, "horizon")
    given = Request(delays, tau, rank, chosen, as_estimator(estimator, chosen), as_preprocess(preprocess))
    if max_delays is not None or max_rank is not None:
        if horizon is not None or closure is not None or problem.inputs is not None:
            raise ValueError(
                "max_delays and max_rank give a plain linear model, so leave horizon, closure and inputs out."
            )
        if all(one is None for one in (delays, tau, rank, max_delays)):
            if any(one is not None for one in (basis, solver, estimator)):
                raise ValueError(
                    "With max_rank alone, each record's modes are fitted as exponentials. Leave basis, "
                    "solver and estimator out, or give delays and rank."
                )
            record.check_fit(None)
            return given._replace(most_modes=whole_number(max_rank, "max_rank"))
        return given._replace(largest=_largest_sizes(problem, given, max_delays, max_rank))

    delays, tau = window(delays, tau, problem.dt, chosen)
    record.check_fit(delays)
    rank = chosen.size(record.channels) if rank is None else as_rank(rank)
    request = given._replace(delays=delays, tau=tau, rank=rank, horizon=horizon, closure=closure)
    if problem.inputs is not None:
        choosing = delays is None or horizon is not None
        preprocess = preprocess or Preprocess(center=choosing, scale=choosing and record.channels > 1)
        basis = CanonicalVariates() if basis is None and solver is None and delays is None else chosen
        basis = _basis_with_inputs(basis, preprocess)
        return request._replace(basis=basis, estimator=estimator or PredictionError(), preprocess=preprocess)
    if horizon is None and (closure is None or delays is not None):
        return request._replace(searches=all(x is None for x in (delays, rank, basis, solver, estimator)))

    if isinstance(rank, RankRule):
        raise ValueError("With a horizon the rank is chosen by forecasts. Give a number, or leave it out.")
    remedy = "To differentiate by a basis or a closure, give delays and rank, and leave horizon out."
    refuse_tracers((chosen, request.estimator, closure), "Choosing by held-out forecasts", remedy)
    return request._replace(
        horizon=horizon or max(1, max(record.lengths) // _DEFAULT_LEAD),
        estimator=Regression() if estimator is None and isinstance(chosen, HankelSVD) else request.estimator,
        preprocess=preprocess or Preprocess(center=True, scale=1 < record.channels <= _MOST_SCALED_CHANNELS),
    )


def _largest_sizes(problem: Problem, given: Request, max_delays: Any, max_rank: Any) -> tuple[int, int]:
    if given.rank is None or (given.delays is None and given.tau is None):
        raise ValueError(
            "max_delays and max_rank bound delays (or tau) and rank, so give both of those. To choose "
            "the modes instead, give max_rank alone."
        )
    delays = window(given.delays, given.tau, problem.dt, given.basis)[0] if max_delays is None else max_delays
    rank = whole_number(given.rank, "rank") if max_rank is None else whole_number(max_rank, "max_rank")
    problem.record.check_fit(as_delays(delays))
    return as_delays(delays), rank


def as_rank(rank: Any) -> int | RankRule:
    if isinstance(rank, float) and 0 < rank < 1:
        raise ValueError(
            f"rank counts coordinates. To keep a share of the energy, pass rank=jkoop.Energy({rank})."
        )
    return rank if isinstance(rank, RankRule) else whole_number(rank, "rank")


def _basis_with_inputs(basis: Basis, preprocess: Preprocess) -> Basis:
    if not isinstance(basis, HankelSVD | CanonicalVariates) or preprocess.detrend:
        raise ValueError(
            "With inputs, keep the default basis or use CanonicalVariates(), and centre rather than detrend."
        )
    if isinstance(basis, HankelSVD) and basis != HankelSVD():
        warn("With inputs the SVD is of a small dense matrix, so the solver is not used. Leave it out.")
    return basis if isinstance(basis, CanonicalVariates) else HankelSVD()


def on_host(problem: Problem) -> Problem:
    """With the known values that a choice needs."""
    if problem.record.on_disk:
        raise ValueError(
            "A record on disk needs delays. Choose them on a part first: fit(np.array(y[:100_000]), dt)."
        )

    def known_values(values: Any) -> np.ndarray:
        if (seen := concrete(values)) is None:
            raise ValueError(
                "Choosing sets array shapes, so under jit or vmap give delays and rank, and no horizon. Or "
                "give max_rank alone, or fit one record outside, and call that model's refit inside."
            )
        return seen

    record = problem.record.with_values(known_values(problem.record.values))
    inputs = problem.inputs and problem.inputs.with_values(known_values(problem.inputs.values))
    return problem._replace(record=record, inputs=inputs, dt=known_values(problem.dt))
