"""Model files: a zip of `model.json` and the arrays that it names. `schema.py` has what is in them."""

from __future__ import annotations

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._analysis.family.family import Family
from .._estimate.stream import Stream
from .._estimate.subspace import SubspacePlan
from .._learn.run import Run
from .._model.model import Model
from .._model.observable import Observable
from .._model.plan import NoPlan, Plan, plan_of, with_plan
from .._model.updated import settled, up_to_date
from .._numerics.tracing import refuse_tracers
from .._reporting.diagnostics import public, warn
from .._reporting.limits import TooLargeError, require_memory
from .._subspace.bases.bank import FilterBank
from ..baselines import Baseline
from .atomic import replacing
from .binary import read_array
from .migrations import upgraded
from .schema import FORMAT, built, described

Saved = Model | Run | Stream | FilterBank | Family | Baseline | Observable

_MAGIC = "jkoop model"
# How a damaged or foreign file shows itself, from the zip to the classes' own checks.
_UNSOUND = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_MISSHAPEN = (AttributeError, LookupError, TypeError, ValueError)


def save(path: str | os.PathLike[str], model: Saved) -> None:
    """Write a model to one file, which holds no pickle.

    An existing file is replaced whole or not at all.

    Args:
        path: Where to write. By custom it ends in `.jkoop`.
        model: A `Model`, a `Run`, a `Stream`, a `FilterBank`, a `Family`, a baseline or a trained
            `Observable`.

    Raises:
        TypeError: If it holds code of your own, such as a basis function or a network.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        jkoop.save("tone.jkoop", model)
        ```
    """
    if not isinstance(model, Saved):
        raise TypeError(
            f"save(path, model) takes a model, not a {type(model).__name__}. Of a sweep, pass grid.best()."
        )
    refuse_tracers(model, "save")
    model = _on_models(lambda one: dataclasses.replace(up_to_date(one), plan=_without_code(one)), model)
    arrays: dict[int, tuple[str, Any]] = {}
    manifest = {"type": _MAGIC, "format": FORMAT, "model": _with_array_names(described(model), "", arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", json.dumps(manifest, indent=1))
        for name, array in arrays.values():
            buffer = io.BytesIO()
            np.save(buffer, np.asarray(array), allow_pickle=False)
            archive.writestr(f"{name}.npy", buffer.getvalue())


def _on_models(function: Callable[[Model], Model], saved: Saved) -> Saved:
    if isinstance(saved, Run):
        return dataclasses.replace(saved, model=function(saved.model), svd_model=function(saved.svd_model))
    return function(saved) if isinstance(saved, Model) else saved


def _without_code(model: Model) -> Plan:
    """A solver or a basis of the user's own leaves only numbers in the model, so that can still be saved."""
    try:
        described(plan := plan_of(model))
    except TypeError:
        reason = "it was made by your own code, which a file does not hold. Fit it again."
        return NoPlan(reason, SubspacePlan.holding(model, model.rule))
    return plan


def _with_array_names(node: Any, path: str, arrays: dict[int, tuple[str, Any]]) -> Any:
    """Each array is named for its first place in the tree, and added to `arrays` once."""
    if eqx.is_array(node):
        return {"array": arrays.setdefault(id(node), (path.rstrip("/"), node))[0]}
    if isinstance(node, list):
        return [_with_array_names(item, f"{path}{place}/", arrays) for place, item in enumerate(node)]
    if isinstance(node, dict):
        return {name: _with_array_names(item, f"{path}{name}/", arrays) for name, item in node.items()}
    return node


@public
def load(path: str | os.PathLike[str]) -> Saved:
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
                if manifest["format"] <= FORMAT:
                    tree = _with_arrays(manifest["model"], archive, path)
                    return _checked(upgraded(tree, manifest["format"]))
        except TooLargeError:
            raise
        except _UNSOUND + _MISSHAPEN as error:
            raise ValueError(
                f"{path.name} is not a jkoop model, or is truncated or damaged ({error}). Copy it again, or "
                "for a data file use jkoop.read."
            ) from error
    raise ValueError(
        f"{path.name} has format {manifest['format']}, newer than this jkoop's {FORMAT}. Upgrade jkoop."
    )


def _with_arrays(node: Any, archive: zipfile.ZipFile, path: Path) -> Any:
    if isinstance(node, list):
        return [_with_arrays(item, archive, path) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return read_array(io.BytesIO(archive.read(f"{node['array']}.npy")), path)
    return {name: _with_arrays(item, archive, path) for name, item in node.items()}


def _checked(tree: dict[str, Any]) -> Saved:
    result = built(jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree))
    result = _on_models(lambda one: settled(with_plan(one, one.plan)), result)
    if isinstance(result, Run):
        _check_fitted(result.model, tree["model"])
    elif not isinstance(result, Observable | FilterBank | Stream):
        _check_fitted(result, tree)
    return result


def _check_fitted(result: Model | Family | Baseline, tree: dict[str, Any]) -> None:
    if result.dt.dtype != tree.get("filters", tree)["dt"].dtype:
        warn(
            "The model is float64, and loses precision unless "
            'jax.config.update("jax_enable_x64", True) comes first.'
        )
    wanted = (
        (len(result.values), len(result.curve_of)) if isinstance(result, Family) else result.step.shape[:-1]
    )
    if result.eigenvalues.shape != wanted:
        raise ValueError("its arrays do not match")
