"""Model files: a zip of `model.json`, which describes a tree of known classes, and its arrays as `.npy`.

The names below and those classes' field names are the format. Before changing either, raise FORMAT and
convert older trees in `load`.
"""

from __future__ import annotations

import dataclasses
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._analysis.family.family import Family
from .._analysis.family.fields import Curves
from .._analysis.refine import Refinement
from .._data.scaling import Preprocess, Scaling
from .._estimate.averaged import (
    ClosureMember,
    Forecasting,
    KernelMember,
    LinearMember,
    LinesMember,
    ModesMember,
    ScreenedForecasting,
)
from .._estimate.inputs.plan import WithInputs
from .._estimate.modes.driven import DrivenChoices
from .._estimate.modes.lines import LineChoices
from .._estimate.modes.plan import Modes
from .._estimate.modes.projection import Prior
from .._estimate.modes.screening import Screening
from .._estimate.modes.with_lines import WithLines
from .._estimate.subspace import Settings
from .._forecast.arx import Arx
from .._forecast.average import Average, InSpan, Unclosed
from .._forecast.kernel import KernelClosure, Regressors
from .._forecast.linear import LinearClosure
from .._forecast.neural import NeuralClosure, Perceptron
from .._forecast.smoothing import Smoothing
from .._forecast.state_space.closure import StateSpaceClosure
from .._forecast.state_space_step import StateSpaceStep
from .._model.fields import InputTerms, Intervals, Noise
from .._model.model import Model
from .._model.observable import Observable
from .._model.origin import Origin
from .._model.plan import Recipe, Unavailable, recipe_of, with_recipe
from .._model.updated import settled, up_to_date
from .._numerics.tracing import refuse_tracers
from .._reporting.diagnostics import public, warn
from .._reporting.limits import TooLargeError, require_memory
from .._subspace.bases.borrowed import Borrowed, Stretched
from .._subspace.bases.canonical_variates import CanonicalVariates
from .._subspace.bases.classical import Chebyshev, Fourier, Legendre
from .._subspace.bases.continuous import ContinuousFilters
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.bases.learnable import Network, Polynomials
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
from .._subspace.solvers.autocorrelation import Autocorrelation
from .._subspace.solvers.automatic import AutoSolver
from .._subspace.solvers.dense import Dense
from .._subspace.solvers.randomized import Randomized
from .._subspace.solvers.taylor import Taylor
from .._subspace.spectrum import Spectrum
from ..baselines import Baseline, Monomials
from .atomic import replacing
from .binary import read_array
from .migrations import (
    from_format_1,
    from_format_2,
    from_format_3,
    from_format_4,
    implied_recipe,
    judged_without_record,
    with_state_filters,
)

FORMAT = 5
_MAGIC = "jkoop model"
_PARTS = (Model, Origin, Spectrum, Moments, Scaling, Preprocess, InputTerms, Intervals, Baseline, Monomials)
_OF_INPUTS = (Noise, PredictionError)
_FILTERS = (SampledFilters, ContinuousFilters, MixedFilters)
_FAMILIES = (Legendre, Fourier, Chebyshev, Polynomials, Waves, Network, Stretched)
_ESTIMATORS = (AutoEstimator, Derivative, Shift, Regression, Antisymmetric, NonGrowing, Refined, Instrumental)
_CLOSURES = (LinearClosure, KernelClosure, Regressors, NeuralClosure, Perceptron, Average, InSpan, Unclosed)
_STEPS = (StateSpaceClosure, StateSpaceStep, Arx, Smoothing, WithLines)
_SOLVERS = (AutoSolver, Autocorrelation, Dense, Randomized, Taylor)
_BASES = (HankelSVD, CanonicalVariates, Borrowed)
_RECIPES = (Settings, WithInputs, Refinement, Unavailable, Modes, Forecasting, ScreenedForecasting)
_CHOICES = (Screening, LineChoices, DrivenChoices, Prior)
_MEMBERS = (LinearMember, ClosureMember, KernelMember, LinesMember, ModesMember)
# A field that was renamed keeps its first name in files.
_STORED_NAMES = {
    "mode_mask": "genuine",
    "_closure_error": "closure_error",
    "_antisymmetry_defect": "antisymmetry_defect",
}
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *_PARTS,
        *_OF_INPUTS,
        *_FILTERS,
        *_FAMILIES,
        *_ESTIMATORS,
        *_CLOSURES,
        *_STEPS,
        *_SOLVERS,
        *_BASES,
        *_RECIPES,
        *_CHOICES,
        *_MEMBERS,
        Observable,
        Family,
        Curves,
    )
}
# How a damaged or foreign file shows itself, from the zip to the classes' own checks.
_UNSOUND = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_MISSHAPEN = (AttributeError, LookupError, TypeError, ValueError)


def save(path: str | os.PathLike[str], model: Model | Baseline | Observable | Family) -> None:
    """Write a model to one file, which holds no pickle.

    An existing file is replaced whole or not at all.

    Args:
        path: Where to write. By custom it ends in `.jkoop`.
        model: A `Model`, a `Family`, a baseline or a trained `Observable`.

    Raises:
        TypeError: If it holds code of your own, such as a basis function or a network.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.save("tone.jkoop", model)
        ```
    """
    if not isinstance(model, Model | Baseline | Observable | Family):
        raise TypeError(
            f"save(path, model) takes a model, not a {type(model).__name__}. Pass run.model or grid.best()."
        )
    refuse_tracers(model, "save")
    if isinstance(model, Model):
        model = dataclasses.replace(up_to_date(model), recipe=_without_code(recipe_of(model)))
    arrays: list[np.ndarray] = []
    manifest = {"type": _MAGIC, "format": FORMAT, "model": _encode(model, arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", json.dumps(manifest))
        for number, array in enumerate(arrays):
            buffer = io.BytesIO()
            np.save(buffer, array, allow_pickle=False)
            archive.writestr(f"{number}.npy", buffer.getvalue())


def _without_code(recipe: Recipe) -> Recipe:
    """A solver or a basis of the user's own leaves only numbers in the model, so that can still be saved."""
    try:
        _encode(recipe, [])
    except TypeError:
        return Unavailable(
            "it was made by your own code, which a file does not hold. Fit it again.", Settings()
        )
    return recipe


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if eqx.is_array(value):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    name = type(value).__name__
    if not dataclasses.is_dataclass(value) or _CLASSES.get(name) is not type(value):
        raise TypeError(
            f"The model holds your own code ({name}), and a model file holds none. Use built-in choices, "
            "such as learn's Polynomials() or Network(), or keep the arrays with "
            "equinox.tree_serialise_leaves."
        )
    fields = {stored: _encode(getattr(value, field), arrays) for stored, field in _fields(value).items()}
    return {"class": name, "fields": fields}


def _fields(kind: Any) -> dict[str, str]:
    """Each field's name in a file, and its name in the class."""
    names = [field.name for field in dataclasses.fields(kind) if field.name != "_settled"]
    return {_STORED_NAMES.get(name, name): name for name in names}


@public
def load(path: str | os.PathLike[str]) -> Model | Baseline | Observable | Family:
    """Read what `save` wrote, in this release or any earlier one. It runs no code from the file.

    Args:
        path: The file.

    Returns:
        What was saved.

    Raises:
        ValueError: If the file is damaged, is not a model, or is from a newer release.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.save("tone.jkoop", model)
        print(jkoop.load("tone.jkoop"))
        ```
    """
    path = Path(path)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = 3 * sum(member.file_size for member in archive.infolist())
                require_memory(
                    size, f"The model that {path.name} declares", "Check that the file is sound.", host=True
                )
                manifest = json.loads(archive.read("model.json"))
                if manifest["type"] != _MAGIC:
                    raise ValueError("it is of another type")
                tree = manifest["model"] if manifest["format"] <= FORMAT else None
                tree = from_format_1(tree) if manifest["format"] == 1 else tree
                tree = from_format_2(tree) if manifest["format"] <= 2 else tree
                tree = from_format_3(tree) if manifest["format"] <= 3 else tree
                model = _decode(from_format_4(tree) if manifest["format"] <= 4 else tree, archive, path)
            if isinstance(model, Model):
                model = with_state_filters(model) if manifest["format"] <= 3 and model.input_terms else model
                model = judged_without_record(model) if manifest["format"] == 1 else model
                model = settled(with_recipe(model, model.recipe or implied_recipe(model)))
            if isinstance(model, Family) and model.eigenvalues.shape != (
                len(model.values),
                len(model.curve_of),
            ):
                raise ValueError("its arrays do not match")
            sound = model is None or isinstance(model, Observable | Family)
            if not sound and model.eigenvalues.shape[-1:] != model.step.shape[-1:]:
                raise ValueError("its arrays do not match")
        except TooLargeError:
            raise
        except _UNSOUND + _MISSHAPEN as error:
            raise ValueError(
                f"{path.name} is not a jkoop model, or is truncated or damaged ({error}). Copy it again, or "
                "for a data file use jkoop.read."
            ) from error
    if model is None:
        raise ValueError(
            f"{path.name} has format {manifest['format']}, newer than this jkoop's {FORMAT}. Upgrade jkoop."
        )
    return model


def _decode(node: Any, archive: zipfile.ZipFile, path: Path, name: str = "") -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive, path) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = read_array(io.BytesIO(archive.read(f"{node['array']}.npy")), path)
        if name in ("step", "durations") and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            warn(
                "The model is float64, and loses precision unless "
                'jax.config.update("jax_enable_x64", True) comes first.'
            )
        return jax.device_put(array)
    kind = _CLASSES[node["class"]]
    fields = _fields(kind)
    if set(node["fields"]) != set(fields):
        raise ValueError(f"its {kind.__name__} has other fields")
    values = {fields[name]: _decode(item, archive, path, name) for name, item in node["fields"].items()}
    if kind is not Family:
        return kind(**values)
    family = object.__new__(Family)  # its constructor takes the members, which it does not keep
    family.__dict__.update(values)
    return family
