"""The interface of all that forecasts: a model's own linear system, and the closures that can replace it."""

import abc
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Inexact

from .._numerics.control import scan
from .._numerics.namespace import xp

Analysis = Inexact[Array, "delays channels rank"]
"""A window's coordinates are its inner products with these. Columns of zeros are ignored."""
Histories = Inexact[Array, "origins time channels"]
"""A model's known inputs, if it has any, are the last channels of its histories and its windows."""
Forecasts = Inexact[Array, "origins steps channels"]
Samples = Inexact[Array, "origins channels"]
Inputs = Inexact[Array, "origins *steps inputs"] | None


class Forecaster(eqx.Module):
    """A state that `start` reads from a history, and that `advance` steps. It works in scaled units."""

    uses_coordinates: ClassVar[bool] = True

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> "Forecaster":
        """Fit to `values`, in which NaN marks gaps and joins, and no trajectory is over `longest`.

        The last `inputs` channels are known ahead. A closure that is built from its numbers stays as it is.
        """
        return self

    def work(self, channels: int) -> int:
        """About how many values it computes for each sample, which decides whether an accelerator pays."""
        return channels

    def check_traced(self, inputs: Any) -> None:
        """Refuse a transformation of the fit to these `inputs` that it cannot follow."""

    def for_horizon(self, horizon: int) -> Self:
        """With the settings that follow from the horizon that `fit` was given."""
        return self

    def converted(self, analysis: Any, values: Any, inputs: int = 0) -> Self:
        """With any code of the user's traced for these shapes and dtypes. Call it outside `jit`, first."""
        return self

    @property
    @abc.abstractmethod
    def memory(self) -> int:
        """How many samples of history it can use."""

    @property
    def least_history(self) -> int:
        return self.memory

    @abc.abstractmethod
    def start(self, histories: Histories) -> Any:
        """The state after each history, as a pytree."""

    @abc.abstractmethod
    def advance(self, state: Any, inputs: Inputs) -> tuple[Any, Samples]:
        """The next state, and the next sample under its own inputs."""

    def roll_out(self, state: Any, steps: int, inputs: Inputs = None) -> Forecasts:
        """From a state that `start` gave. Replace it only by a faster way to the same values."""
        ahead = None if inputs is None else inputs.swapaxes(0, 1)
        advance = functools.partial(type(self).advance, self)  # Equinox binds a method slowly
        return scan(advance, state, ahead, steps if inputs is None else None)[1].swapaxes(0, 1)

    def forecast(self, histories: Histories, steps: int, inputs: Inputs = None) -> Forecasts:
        """What follows each history. Complex filters forecast a real record by their real part."""
        values = self.roll_out(self.start(histories), steps, inputs)
        return values if xp.iscomplexobj(histories) else values.real

    @property
    def diverged(self) -> Any:
        """Whether it left the record's range in a simulation of held-out samples."""
        return False

    def single_trajectory(self) -> "Forecaster":
        """The part that is one dynamical system, where forecasts combine several."""
        return self

    def unbounded(self) -> "Forecaster":
        """The same step, without the clipping that keeps forecasts near the record's range."""
        return self

    def describe(self) -> str:
        return type(self).__name__


def as_real(values: Array) -> Array:
    """Complex channels as twice as many real ones."""
    return xp.concatenate([values.real, values.imag], -1) if xp.iscomplexobj(values) else values


def like(reals: Array, template: Array) -> Array:
    half = template.shape[-1]
    return reals[..., :half] + 1j * reals[..., half:] if xp.iscomplexobj(template) else reals
