"""Koopman analysis with time-delay observables, in JAX."""

import importlib
from typing import Any

from ._bases.analytic import AnalyticBasis
from ._bases.basis import Basis
from ._bases.chebyshev import Chebyshev
from ._bases.filters import Filters
from ._bases.fourier import Fourier
from ._bases.hankel_svd import HankelSVD
from ._bases.legendre import Legendre
from ._estimators.antisymmetric import Antisymmetric
from ._estimators.automatic import AutoEstimator
from ._estimators.derivative import Derivative
from ._estimators.dynamics import Dynamics
from ._estimators.estimator import Estimator
from ._estimators.non_growing import NonGrowing
from ._estimators.regression import Regression
from ._estimators.shift import Shift
from ._fit import fit
from ._gaps import fill_gaps
from ._hankel.blocks import block_plan
from ._limits import TooLargeError
from ._model.model import Model
from ._rank import Energy, GavishDonoho, RankRule
from ._record.resample import resample
from ._record.scaling import Preprocess
from ._solvers.autocorrelation import Autocorrelation
from ._solvers.automatic import AutoSolver
from ._solvers.dense import Dense
from ._solvers.randomized import Randomized
from ._solvers.solver import Solver
from ._solvers.taylor import Taylor
from ._status import JkoopWarning, Status
