"""The least-squares autoregression: each sample from the window before it, and from its own inputs."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from .._numerics.linalg import pseudo_inverse
from .._numerics.namespace import xp
from .forecaster import Forecaster, Histories, Inputs, Samples
from .windows import Windows, split_inputs

_EXAMPLES_A_WEIGHT = 4
"""With fewer, the weights' own error adds over a third to the error's variance."""

Examples = Inexact[Array, "examples lags_and_one channels_and_inputs"]
"""Windows, oldest first, each with the sample that it is to predict. Those that do not count are zero."""


class Autoregression(Forecaster):
    weights: Inexact[Array, "regressors channels"]
    """Of the flattened window, of the present inputs, and of a one."""
    inputs: int = eqx.field(static=True)

    @staticmethod
    def of(examples: Examples, ones: Array, inputs: int, differenced: bool = False) -> "Autoregression":
        """`ones` are the constant regressor. If `differenced`, the outputs' steps stand in for them."""
        (order, width), dtype = (examples.shape[1] - 1, examples.shape[2]), examples.dtype
        targets, present = split_inputs(examples[:, -1], inputs)
        rows = _regressors(examples[:, :-1], present, ones)
        if not differenced:
            return Autoregression(pseudo_inverse(rows) @ targets, inputs)
        size, places = rows.shape[1], xp.arange(rows.shape[1])
        outputs = (places % width < width - inputs) & (places < order * width)
        steps = (xp.eye(size, dtype=dtype) - outputs * xp.eye(size, k=width, dtype=dtype))[
            :, width - inputs :
        ]
        last = xp.eye(size, width - inputs, -(order - 1) * width, dtype)
        return Autoregression(last + steps @ (pseudo_inverse(rows @ steps) @ (targets - rows @ last)), inputs)

    @staticmethod
    def of_record(
        values: Float[Array, "time channels"], order: int, longest: int, inputs: int, differenced: bool
    ) -> "Autoregression":
        """Of that order, or the highest that the record has the examples for."""
        most = len(values) // (_EXAMPLES_A_WEIGHT * values.shape[1])
        windows = Windows.of(values, max(1, min(order, most, longest // 2)) + differenced)
        examples = xp.concatenate([windows.past, windows.future], 1)
        return Autoregression.of(examples, windows.whole, inputs, differenced)

    @property
    def memory(self) -> int:
        return (self.weights.shape[-2] - 1) // (self.weights.shape[-1] + self.inputs)

    @property
    def of_window(self) -> Inexact[Array, "lags channels_and_inputs channels"]:
        channels = self.weights.shape[1]
        return self.weights[: -1 - self.inputs].reshape(self.memory, channels + self.inputs, channels)

    def start(self, histories: Histories) -> Histories:
        return histories[:, -self.memory :]

    def advance(self, state: Histories, inputs: Inputs) -> tuple[Histories, Samples]:
        samples = _regressors(state, inputs, xp.ones(len(state), bool)) @ self.weights
        newest = samples if inputs is None else xp.hstack([samples, inputs])
        return xp.concatenate([state[:, 1:], newest[:, None].astype(state.dtype)], 1), samples

    def describe(self) -> str:
        return f"LinearClosure, as an ARX model of order {self.memory}"


def _regressors(windows: Histories, inputs: Inputs, ones: Array) -> Inexact[Array, "examples regressors"]:
    present = [] if inputs is None else [inputs]
    return xp.column_stack([windows.reshape(len(windows), -1), *present, ones.astype(windows.dtype)])
