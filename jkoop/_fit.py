"""`fit`: the checks, choices and warnings around the core."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ._choose.by_sweep import choose_settings, in_memory_and_concrete
from ._choose.horizon.choice import fit_for_horizon
from ._choose.inputs.choice import fit_with_inputs
from ._choose.search.choice import fit_with_no_settings
from ._choose.search.screen import screen
from ._choose.snapshots import SnapshotSpan, is_wide
from ._choose.sweep.padded import fit_masked
from ._data.aliases import BasisLike, RecordLike, StepLike
from ._data.record import Record
from ._data.scaling import Preprocess
from ._estimate.arguments import (
    as_basis,
    as_closure,
    as_delays,
    as_estimator,
    as_preprocess,
    origin_of,
    window,
)
from ._estimate.rank import RankRule
from ._estimate.subspace import check_size, linear_model, with_fitted_closure
from ._forecast.forecaster import Forecaster
from ._model.apply import with_forecast_shape
from ._model.model import Model
from ._model.origin import Origin
from ._model.refit import refitted
from ._model.updated import as_computed, settled
from ._numerics.dispatch import is_on_host
from ._numerics.tracing import concrete, refuse_tracers, tracers
from ._reporting.diagnostics import gathered, public, warn_of_divergence
from ._reporting.limits import whole_number
from ._subspace.bases.canonical_variates import CanonicalVariates
from ._subspace.bases.hankel_svd import HankelSVD
from ._subspace.estimators.estimator import Estimator
from ._subspace.estimators.formulas import Regression
from ._subspace.solvers.solver import Solver


@public
def fit(
    y: RecordLike,
    dt: StepLike | None = None,
    *,
    delays: int | None = None,
    tau: float | None = None,
    rank: int | RankRule | None = None,
    basis: BasisLike | None = None,
    solver: Solver | None = None,
    estimator: Estimator | None = None,
    preprocess: Preprocess | None = None,
    inputs: RecordLike | None = None,
    horizon: int | None = None,
    closure: Forecaster | None = None,
    max_delays: int | None = None,
    max_rank: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit a linear model to a record's delay coordinates.

    What you give decides the question:

    - Nothing: what is in this record? The modes that stand above the noise are found, and `model.trusted`
      says which ones the record bears out.
    - `horizon`: what comes next? The window, the rank and a closure are chosen by held-out forecasts.
    - `delays` and `rank`: the model of that size. This works under `jit`, `vmap` and `grad`.

    `model.notes` says what was chosen, and why. `grad` passes through all three. Choosing needs known
    values, so for `jit` and `vmap` fit one record first, and use `model.refit`.

    Args:
        y: Shape (time,), (time, channels) or, for a field, (time, ...). It is real or complex, with NaN for
            missing samples. An array, a pandas or xarray object or a list of numbers; a list of those, or
            `Trajectories`, for several trajectories;
            a memory map or an iterator of chunks for a record larger than memory.
        dt: The step between samples. By default an index gives it, and otherwise it is 1.
        delays: Samples in a window.
        tau: Half the window's duration, instead: 2·tau = (delays − 1)·dt. It is rounded to whole
            samples unless the basis is analytic.
        rank: How many coordinates to keep, or a rule. With `delays` given, `GavishDonoho()` by default.
        basis: `HankelSVD()` by default. Also `CanonicalVariates()`, `Legendre()`, `Fourier()`, `Chebyshev()`,
            a differentiable function from s to (rank,) or (rank, channels), or another model's `basis`.
        solver: Short for `basis=HankelSVD(solver)`.
        estimator: By default `Derivative()` where that is accurate, and `Regression()` on coarse data or
            with a horizon. On a driven record the default corrects its growth rates by instruments. With
            inputs the default is the least prediction error, and `Instrumental()` the subspace estimate.
        preprocess: What to take out first. By default nothing, but with a horizon the mean, and the
            sizes of up to 32 channels.
        inputs: Known inputs that drive the system, sampled as `y` is. `rank` is then the system's order, and
            `model.dead_time` each input's delay. With a horizon, held-out simulations choose between a linear
            model and a `StateSpaceClosure`.
        horizon: How many samples ahead the model is to forecast.
        closure: What forecasts in place of K: `LinearClosure()`, `KernelClosure()`, `NeuralClosure()` or
            `StateSpaceClosure()`.
        max_delays: The most that `delays` or `tau` will mean, so that either can be traced.
        max_rank: The same for `rank`. With either, the SVD is as accurate as a sweep's.
        progress: Whether long work shows a progress bar. By default, after two seconds.

    Returns:
        A `Model`. Trouble that leaves it usable sets `model.status`, and outside `jit` also warns.

    Raises:
        ValueError: If the record has infinite samples, is too short, or does not suit the settings.
        TooLargeError: If the fit would not fit in memory.

    Example:
        ```python
        t = np.arange(2000) * 1e-3
        y = np.exp(-6 * t) * np.cos(2 * np.pi * 31 * t) + 0.01 * np.random.default_rng(0).normal(size=2000)
        model = jkoop.fit(y, dt=1e-3)
        print(model.frequencies, model.growth_rates, model.trusted)
        ```
    """
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    chosen, closure = as_basis(basis, solver), as_closure(closure)
    horizon = None if horizon is None else whole_number(horizon, "horizon")
    forecasting = horizon is not None or (closure is not None and delays is None and tau is None)
    if preprocess is None and forecasting and inputs is None:
        preprocess = Preprocess(center=True, scale=1 < record.channels <= 32)
    given = None if preprocess is None else as_preprocess(preprocess)
    preprocess, origin = given or Preprocess(), origin_of(record, time_unit, chosen)
    rule = as_estimator(estimator, chosen)
    if (max_delays or max_rank) and (forecasting or closure is not None or inputs is not None):
        raise ValueError(
            "max_delays and max_rank give a plain linear model, so leave horizon, closure and inputs out."
        )
    if max_delays is not None or max_rank is not None:
        if rank is None or (delays is None and tau is None):
            raise ValueError("max_delays and max_rank bound delays (or tau) and rank, so give both of those.")
        most = window(delays, tau, dt, chosen)[0] if max_delays is None else as_delays(max_delays)
        sizes = (
            as_delays(most),
            whole_number(rank, "rank") if max_rank is None else whole_number(max_rank, "max_rank"),
        )
        record.check_fit(sizes[0])
        check_size(record, *sizes)
        return settled(fit_masked(record, dt, delays, tau, rank, *sizes, chosen, rule, preprocess, origin))

    delays, tau = window(delays, tau, dt, chosen)
    record.check_fit(delays)
    rank = chosen.size(record.channels) if rank is None else _as_rank(rank)
    if inputs is not None:
        settings = (None if basis is None and solver is None else chosen, estimator, given, horizon, closure)
        model = fit_with_inputs(record, inputs, dt, delays, rank, *settings, origin, progress)
        warn_of_divergence(model.status)
        return as_computed(model)
    if forecasting and isinstance(rank, RankRule):
        raise ValueError("With a horizon the rank is chosen by forecasts. Give a number, or leave it out.")
    if forecasting and estimator is None and isinstance(chosen, HankelSVD):
        rule = Regression()

    # A rank rule reads the shape of H, which the snapshots' span would change.
    reducible = type(chosen) in (HankelSVD, CanonicalVariates) and not preprocess.scale
    reducible &= isinstance(rank, int) or (rank is None and (forecasting or delays is None))
    # The span is found on the host, so a record that belongs on a device goes there only to be chosen for.
    reducible &= forecasting or delays is None or (not tracers(record.values) and is_on_host(record.values))
    searching = not forecasting and all(x is None for x in (delays, rank, basis, solver, estimator))
    if forecasting:
        horizon = horizon or max(1, max(record.lengths) // 20)
        remedy = "To differentiate by a basis or a closure, give delays and rank, and leave horizon out."
        refuse_tracers((chosen, rule, closure), "Choosing by held-out forecasts", remedy)

    def model_of(record: Record, dt: Any) -> Model:
        span = SnapshotSpan.of(record) if reducible and is_wide(record) else None
        seen, own = (span.reduced, Origin(origin.real, basis=origin.basis)) if span else (record, origin)

        def fit_linear(record: Record, delays: int | None, rank: int | RankRule | None) -> Model:
            notes: list[str] = []
            if delays is None:
                delays, rank, *notes = choose_settings(record, dt, rank, chosen, rule, preprocess, progress)
            noted = dataclasses.replace(own, notes=notes) if notes else own
            return linear_model(record, dt, delays, tau, rank, chosen, rule, preprocess, noted, progress)

        if horizon is not None:
            assert not isinstance(rank, RankRule)
            choices = (delays, rank, closure, chosen, rule, preprocess)
            model = fit_for_horizon(seen, dt, horizon, *choices, delays is None, fit_linear)
        elif searching:
            screened = screen(seen, preprocess, span.longest_window if span else None)
            model = fit_with_no_settings(screened, dt, chosen, rule, preprocess, own, progress)
        else:
            model = fit_linear(seen, delays, rank)
            model = model if closure is None else with_fitted_closure(model, closure, seen, progress)
        warn_of_divergence(model.status)
        return as_computed(with_forecast_shape(span.lifted(model, origin) if span else model, record))

    return _chosen_on_host(model_of, record, dt) if searching or forecasting else model_of(record, dt)


def _chosen_on_host(model_of: Callable[[Record, Any], Model], record: Record, dt: Any) -> Model:
    """Choices are locally constant in the samples, so the derivative of a fit is that of its refit."""
    known_record = in_memory_and_concrete(record, dt)
    with jax.core.eval_context():
        model = model_of(known_record, concrete(dt))
    if not tracers((record.values, dt)):
        return model
    with gathered():  # the fit has given them
        return dataclasses.replace(refitted(model, record, dt), status=model.status)


def _as_rank(rank: Any) -> int | RankRule:
    if isinstance(rank, float) and 0 < rank < 1:
        raise ValueError(
            f"rank counts coordinates. To keep a share of the energy, pass rank=jkoop.Energy({rank})."
        )
    return rank if isinstance(rank, RankRule) else whole_number(rank, "rank")
