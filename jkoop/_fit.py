"""`fit`: choose, estimate and judge."""

from __future__ import annotations

from collections.abc import Iterator

from ._choose.choose import choose
from ._choose.request import as_rank, problem_of, read_in_passing, request_for
from ._choose.uneven.choice import choose_uneven, repeats_note
from ._data.aliases import BasisLike, RecordLike, StepLike
from ._data.irregular import Uneven, is_uneven, on_grid_without_repeats
from ._data.scaling import Preprocess
from ._estimate.rank import RankRule
from ._estimate.stream import Stream, model_of_stream
from ._forecast.forecaster import Forecaster
from ._judge.judge import judge
from ._model.model import Model
from ._model.plan import estimate
from ._reporting.diagnostics import public
from ._subspace.estimators.estimator import Estimator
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
    - `max_rank` alone: which ring-downs and tones does each record of a batch hold? This too works under all
      three. Spare modes are NaN, and in a record that is driven or has breaks, none is trusted.

    `model.notes` says what was chosen, and why. `grad` passes through all of them. The first two
    need known values, so for `jit` and `vmap` fit one record first, and use `model.refit`.

    Args:
        y: Shape (time,), (time, channels) or, for a field, (time, ...). It is real or complex, with NaN for
            missing samples. An array, a pandas or xarray object or a list of numbers; a list of those, or
            `Trajectories`, for several trajectories; a memory map or an iterator of chunks for a record
            larger than memory; `Irregular`, with no other argument, for uneven times.
        dt: The step between samples. By default an index gives it, and otherwise it is 1.
        delays: Samples in a window.
        tau: Half the window's duration, instead: 2·tau = (delays − 1)·dt. It is rounded to whole
            samples unless the basis is analytic.
        rank: How many coordinates to keep, or a rule. With `delays` given, `GavishDonoho()` by default.
        basis: `HankelSVD()` by default. Also `CanonicalVariates()`, `Legendre()`, `Fourier()`, `Chebyshev()`,
            a differentiable function from s to (rank,) or (rank, channels), another model's `basis`, or
            a `FilterBank`.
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
        max_rank: The same for `rank`. With either, the SVD is as accurate as a sweep's. With no
            window and no rank, it is the room for each record's own modes.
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
    others = (basis, solver, preprocess, inputs, horizon, closure, max_delays, max_rank)
    is_plain, repeats = all(one is None for one in others), 0
    if is_plain and all(one is None for one in (delays, tau, rank, estimator)) and is_uneven(y):
        y, repeats = on_grid_without_repeats(y)
        if not repeats and dt is None:
            choice = choose_uneven(Uneven.of(y))
            return judge(estimate(choice), choice)
    if is_plain and isinstance(y, Iterator) and (delays is not None or tau is not None):
        y = read_in_passing(y, dt, delays, tau, progress)
        if isinstance(y, Stream):
            return model_of_stream(y, None if rank is None else as_rank(rank), estimator)
    problem = problem_of(y, dt, inputs, progress)
    request = request_for(
        problem,
        delays=delays,
        tau=tau,
        rank=rank,
        basis=basis,
        solver=solver,
        estimator=estimator,
        preprocess=preprocess,
        horizon=horizon,
        closure=closure,
        max_delays=max_delays,
        max_rank=max_rank,
    )
    choice = choose(problem, request)
    if repeats:
        choice = choice._replace(notes=(repeats_note(repeats), *choice.notes))
    return judge(estimate(choice), choice)
