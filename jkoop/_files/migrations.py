"""Files of formats 1 to 4, converted to the present schema. Nothing else knows of them.

Those formats named classes: each object was {"class": name, "fields": {...}}.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._analysis.refine import Refinement
from .._data.scaling import Preprocess, Scaling
from .._estimate.inputs.plan import WithInputs
from .._estimate.subspace import Settings
from .._forecast.burg import LinearClosure
from .._forecast.system import (
    LinearForecaster,
    Observer,
    StateSpace,
    WindowResponse,
    from_blocks,
    observability,
    without_inputs,
)
from .._model.model import Model
from .._model.plan import SELECTED, Recipe, Unavailable, with_recipe
from .._model.state_space import with_past_inputs
from .._numerics.control import vmap
from .._numerics.linalg import pseudo_inverse
from .._numerics.namespace import using_numpy
from .._reporting.status import Status
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.formulas import Refined
from .._subspace.filters.filters import last_sample
from .._subspace.filters.mixed import MixedFilters
from .._subspace.filters.sampled import SampledFilters
from .._subspace.spectrum import is_exact
from .schema import built, described

T = TypeVar("T")
Node = dict[str, Any]

_KINDS = {
    "Model": "model",
    "Family": "family",
    "Baseline": "baseline",
    "Observable": "observable",
    "Spectrum": "spectrum",
    "Moments": "moments",
    "Scaling": "scaling",
    "Preprocess": "preprocess",
    "Origin": "origin",
    "Intervals": "intervals",
    "InputTerms": "inputs",
    "Curves": "curves",
    "Monomials": "monomials",
    "Perceptron": "perceptron",
    "SampledFilters": "sampled filters",
    "ContinuousFilters": "formula filters",
    "MixedFilters": "mixed filters",
    "HankelSVD": "svd basis",
    "CanonicalVariates": "canonical basis",
    "Borrowed": "borrowed basis",
    "Stretched": "stretched basis",
    "Legendre": "legendre basis",
    "Chebyshev": "chebyshev basis",
    "Fourier": "fourier basis",
    "Polynomials": "polynomial basis",
    "Waves": "wave basis",
    "Network": "network basis",
    "AutoSolver": "automatic solver",
    "Dense": "dense solver",
    "Autocorrelation": "lag product solver",
    "Randomized": "randomized solver",
    "Taylor": "taylor solver",
    "AutoEstimator": "automatic estimator",
    "Derivative": "derivative estimator",
    "Shift": "shift estimator",
    "Regression": "regression estimator",
    "Instrumental": "instrumental estimator",
    "Refined": "exponential estimator",
    "Antisymmetric": "antisymmetric estimator",
    "NonGrowing": "non-growing estimator",
    "Unclosed": "linear forecaster",
    "StateSpaceStep": "nonlinear step",
    "LinearClosure": "burg forecaster",
    "Arx": "autoregressive forecaster",
    "Smoothing": "smoothing forecaster",
    "KernelClosure": "kernel forecaster",
    "Regressors": "kernel regressions",
    "NeuralClosure": "neural forecaster",
    "StateSpaceClosure": "state-space forecaster",
    "WithLines": "line forecaster",
    "Average": "average forecaster",
    "InSpan": "projected forecaster",
    "Settings": "subspace plan",
    "WithInputs": "input plan",
    "Modes": "mode plan",
    "Refinement": "refinement plan",
    "Forecasting": "average plan",
    "ScreenedForecasting": "screened average plan",
    "Unavailable": "no plan",
    "LinearMember": "linear member",
    "ClosureMember": "window member",
    "KernelMember": "kernel member",
    "LinesMember": "line member",
    "ModesMember": "mode member",
    "Screening": "screening",
    "LineChoices": "lines",
    "Prior": "prior",
    "DrivenChoices": "driven modes",
}
_RENAMED = {
    "model": {"basis": "filters", "rule": "estimator", "input_terms": "inputs", "recipe": "plan"},
    "spectrum": {"genuine": "used"},
    "scaling": {"choice": "preprocess"},
    "formula filters": {"family": "formula"},
    "mode member": {"rule": "estimator"},
}
_SVD = {"kind": "svd basis", "solver": {"kind": "automatic solver"}}
_ADDED: dict[str, Node] = {
    "model": {"closure": None, "plan": None, "noise": None},
    "moments": {"lagged": None},
    "spectrum": {"trusted": None},
    "origin": {"basis": "HankelSVD", "index": [], "shape": None, "absent": None, "padded": False},
    "kernel forecaster": {"stride": None, "inputs": 0},
    "neural forecaster": {"inputs": 0},
    "input plan": {"basis": _SVD, "closure": None},
    "kernel member": {"confined": False},
}
"""What stands for the fields that came later."""


def upgraded(tree: Node, format_: int) -> Node:
    """A file's tree, whose arrays have been read, in the present schema."""
    if format_ > 4:
        return tree
    with using_numpy():
        tree = _converted(tree)
    if tree["kind"] == "model" and format_ == 1:
        _judge_without_record(tree)
    return tree


def _converted(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_converted, node))
    if not isinstance(node, dict):
        return node
    kind = _KINDS[node["class"]]
    fields = {
        _RENAMED.get(kind, {}).get(name, name): _converted(item) for name, item in node["fields"].items()
    }
    node = {"kind": kind} | _ADDED.get(kind, {}) | fields
    return _RESTRUCTURED[kind](node) if kind in _RESTRUCTURED else node


def _judge_without_record(model: Node) -> None:
    """Only the modes that are exact can be trusted. Borrowed filters show in their default estimator."""
    spectrum = model["spectrum"]
    exact = is_exact(spectrum["residuals"], model["moments"]["counts"])
    spectrum["trusted"] = exact & spectrum["used"] & ~spectrum["defective"][..., None]
    if model["estimator"] == {"kind": "automatic estimator", "fallback": {"kind": "shift estimator"}}:
        model["origin"]["basis"] = "Borrowed"


def _for_each_member(function: Callable[..., T], batch: tuple[int, ...], *arrays: Any) -> T:
    """`vmap` gives a saved model leading axes."""
    for _ in batch:
        function = vmap(function)
    return function(*arrays)


def _linear_forecaster(node: Node) -> Node:
    """It read the newest sample after each step."""

    def convert(step: Any, readout: Any, weights: Any) -> LinearForecaster:
        return LinearForecaster.of_coordinates(without_inputs(step, readout), weights)

    arrays = node["step"], node["readout"], node["analysis"]
    return described(_for_each_member(convert, node["step"].shape[:-2], *arrays))


def _nonlinear_step(node: Node) -> Node:
    """Its linear part was one matrix, transposed."""

    def convert(matrix: Any, filters: Any, offset: Any) -> LinearForecaster:
        return LinearForecaster(from_blocks(matrix.T, len(offset)), Observer(filters, offset))

    arrays = node["linear"], node.pop("filters"), node.pop("offset")
    return node | {"linear": described(_for_each_member(convert, node["linear"].shape[:-2], *arrays))}


def _model(node: Node) -> Node:
    """It held its step alone, and any inputs' terms apart from that."""
    step, terms = node.pop("step"), node["inputs"]
    batch, filters = step.shape[:-2], built(node["filters"])
    if terms is None:
        arrays = step, filters.samples, node["active"], last_sample(filters)
        return node | {"system": described(_for_each_member(_autonomous_system, batch, *arrays))}
    if "filters" not in terms:
        arrays = step, terms["taps"], terms["constant"], terms["readout"], filters.weights, node["active"]
        terms = _for_each_member(_terms_of_format_4, batch, *arrays)
        terms["scaling"] = described(terms["scaling"])
    arrays = step, *(terms[name] for name in ("taps", "constant", "readout", "filters", "offset"))
    linear = _for_each_member(_from_taps, batch, *arrays)
    if terms["taps"].shape[-3] > 1:
        node["closure"] = described(linear)
        linear = _for_each_member(_of_least_order, batch, linear.system, step, filters.samples)
    inputs = {"scaling": terms["scaling"], "observer": described(linear.observer), "dead_samples": []}
    return node | {"system": described(linear.system), "inputs": {"kind": "inputs"} | inputs}


def _autonomous_system(step: Any, samples: Any, active: Any, newest: Any) -> StateSpace:
    return without_inputs(
        step, np.where(active, samples[min(newest, len(samples) - 1)], 0).astype(step.dtype)
    )


def _terms_of_format_4(step: Any, taps: Any, constant: Any, readout: Any, weights: Any, active: Any) -> Node:
    """Before that, the state was a window's coordinates and its inputs, and was read after each step."""
    (delays, _, rank), count = weights.shape, taps.shape[1]
    past = np.eye(delays * count, dtype=taps.dtype).reshape(delays, count, -1)
    of_outputs = np.pad(np.where(active, weights, 0).conj(), ((0, 0), (0, 0), (0, past.shape[2])))
    filters = np.concatenate([of_outputs, np.pad(past, ((0, 0), (0, 0), (rank, 0)))], 1)
    taps, constant = (
        np.concatenate([part[..., :rank], part[..., rank:] + part[..., :rank] @ readout.T], -1)
        for part in (taps, constant)
    )
    ones = np.ones(count, step.real.dtype)
    return {
        "taps": taps,
        "constant": constant,
        "readout": readout @ step,
        "filters": filters,
        "offset": 0 * filters[0, 0],
        "scaling": Scaling(np.ones((), ones.dtype), 0 * ones, 0 * ones, ones, Preprocess()),
    }


def _from_taps(
    step: Any, taps: Any, constant: Any, readout: Any, filters: Any, offset: Any
) -> LinearForecaster:
    """The taps are the effects of the latest inputs, oldest first, on the state and then on the sample."""
    rank, effects = len(step), taps.reshape(-1, taps.shape[2]).T
    A, B, C, D = with_past_inputs(StateSpace(step, effects[:rank], readout, effects[rank:]), taps.shape[1])
    B = np.column_stack([B, np.pad(constant[:rank], (0, len(A) - rank))])
    return LinearForecaster(
        StateSpace(A, B, C, np.column_stack([D, constant[rank:]])), Observer(filters, offset)
    )


def _of_least_order(system: StateSpace, step: Any, samples: Any) -> LinearForecaster:
    """Many taps need more states than the rank, so they become the closure. B is fitted to their response."""
    lags, delays = 4 * len(samples), len(samples)
    impulse = observability(system, lags) @ system.B
    observed = observability(without_inputs(step, samples[0]), lags)
    drive = pseudo_inverse(observed.reshape(-1, len(step))) @ impulse.reshape(-1, system.B.shape[1])
    least = StateSpace(step, drive, samples[0], system.D)
    return LinearForecaster(
        least, Observer.of_rows(*WindowResponse.of(least, delays).least_squares_rows(), delays)
    )


_RESTRUCTURED = {"model": _model, "linear forecaster": _linear_forecaster, "nonlinear step": _nonlinear_step}


def finished(model: Model) -> Model:
    return with_recipe(model, model.recipe or implied_recipe(model))


def implied_recipe(model: Model) -> Recipe:
    """As much as a file of format 1 or 2 says of how its model was made."""
    name, closure = model.origin.basis, model.closure
    if model.known_inputs is not None:
        return WithInputs()
    if isinstance(model.basis, MixedFilters):
        return SELECTED
    if name == "Identified":
        nearest = Refinement() if isinstance(model.rule, Refined) else Settings(CanonicalVariates())
        return _missing("the breaks, the weights and the noise's filter that the search chose", nearest)
    if isinstance(model.rule, Refined):
        return Refinement()
    bases = {"HankelSVD": HankelSVD(), "CanonicalVariates": CanonicalVariates(), "Borrowed": None}
    sampled = isinstance(model.basis, SampledFilters)
    steady = not (np.asarray(model.status) & Status.NO_STEADY_MODE.value).any()
    settings = Settings(bases.get(name) if sampled else None, steady=steady)
    if sampled and name not in bases:
        return _missing(f"the basis {name}", settings)
    if isinstance(closure, LinearClosure):
        return dataclasses.replace(settings, closure=LinearClosure(closure.orders, closure.differenced))
    return settings if closure is None else _missing("the settings of its closure", settings)


def _missing(what: str, nearest: Recipe) -> Recipe:
    return Unavailable(
        f"its file is of an older format, which lacks {what}. Fit it again, and save that.", nearest
    )
