"""The choices behind a model, which it keeps so that it can be estimated again on other samples."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, ClassVar, Literal, TypeVar

import equinox as eqx
import jax

from .._data.record import Record
from .origin import Origin

M = TypeVar("M", bound=Any)
Faults = Literal["none", "spikes", "all"]
"""All of them are spikes, clipping and dropouts."""


class Recipe(eqx.Module):
    """What a model's own sizes, estimator and preprocessing do not say about how it was made."""

    needs_windows: ClassVar[bool] = True
    """Whether a trajectory that is shorter than a window adds nothing."""

    @abc.abstractmethod
    def refit(self, like: Any, record: Record, dt: Any, origin: Origin, inputs: Any) -> Any:
        """The model of that record. Its shapes are those of `like`, whatever the samples."""

    def for_spectrum(self) -> Recipe:
        """One that gives the same eigenvalues and fits no closure."""
        return self

    @property
    def screening_of_histories(self) -> Faults:
        """What is left out of a history, as it was or would have been left out of the record."""
        return "none"


class Unavailable(Recipe):
    reason: str = eqx.field(static=True)
    nearest: Recipe | None = None
    """One whose eigenvalues scatter alike, which is enough for a bootstrap."""

    def refit(self, like: Any, record: Record, dt: Any, origin: Origin, inputs: Any) -> Any:
        raise ValueError(f"This model cannot be refitted: {self.reason}")

    def for_spectrum(self) -> Recipe:
        return self.nearest or self


SELECTED = Unavailable("it came from select. Refit the whole model, and select from the result.")


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def with_recipe(model: M, recipe: Recipe) -> M:
    """Leaves that are not arrays become static, so that the model can still leave a plain `jit`."""
    frozen = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Static(leaf), recipe)
    return dataclasses.replace(model, recipe=frozen)


def recipe_of(model: Any) -> Recipe:
    def is_static(node: Any) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda leaf: leaf.value if is_static(leaf) else leaf, model.recipe, is_leaf=is_static)


def for_spectrum_alone(model: M) -> M:
    """The model, set to refit its eigenvalues and no closure."""
    return with_recipe(model, recipe_of(model).for_spectrum())
