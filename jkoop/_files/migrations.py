"""Older model files, brought up to the present format."""

import dataclasses
from typing import Any

import numpy as np

from .._analysis.refine import Refinement
from .._data.scaling import Preprocess, Scaling
from .._estimate.inputs.plan import WithInputs
from .._estimate.subspace import Settings
from .._forecast.linear import LinearClosure
from .._model.fields import InputTerms
from .._model.model import Model
from .._model.plan import SELECTED, Recipe, Unavailable
from .._numerics.control import vmap
from .._numerics.dispatch import numpy_or_eager
from .._numerics.namespace import xp
from .._reporting.status import Status
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.estimators.automatic import AutoEstimator
from .._subspace.estimators.formulas import Refined, Shift
from .._subspace.filters.mixed import MixedFilters
from .._subspace.filters.sampled import SampledFilters
from .._subspace.spectrum import is_exact


def _with_fields(node: Any, added: dict[str, dict[str, Any]]) -> Any:
    """A file's tree, with more fields in each object of the classes that are named."""
    if isinstance(node, list):
        return [_with_fields(item, added) for item in node]
    if not isinstance(node, dict) or "class" not in node:
        return node
    fields = {name: _with_fields(item, added) for name, item in node["fields"].items()}
    return node | {"fields": fields | added.get(node["class"], {})}


def from_format_1(node: Any) -> Any:
    """Format 2 has instruments, a verdict on each mode, closures, and more about the record."""
    added: dict[str, dict[str, Any]] = {
        "Moments": {"lagged": None},
        "Spectrum": {"trusted": None},
        "Origin": {"basis": "HankelSVD", "index": [], "shape": None, "absent": None, "padded": False},
        "Model": {"closure": None},
    }
    return _with_fields(node, added)


@numpy_or_eager
def judged_without_record(model: Model) -> Model:
    """Only the modes that are exact can be trusted. Borrowed filters show in their default estimator."""
    spectrum, origin = model.spectrum, model.origin
    trusted = (
        is_exact(spectrum.residuals, model.moments) & spectrum.mode_mask & ~spectrum.defective[..., None]
    )
    if model.rule == AutoEstimator(Shift()):
        origin = dataclasses.replace(origin, basis="Borrowed")
    return dataclasses.replace(model, spectrum=dataclasses.replace(spectrum, trusted=trusted), origin=origin)


def from_format_2(node: Any) -> Any:
    """Format 3 has a recipe."""
    return _with_fields(node, {"Model": {"recipe": None}})


def from_format_3(node: Any) -> Any:
    """Format 4 has closures with inputs or a stride, and filters for the state of a model with inputs."""
    svd = {"class": "HankelSVD", "fields": {"solver": {"class": "AutoSolver", "fields": {}}}}
    added: dict[str, dict[str, Any]] = {
        "KernelClosure": {"stride": None, "inputs": 0},
        "NeuralClosure": {"inputs": 0},
        "WithInputs": {"basis": svd, "closure": None},
        "InputTerms": {"filters": None, "offset": None, "scaling": None},
    }
    return _with_fields(node, added)


def from_format_4(node: Any) -> Any:
    """Format 5 has a noise's model and dead times for inputs, and kernels that keep to the record's range."""
    added: dict[str, dict[str, Any]] = {
        "KernelMember": {"confined": False},
        "InputTerms": {"noise": None, "dead_samples": []},
    }
    return _with_fields(node, added)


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
