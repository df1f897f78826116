"""What `LinearClosure` becomes on a record with inputs."""

import equinox as eqx
from jaxtyping import Array, Float

from .._numerics.linalg import pseudo_inverse
from .._numerics.namespace import xp
from .forecaster import Forecaster, Histories, Inputs, Samples
from .windows import Windows, no_bounds, shifted, split_inputs

_EXAMPLES_A_WEIGHT = 4


class Arx(Forecaster):
    """The regression of the next sample on a window of outputs and inputs, and on the present inputs."""

    weights: Float[Array, "rows_and_one channels"]
    inputs: int = eqx.field(static=True)

    @staticmethod
    def of(
        values: Float[Array, "time channels"], order: int, longest: int, inputs: int, differenced: bool
    ) -> "Arx":
        width = values.shape[1]
        order = max(1, min(order, len(values) // (_EXAMPLES_A_WEIGHT * width), longest // 2)) + differenced
        windows, dtype = Windows.of(values, order), values.dtype
        rows = xp.column_stack([windows.rows(inputs), windows.whole.astype(dtype)])
        targets, size = split_inputs(windows.future[:, 0], inputs)[0], rows.shape[1]
        regressors, last = xp.eye(size, dtype=dtype), xp.zeros((size, width - inputs), dtype)
        if (
            differenced
        ):  # the outputs' steps are regressed on their earlier steps, and on the inputs themselves
            outputs = (xp.arange(size) % width < width - inputs) & (xp.arange(size) < order * width)
            regressors = (regressors - outputs * xp.eye(size, k=width, dtype=dtype))[:, width - inputs :]
            last = xp.eye(size, width - inputs, -(order - 1) * width, dtype)
        weights = regressors @ (pseudo_inverse(rows @ regressors) @ (targets - rows @ last))
        return Arx(weights + last, inputs)

    @property
    def memory(self) -> int:
        return (self.weights.shape[-2] - 1) // (self.weights.shape[-1] + self.inputs)

    def start(self, histories: Histories) -> Histories:
        return histories[:, -self.memory :]

    def advance(self, state: Histories, inputs: Inputs) -> tuple[Histories, Samples]:
        unbounded = no_bounds(self.weights)
        windows, samples = shifted(
            lambda rows: rows @ self.weights[:-1] + self.weights[-1], state, unbounded, inputs
        )
        return windows, samples[:, 0]

    def describe(self) -> str:
        return f"LinearClosure, as an ARX model of order {self.memory}"
