"""Files of formats 1 to 4, converted to the present schema. Nothing else knows of them.

Those formats named classes: each object was {"class": name, "fields": {...}}.
"""

import dataclasses
from typing import Any

import numpy as np

from .._analysis.refine import Refinement
from .._data.scaling import Preprocess, Scaling
from .._estimate.inputs.plan import WithInputs
from .._estimate.subspace import Settings
from .._forecast.burg import LinearClosure
from .._model.fields import InputTerms
from .._model.model import Model
from .._model.plan import SELECTED, Recipe, Unavailable, with_recipe
from .._numerics.control import vmap
from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
from .._reporting.status import Status
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.formulas import Refined
from .._subspace.filters.mixed import MixedFilters
from .._subspace.filters.sampled import SampledFilters
from .._subspace.spectrum import is_exact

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
    "Unclosed": "unclosed forecaster",
    "StateSpaceStep": "step forecaster",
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
    "model": {"closure": None, "plan": None},
    "moments": {"lagged": None},
    "spectrum": {"trusted": None},
    "origin": {"basis": "HankelSVD", "index": [], "shape": None, "absent": None, "padded": False},
    "inputs": {"filters": None, "offset": None, "scaling": None, "noise": None, "dead_samples": []},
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
    tree = _renamed(tree)
    if tree["kind"] == "model" and format_ == 1:
        _judge_without_record(tree)
    return tree


def _renamed(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_renamed, node))
    if not isinstance(node, dict):
        return node
    kind = _KINDS[node["class"]]
    fields = {_RENAMED.get(kind, {}).get(name, name): _renamed(item) for name, item in node["fields"].items()}
    return {"kind": kind} | _ADDED.get(kind, {}) | fields


def _judge_without_record(model: Node) -> None:
    """Only the modes that are exact can be trusted. Borrowed filters show in their default estimator."""
    spectrum = model["spectrum"]
    exact = is_exact(spectrum["residuals"], model["moments"]["counts"])
    spectrum["trusted"] = exact & spectrum["used"] & ~spectrum["defective"][..., None]
    if model["estimator"] == {"kind": "automatic estimator", "fallback": {"kind": "shift estimator"}}:
        model["origin"]["basis"] = "Borrowed"


def finished(model: Model) -> Model:
    model = with_state_filters(model) if model.input_terms and model.input_terms.filters is None else model
    return with_recipe(model, model.recipe or implied_recipe(model))


@numpy_or_eager
def with_state_filters(model: Model) -> Model:
    """Before format 4 the state was the window's coordinates and its inputs, and was read after each step."""
    if model.batch_shape:
        return vmap(with_state_filters)(model)
    terms, rank, count = model.input_terms, model.rank, model._input_count
    assert terms is not None
    weights = xp.where(model.active, model.basis.weights, 0).conj()
    past = xp.eye(model.delays * count, dtype=terms.taps.dtype).reshape(model.delays, count, -1)
    parts = ((weights, (0, past.shape[2])), (past, (rank, 0)))
    filters = xp.concatenate([xp.pad(part, ((0, 0), (0, 0), states)) for part, states in parts], 1)
    taps, constant = (
        xp.concatenate([part[..., :rank], part[..., rank:] + part[..., :rank] @ terms.readout.T], -1)
        for part in (terms.taps, terms.constant)
    )
    ones = xp.ones(count, model.dt.dtype)
    scaling = Scaling(ones[0], 0 * ones, 0 * ones, ones, Preprocess())
    terms = InputTerms(taps, constant, terms.readout @ model.step, filters, 0 * filters[0, 0], scaling)
    return dataclasses.replace(model, input_terms=terms)


def implied_recipe(model: Model) -> Recipe:
    """As much as a file of format 1 or 2 says of how its model was made."""
    name, closure = model.origin.basis, model.closure
    if model.input_terms is not None:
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
