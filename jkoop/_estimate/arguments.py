"""Checks and defaults for the arguments that `fit`, `sweep` and `learn` share."""

from typing import Any

import jax
import numpy as np

from .._data.scaling import Preprocess
from .._forecast.forecaster import Forecaster
from .._numerics.tracing import concrete
from .._reporting.limits import as_delays
from .._subspace.bases.bank import FilterBank
from .._subspace.bases.basis import Basis
from .._subspace.bases.borrowed import Borrowed
from .._subspace.bases.function import Function
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.estimator import Estimator
from .._subspace.filters.filters import Filters
from .._subspace.solvers.solver import Solver


def as_basis(basis: Any, solver: Solver | None = None) -> Basis:
    if solver is not None:
        if basis is not None and not isinstance(basis, HankelSVD):
            raise ValueError("solver= is for the SVD basis. Other bases need none, so leave it out.")
        return HankelSVD(solver)
    if basis is None or isinstance(basis, Basis):
        return HankelSVD() if basis is None else basis
    if isinstance(basis, Filters | FilterBank):
        return Borrowed(basis if isinstance(basis, Filters) else basis.filters)
    if callable(basis) and not isinstance(basis, type):
        return Function(basis)
    raise TypeError(
        "basis must be an object such as jkoop.Legendre(), a function of s or a model's basis, not "
        f"{basis!r}."
    )


def as_estimator(estimator: Any, basis: Basis) -> Estimator:
    if isinstance(estimator, Estimator):
        return estimator
    if estimator is not None:
        raise TypeError(f"estimator must be an object such as jkoop.Regression(), not {estimator!r}.")
    return basis.default_estimator()


def as_closure(closure: Any) -> Forecaster | None:
    if closure is not None and not isinstance(closure, Forecaster):
        raise TypeError(f"closure must be an object such as jkoop.KernelClosure(), not {closure!r}.")
    return closure


def as_preprocess(preprocess: Any) -> Preprocess:
    if preprocess is not None and not isinstance(preprocess, Preprocess):
        raise TypeError(f"preprocess must be such as jkoop.Preprocess(center=True), not {preprocess!r}.")
    return Preprocess() if preprocess is None else preprocess


def delays_for(tau: Any, dt: Any) -> int:
    half, step = concrete(tau), concrete(dt)
    if half is None or step is None:
        raise ValueError(
            "Under jit or vmap, a traced tau or dt cannot set the window's length. Give delays. To map over "
            "windows, give max_delays, or use jkoop.sweep."
        )
    if np.ndim(half) or not step / 4 < half < np.inf:
        raise ValueError(f"tau is half the window's duration, at least dt / 2 = {step / 2:g}, not {half}.")
    return round(2 * float(half) / float(step)) + 1


def window(delays: Any, tau: Any, dt: Any, basis: Basis) -> tuple[int | None, Any]:
    """The number of delays, if it is settled, and τ where the basis can take any."""
    if delays is None and tau is None and isinstance(basis, Borrowed):
        half, own_dt = concrete(basis.filters.half_width), concrete(basis.filters.dt)
        if half is None or own_dt is None or concrete(dt) is None:
            return len(basis.filters.samples), None
        return delays_for(half * own_dt, dt), None
    if tau is None:
        return (None if delays is None else as_delays(delays)), None
    count = delays_for(tau, dt) if delays is None else as_delays(delays)
    if concrete(tau) is not None and concrete(dt) is not None and delays_for(tau, dt) != count:
        raise ValueError(f"tau = {tau} means {delays_for(tau, dt)} delays, not {count}. Give one of the two.")
    if basis.any_tau:
        return count, tau.astype(dt.dtype) if isinstance(tau, jax.core.Tracer) else np.asarray(tau, dt.dtype)
    if isinstance(tau, jax.core.Tracer):
        raise ValueError(
            "This basis lives on whole samples, so tau cannot be traced beside fixed delays. To map over "
            "tau, "
            "give max_delays instead, or use jkoop.sweep. To differentiate by it, use an analytic basis."
        )
    return count, None
