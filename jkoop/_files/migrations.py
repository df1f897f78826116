"""Files of formats 1 to 4, converted to the present schema. Nothing else knows of them.

Those formats named classes: each object was {"class": name, "fields": {...}}.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._data.scaling import Preprocess, Scaling
from .._forecast.system import (
    LinearForecaster,
    Observer,
    StateSpace,
    WindowResponse,
    from_blocks,
    observability,
    without_inputs,
)
from .._model.state_space import with_past_inputs
from .._numerics.control import vmap
from .._numerics.linalg import pseudo_inverse
from .._numerics.namespace import using_numpy, xp
from .._reporting.status import Status
from .._subspace.filters.filters import last_sample
from .._subspace.spectrum import ModeErrors, is_exact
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
    "Settings": "settings recipe",
    "WithInputs": "input recipe",
    "Modes": "modes",
    "Refinement": "refinement recipe",
    "Forecasting": "average recipe",
    "ScreenedForecasting": "screened average recipe",
    "Unavailable": "no plan",
    "LinearMember": "window member",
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
_BORROWED_ESTIMATOR = {"kind": "automatic estimator", "fallback": {"kind": "shift estimator"}}
_ADDED: dict[str, Node] = {
    "model": {"closure": None, "plan": None, "noise": None},
    "moments": {"lagged": None},
    "spectrum": {"trusted": None},
    "origin": {"basis": "HankelSVD", "index": [], "shape": None, "absent": None, "padded": False},
    "kernel forecaster": {"stride": None, "inputs": 0},
    "neural forecaster": {"inputs": 0},
    "state-space forecaster": {"validation": 0.2},
    "input recipe": {"basis": _SVD, "closure": None},
    "prior": {"ties": None},
    "kernel member": {"confined": False},
    "window member": {"closure": None},
}
"""What stands for the fields that came later."""


def upgraded(tree: Node, format_: int) -> Node:
    """A file's tree, whose arrays have been read, in the present schema."""
    if format_ > 4:
        return tree
    with using_numpy():
        tree = _converted(tree)
    if "origin" in tree:
        basis = tree["origin"].pop("basis")
    if tree["kind"] == "model":
        # Format 1 did not name the basis, but borrowed filters show in their default estimator.
        borrowed = format_ == 1 and tree["estimator"] == _BORROWED_ESTIMATOR
        tree["plan"] = _plan(tree["plan"] or _implied_recipe(tree, "Borrowed" if borrowed else basis), tree)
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
    if (spectrum := node["spectrum"])["trusted"] is None:  # with no record, only exact modes can be trusted
        exact = is_exact(spectrum["residuals"], node["moments"]["counts"])
        spectrum["trusted"] = exact & spectrum["used"] & ~spectrum["defective"][..., None]
    spectrum["errors"] = described(ModeErrors.unknown(spectrum["rates"]))
    batch, filters = step.shape[:-2], built(node["filters"])
    if terms is None:
        arrays: tuple[Any, ...] = step, filters.samples, node["active"], last_sample(filters)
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
    inputs = {
        "scaling": terms["scaling"],
        "observer": described(linear.observer),
        "dead_samples": [],
        "whole": None,
    }
    return node | {"system": described(linear.system), "inputs": {"kind": "inputs"} | inputs}


def _autonomous_system(step: Any, samples: Any, active: Any, newest: Any) -> StateSpace:
    return without_inputs(
        step, xp.where(active, samples[min(newest, len(samples) - 1)], 0).astype(step.dtype)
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
    B = xp.column_stack([B, np.pad(constant[:rank], (0, len(A) - rank))])
    return LinearForecaster(
        StateSpace(A, B, C, xp.column_stack([D, constant[rank:]])), Observer(filters, offset)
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


def _mode_member(node: Node) -> Node:
    return {"kind": "mode member", "plan": node | {"kind": "mode plan"}}


def _curves(node: Node) -> Node:
    """Each was interpolated alone, and the members' standard errors were not kept."""
    return node | {
        "knots": node["spanned"],
        "standard_errors": np.full_like(node["errors"].real, np.inf),
        "partners": np.arange(node["spanned"].shape[1], dtype=np.int32),
        "splits": np.zeros_like(node["rates"]),
    }


_RESTRUCTURED = {
    "curves": _curves,
    "model": _model,
    "linear forecaster": _linear_forecaster,
    "nonlinear step": _nonlinear_step,
    "mode member": _mode_member,
}


def _plan(recipe: Node, model: Node) -> Node:
    """A recipe left its sizes, its estimator and its preprocessing to the model, and had no inner one."""
    delays, rank = built(model["filters"]).samples.shape[-3], model["active"].shape[-1]
    sizes = {
        "delays": delays,
        "rank": rank,
        "estimator": model["estimator"],
        "preprocess": model["scaling"]["preprocess"],
    }
    match recipe["kind"]:
        case "settings recipe":
            plan = {"kind": "subspace plan", **sizes, "tau": None, "steady": recipe["steady"]}
            plan["basis"] = recipe["basis"] or {"kind": "borrowed basis", "filters": model["filters"]}
            plan["scaling"] = model["scaling"] if recipe["trained"] else None
            if recipe["trained"] and model["closure"] and not recipe["closure"]:
                return {"kind": "closed plan", "inner": plan, "closure": model["closure"], "trained": True}
            return _closed(plan, recipe["closure"])
        case "input recipe":
            plan = {"kind": "input plan", **sizes, "basis": recipe["basis"], "dead_samples": []}
            return _closed(plan, recipe["closure"])
        case "modes":
            return {"kind": "mode plan", "modes": recipe, "delays": delays, "estimator": model["estimator"]}
        case "refinement recipe":
            return recipe | {"kind": "refinement plan", "inner": _plan(_settings(None), model)}
        case "average recipe" | "screened average recipe":
            plan = recipe | {"kind": "average plan", "screened": recipe["kind"] != "average recipe"}
            plan["inner"] = _plan(plan.pop("linear"), model)
            return plan
        case "no plan" if model["filters"]["kind"] == "mixed filters":
            return _missing("the model that it was selected from", None)
        case "no plan":
            return recipe | {"nearest": recipe["nearest"] and _plan(recipe["nearest"], model)}
    raise ValueError("it has no recipe")


def _closed(plan: Node, closure: Node | None) -> Node:
    return {"kind": "closed plan", "inner": plan, "closure": closure, "trained": False} if closure else plan


def _settings(basis: Node | None, **others: Any) -> Node:
    return {
        "kind": "settings recipe",
        "basis": basis,
        "closure": None,
        "trained": False,
        "steady": True,
    } | others


def _implied_recipe(model: Node, basis: str) -> Node:
    """As much as a file of format 1 or 2 says of how its model was made."""
    closure, canonical = model["closure"], {"kind": "canonical basis"}
    refined = model["estimator"]["kind"] == "exponential estimator"
    refinement = {"kind": "refinement recipe", "max_steps": 100}
    if model["inputs"] is not None:
        return {"kind": "input recipe", "basis": _SVD, "closure": None}
    if model["filters"]["kind"] == "mixed filters":
        return {"kind": "no plan"}
    if basis == "Identified":
        lacking = "the breaks, the weights and the noise's filter that the search chose"
        return _missing(lacking, refinement if refined else _settings(canonical))
    if refined:
        return refinement
    bases: Node = {"HankelSVD": _SVD, "CanonicalVariates": canonical, "Borrowed": None}
    sampled = model["filters"]["kind"] == "sampled filters"
    steady = not (model["status"] & Status.NO_STEADY_MODE.value).any()
    settings = _settings(bases.get(basis) if sampled else None, steady=steady)
    if sampled and basis not in bases:
        return _missing(f"the basis {basis}", settings)
    if closure is not None and closure["kind"] == "burg forecaster":
        return settings | {"closure": closure | {"reflections": None, "mean": None}}
    return settings if closure is None else _missing("the settings of its closure", settings)


def _missing(what: str, nearest: Node | None) -> Node:
    reason = f"its file is of an older format, which lacks {what}. Fit it again, and save that."
    return {"kind": "no plan", "reason": reason, "nearest": nearest}
