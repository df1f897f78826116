"""The kinds of thing in a model file, and their fields. docs/format.md says what each means.

The names here are the format. A class or an attribute may be renamed freely, as long as its entry follows.
"""

from typing import Any

import equinox as eqx
import jax

from .._analysis.family.family import Family
from .._analysis.family.fields import Curves
from .._data.scaling import Preprocess, Scaling
from .._estimate.averaged import AveragePlan
from .._estimate.closed import ClosedPlan
from .._estimate.excerpt import Excerpt
from .._estimate.inputs.plan import InputPlan
from .._estimate.members import KernelMember, LinesMember, ModesMember, WindowMember
from .._estimate.modes.bounded import BoundedPlan
from .._estimate.modes.driven import DrivenChoices
from .._estimate.modes.line_forecast import WithLines
from .._estimate.modes.lines import LineChoices
from .._estimate.modes.modes import Modes
from .._estimate.modes.plan import ModePlan
from .._estimate.modes.projection import Prior
from .._estimate.modes.screening import Screening
from .._estimate.refined import RefinementPlan
from .._estimate.relaxation import RelaxationPlan
from .._estimate.stream import Seen, Stream
from .._estimate.subspace import SubspacePlan
from .._estimate.uneven import UnevenPlan
from .._forecast.autoregression import Autoregression
from .._forecast.average import Average, InSpan
from .._forecast.burg import LinearClosure
from .._forecast.kernel import KernelClosure, Regressors
from .._forecast.neural import NeuralClosure, Perceptron
from .._forecast.smoothing import Smoothing
from .._forecast.state_space.closure import StateSpaceClosure
from .._forecast.state_space.step import NonlinearStep
from .._forecast.system import LinearForecaster, Observer, StateSpace
from .._forecast.training import Descent
from .._learn.decoder import Decoder, GatedNetwork
from .._learn.parts import Progress
from .._learn.run import Run
from .._learn.targets import Components, Layout
from .._model.fields import Intervals, KnownInputs, Noise
from .._model.model import Model
from .._model.observable import Observable
from .._model.origin import Origin
from .._model.plan import NoPlan
from .._model.select import SelectionPlan
from .._subspace.bases.bank import FilterBank
from .._subspace.bases.borrowed import Borrowed, Stretched
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.classical import Chebyshev, Fourier, Legendre
from .._subspace.bases.continuous import ContinuousFilters
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.bases.learnable import Network, Polynomials
from .._subspace.bases.splines import Splines
from .._subspace.bases.waves import Waves
from .._subspace.estimators.automatic import AutoEstimator
from .._subspace.estimators.constrained import Antisymmetric, NonGrowing
from .._subspace.estimators.formulas import (
    Derivative,
    Instrumental,
    PredictionError,
    Refined,
    Regression,
    Shift,
)
from .._subspace.filters.mixed import MixedFilters
from .._subspace.filters.sampled import SampledFilters
from .._subspace.hankel.moments import Moments
from .._subspace.hankel.summed import LagSums
from .._subspace.solvers.autocorrelation import Autocorrelation
from .._subspace.solvers.automatic import AutoSolver
from .._subspace.solvers.dense import Dense
from .._subspace.solvers.randomized import Randomized
from .._subspace.solvers.taylor import Taylor
from .._subspace.spectrum import ModeErrors, Spectrum
from ..baselines._baseline import Baseline
from ..baselines._monomials import Monomials

FORMAT = 5


class Kind:
    """`same` lists the fields whose attribute has their name, and `renamed` gives the others' attributes."""

    def __init__(self, made_by: Any, same: str = "", **renamed: str) -> None:
        self.made_by = made_by
        self.attributes = {name: name for name in same.split()} | renamed


KINDS = {
    # What `save` takes.
    "model": Kind(
        Model,
        "system noise closure status spectrum moments active scaling method shortest origin intervals plan",
        filters="basis",
        estimator="rule",
        inputs="known_inputs",
        closure_error="_closure_error",
        antisymmetry_defect="_antisymmetry_defect",
    ),
    "family": Kind(
        Family,
        "values eigenvalues amplitudes trusted errors dt durations curves unit preprocess origin curve_of "
        "window common_step modes_alone",
    ),
    "baseline": Kind(
        Baseline,
        "dt eigenvalues modes amplitudes residuals singular_values step encoder decoder delays observables",
    ),
    "observable": Kind(Observable, "outputs network width seed mean spread"),
    "run": Kind(Run, "model svd_model losses validation_losses diverged state observable decoders"),
    "stream": Kind(Stream, "seen origin dt delays rank memory"),
    "filter bank": Kind(FilterBank, "splines dt"),
    # Their parts.
    "spectrum": Kind(
        Spectrum,
        "generator rates right left modes amplitudes residuals defective trusted errors",
        used="mode_mask",
    ),
    "errors": Kind(ModeErrors, "growth speed amplitude"),
    "moments": Kind(Moments, "gram current cross following inner margins counts lagged"),
    "scaling": Kind(Scaling, "unit offset slope gain", preprocess="choice"),
    "preprocess": Kind(Preprocess, "center detrend scale"),
    "origin": Kind(Origin, "real time_unit columns notes index shape absent padded"),
    "intervals": Kind(Intervals, "level frequencies growth_rates forecast"),
    "system": Kind(StateSpace, "A B C D"),
    "observer": Kind(Observer, "filters offset"),
    "inputs": Kind(KnownInputs, "scaling observer dead_samples whole"),
    "noise": Kind(Noise, "gain lags observer"),
    "curves": Kind(
        Curves,
        "rates log_amplitudes directions baselines log_gains errors spanned paired trusted knots "
        "standard_errors partners splits",
    ),
    "monomials": Kind(Monomials, "degree"),
    "perceptron": Kind(Perceptron, "weights biases"),
    "stream sums": Kind(Seen, "sums excerpt unit length shortest finite"),
    "lag sums": Kind(LagSums, "first_columns edges edge_weight counts latest"),
    "excerpt": Kind(Excerpt, "samples filled starts"),
    "training state": Kind(Progress, "filters svd_network steps", start="family"),
    "decoder": Kind(Decoder, "scaling reflections delays projection network components layout"),
    "gated network": Kind(GatedNetwork, "weights biases"),
    "components": Kind(Components, "scaling directions level seen"),
    "layout": Kind(Layout, "shape labels"),
    # Filters.
    "sampled filters": Kind(SampledFilters, "dt delays samples margins"),
    "formula filters": Kind(
        ContinuousFilters, "tau mixing nodes node_weights dt half_width samples weights", formula="family"
    ),
    "mixed filters": Kind(MixedFilters, "whole synthesis analysis dt"),
    # Bases.
    "svd basis": Kind(HankelSVD, "solver"),
    "canonical basis": Kind(CanonicalVariates),
    "borrowed basis": Kind(Borrowed, "filters"),
    "stretched basis": Kind(Stretched, "filters"),
    "legendre basis": Kind(Legendre),
    "chebyshev basis": Kind(Chebyshev),
    "fourier basis": Kind(Fourier),
    "polynomial basis": Kind(Polynomials, "terms coefficients"),
    "wave basis": Kind(Waves, "terms rates coefficients real"),
    "network basis": Kind(Network, "width slopes centres coefficients"),
    "spline basis": Kind(Splines, "coefficients imaginary"),
    # Solvers.
    "automatic solver": Kind(AutoSolver),
    "dense solver": Kind(Dense),
    "lag product solver": Kind(Autocorrelation),
    "randomized solver": Kind(Randomized, "max_steps"),
    "taylor solver": Kind(Taylor, "tolerance"),
    # Estimators.
    "automatic estimator": Kind(AutoEstimator, "fallback"),
    "derivative estimator": Kind(Derivative),
    "shift estimator": Kind(Shift),
    "regression estimator": Kind(Regression),
    "instrumental estimator": Kind(Instrumental),
    "prediction error estimator": Kind(PredictionError),
    "exponential estimator": Kind(Refined),
    "antisymmetric estimator": Kind(Antisymmetric, "inner"),
    "non-growing estimator": Kind(NonGrowing, "inner"),
    # Forecasters.
    "linear forecaster": Kind(LinearForecaster, "system observer"),
    "nonlinear step": Kind(NonlinearStep, "linear hidden output"),
    "burg forecaster": Kind(LinearClosure, "orders differenced reflections mean"),
    "autoregressive forecaster": Kind(Autoregression, "weights inputs"),
    "smoothing forecaster": Kind(Smoothing, "gain drift"),
    "kernel forecaster": Kind(KernelClosure, "gamma ridge centres horizon regressors bounds stride inputs"),
    "kernel regressions": Kind(Regressors, "projection mean centres gamma weights"),
    "neural forecaster": Kind(
        NeuralClosure, "network width depth steps horizon seed projection mean readout size bounds inputs"
    ),
    "state-space forecaster": Kind(
        StateSpaceClosure,
        "width starts steps horizon segments weight_decay optimizer train_filters seed held_out_errors step "
        "is_complex validation",
    ),
    "line forecaster": Kind(WithLines, "rates window persistence noise_ratios inner"),
    "average forecaster": Kind(Average, "members weights"),
    "projected forecaster": Kind(InSpan, "inner directions"),
    # Plans.
    "subspace plan": Kind(SubspacePlan, "delays rank basis estimator preprocess tau scaling steady"),
    "input plan": Kind(InputPlan, "delays rank basis estimator preprocess dead_samples"),
    "mode plan": Kind(ModePlan, "modes delays estimator"),
    "bounded plan": Kind(BoundedPlan, "max_rank delays preprocess"),
    "uneven plan": Kind(UnevenPlan, "prior periods thresholds colours gains scatter delays has_constant"),
    "relaxation plan": Kind(RelaxationPlan, "inner"),
    "closed plan": Kind(ClosedPlan, "inner closure trained"),
    "average plan": Kind(AveragePlan, "inner basis members weights filling screened directions"),
    "selection plan": Kind(SelectionPlan, "inner rates used"),
    "refinement plan": Kind(RefinementPlan, "inner max_steps"),
    "no plan": Kind(NoPlan, "reason nearest"),
    # Parts of plans.
    "window member": Kind(WindowMember, "closure delays rank"),
    "kernel member": Kind(KernelMember, "closure windows indices rank confined"),
    "line member": Kind(LinesMember, "modes kept inner window"),
    "mode member": Kind(ModesMember, "plan"),
    "modes": Kind(Modes, "lengths broken screening directions decimation lines driven conjugated kept taps"),
    "screening": Kind(Screening, "preprocess equalised faults padding"),
    "lines": Kind(
        LineChoices, "prior candidates spans taps level_edges level_weights gappy steps detail sources"
    ),
    "prior": Kind(Prior, "rates partners free stiffness ties"),
    "driven modes": Kind(DrivenChoices, "rates candidates windows taps order"),
}
_NAMES = {kind.made_by: name for name, kind in KINDS.items()}


def described(value: Any) -> Any:
    """As a tree of dictionaries, lists, arrays and plain values."""
    if eqx.is_array(value) or value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) is tuple:
        return list(map(described, value))
    if type(value) is Descent:  # an optimiser's own classes are code
        return jax.tree.leaves(value)
    if type(value) not in _NAMES:
        raise TypeError(
            f"The model holds your own code ({type(value).__name__}), and a model file holds none. Use "
            "built-in choices, such as learn's Polynomials() or Network(), or keep the arrays with "
            "equinox.tree_serialise_leaves."
        )
    name = _NAMES[type(value)]
    attributes = KINDS[name].attributes.items()
    return {"kind": name} | {field: described(getattr(value, attribute)) for field, attribute in attributes}


def built(node: Any) -> Any:
    """The inverse of `described`."""
    if isinstance(node, list):
        return tuple(map(built, node))
    if not isinstance(node, dict):
        return node
    kind = KINDS[node["kind"]]
    if set(node) != {"kind", *kind.attributes}:
        raise ValueError(f"its {node['kind']} has other fields")
    values = {attribute: built(node[field]) for field, attribute in kind.attributes.items()}
    if kind.made_by not in (Family, FilterBank, Stream):
        return kind.made_by(**values)
    result = object.__new__(kind.made_by)  # their constructors take what they start from, and do not keep it
    result.__dict__.update(values)
    return result
