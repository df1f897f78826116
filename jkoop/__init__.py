"""Koopman analysis with time-delay observables, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from ._analysis.backtest import Backtest, backtest
from ._analysis.bootstrap import bootstrap
from ._analysis.compare import Comparison, compare, principal_angles
from ._analysis.distance import distance
from ._analysis.lyapunov import lyapunov_exponents
from ._analysis.spectral_measure import SpectralMeasure, spectral_measure
from ._analysis.track import Track, track
from ._bases.analytic import AnalyticBasis
from ._bases.basis import Basis, Frame, Projection
from ._bases.canonical_variates import CanonicalVariates
from ._bases.chebyshev import Chebyshev
from ._bases.fourier import Fourier
from ._bases.hankel_svd import HankelSVD
from ._bases.learnable import Network, Polynomials
from ._bases.legendre import Legendre
from ._bases.waves import Waves
from ._closures.kernel import KernelClosure
from ._closures.linear import LinearClosure
from ._closures.neural import NeuralClosure
from ._closures.state_space import StateSpaceClosure
from ._estimators.antisymmetric import Antisymmetric
from ._estimators.automatic import AutoEstimator
from ._estimators.derivative import Derivative
from ._estimators.dynamics import Dynamics
from ._estimators.estimator import Estimator
from ._estimators.instrumental import Instrumental
from ._estimators.non_growing import NonGrowing
from ._estimators.regression import Regression
from ._estimators.shift import Shift
from ._filters.filters import Filters
from ._fit.fit import fit
from ._hankel.blocks import block_plan
from ._hankel.moments import Moments
from ._hankel.operator import HankelOperator
from ._model.fields import Intervals
from ._model.model import Model
from ._model.observable import Observable
from ._model.state_space import StateSpace
from ._record.ensemble import Trajectories
from ._record.resample import resample
from ._record.scaling import Preprocess
from ._settings.gaps import fill_gaps
from ._settings.rank import Energy, GavishDonoho, RankRule
from ._solvers.autocorrelation import Autocorrelation
from ._solvers.automatic import AutoSolver
from ._solvers.dense import Dense
from ._solvers.iteration import SubspaceEstimate
from ._solvers.randomized import Randomized
from ._solvers.solver import Solver
from ._solvers.taylor import Taylor
from ._support.diagnostics import JkoopWarning
from ._support.limits import TooLargeError
from ._support.status import Status
from ._sweep.grid import Grid
from ._sweep.sweep import sweep

if TYPE_CHECKING:
    from . import baselines, losses, plot, systems, theory
    from ._analysis.refine import refine
    from ._family.family import Family
    from ._io.archive import load, save
    from ._io.read import read
    from ._learn.learn import learn
    from ._learn.run import Run
    from .systems._simulate import simulate

__version__ = "0.3.0"

# These are loaded on first use, because Diffrax, Optax, SciPy, pandas and Matplotlib are slow to import.
_MODULES = ("baselines", "losses", "plot", "systems", "theory")
_LAZY = {
    "Family": "._family.family",
    "Run": "._learn.run",
    "learn": "._learn.learn",
    "load": "._io.archive",
    "read": "._io.read",
    "refine": "._analysis.refine",
    "save": "._io.archive",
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
    "Filters",
    "Fourier",
    "Frame",
    "GavishDonoho",
    "Grid",
    "HankelOperator",
    "HankelSVD",
    "Instrumental",
    "Intervals",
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
    "Status",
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
