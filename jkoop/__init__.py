"""Koopman analysis with time-delay observables, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from ._analysis.backtest import Backtest, backtest
from ._analysis.bootstrap.bootstrap import bootstrap
from ._analysis.compare import Comparison, compare, principal_angles
from ._analysis.distance import distance
from ._analysis.lyapunov import lyapunov_exponents
from ._analysis.spectral_measure import SpectralMeasure, spectral_measure
from ._analysis.track import Track, track
from ._choose.sweep.grid import Grid
from ._choose.sweep.sweep import sweep
from ._data.ensemble import Trajectories
from ._data.irregular import Irregular
from ._data.resample import resample
from ._data.scaling import Preprocess
from ._estimate.gaps import fill_gaps
from ._estimate.rank import Energy, GavishDonoho, RankRule
from ._estimate.stream import Stream
from ._fit import fit
from ._forecast.burg import LinearClosure
from ._forecast.kernel import KernelClosure
from ._forecast.neural import NeuralClosure
from ._forecast.state_space.closure import StateSpaceClosure
from ._forecast.system import StateSpace
from ._model.fields import Intervals, StandardErrors
from ._model.model import Model
from ._model.observable import Observable
from ._reporting.diagnostics import JkoopWarning
from ._reporting.limits import TooLargeError
from ._reporting.status import Status
from ._subspace.bases.analytic import AnalyticBasis
from ._subspace.bases.bank import FilterBank
from ._subspace.bases.basis import Basis, Frame, Projection
from ._subspace.bases.canonical_variates import CanonicalVariates
from ._subspace.bases.classical import Chebyshev, Fourier, Legendre
from ._subspace.bases.hankel_svd import HankelSVD
from ._subspace.bases.learnable import Network, Polynomials
from ._subspace.bases.waves import Waves
from ._subspace.estimators.automatic import AutoEstimator
from ._subspace.estimators.constrained import Antisymmetric, NonGrowing
from ._subspace.estimators.dynamics import Dynamics
from ._subspace.estimators.estimator import Estimator
from ._subspace.estimators.formulas import Derivative, Instrumental, Regression, Shift
from ._subspace.filters.filters import Filters
from ._subspace.hankel.blocks import block_plan
from ._subspace.hankel.moments import Moments
from ._subspace.hankel.operator import HankelOperator
from ._subspace.solvers.autocorrelation import Autocorrelation
from ._subspace.solvers.automatic import AutoSolver
from ._subspace.solvers.dense import Dense
from ._subspace.solvers.iteration import SubspaceEstimate
from ._subspace.solvers.randomized import Randomized
from ._subspace.solvers.solver import Solver
from ._subspace.solvers.taylor import Taylor

if TYPE_CHECKING:
    from . import baselines, losses, plot, systems, theory
    from ._analysis.family.family import Family
    from ._analysis.refine import refine
    from ._files.archive import load, save
    from ._files.read import read
    from ._learn.learn import learn
    from ._learn.run import Run
    from .systems._simulate import simulate

__version__ = "0.4.0"

# These are loaded on first use, because Diffrax, Optax, SciPy, pandas and Matplotlib are slow to import.
_MODULES = ("baselines", "losses", "plot", "systems", "theory")
_LAZY = {
    "Family": "._analysis.family.family",
    "Run": "._learn.run",
    "learn": "._learn.learn",
    "load": "._files.archive",
    "read": "._files.read",
    "refine": "._analysis.refine",
    "save": "._files.archive",
    "simulate": ".systems._simulate",
}

__all__ = [
    "AnalyticBasis",
    "Antisymmetric",
    "AutoEstimator",
    "AutoSolver",
    "Autocorrelation",
    "Backtest",
    "Basis",
    "CanonicalVariates",
    "Chebyshev",
    "Comparison",
    "Dense",
    "Derivative",
    "Dynamics",
    "Energy",
    "Estimator",
    "Family",
    "FilterBank",
    "Filters",
    "Fourier",
    "Frame",
    "GavishDonoho",
    "Grid",
    "HankelOperator",
    "HankelSVD",
    "Instrumental",
    "Intervals",
    "Irregular",
    "JkoopWarning",
    "KernelClosure",
    "Legendre",
    "LinearClosure",
    "Model",
    "Moments",
    "Network",
    "NeuralClosure",
    "NonGrowing",
    "Observable",
    "Polynomials",
    "Preprocess",
    "Projection",
    "Randomized",
    "RankRule",
    "Regression",
    "Run",
    "Shift",
    "Solver",
    "SpectralMeasure",
    "StateSpace",
    "StateSpaceClosure",
    "StandardErrors",
    "Status",
    "Stream",
    "SubspaceEstimate",
    "Taylor",
    "TooLargeError",
    "Track",
    "Trajectories",
    "Waves",
    "backtest",
    "baselines",
    "block_plan",
    "bootstrap",
    "compare",
    "distance",
    "fill_gaps",
    "fit",
    "learn",
    "load",
    "losses",
    "lyapunov_exponents",
    "plot",
    "principal_angles",
    "read",
    "refine",
    "resample",
    "save",
    "simulate",
    "spectral_measure",
    "sweep",
    "systems",
    "theory",
    "track",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module 'jkoop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
