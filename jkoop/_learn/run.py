from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.model import Model
from .._model.observable import Observable
from .._numerics.tracing import concrete
from .._reporting.text import cell, html_table, text_table


class Run(eqx.Module):
    """The result of `learn`. Pass it back as `resume=` to go on.

    Attributes:
        model: The model whose filters scored best on the validation stretch.
        svd_model: The default model of the same record, window, rank and closure.
        losses: The training loss before each step.
        validation_losses: The loss on the validation stretch before each step.
        diverged: Whether training blew up. `model` is then the best from before that.
        observable: The trained `Observable`, if one was given. Both models are then of the lifted record.
    """

    model: Model
    svd_model: Model
    losses: Float[Array, " steps"]
    validation_losses: Float[Array, " steps"]
    diverged: Bool[Array, ""]
    state: Any
    observable: Observable | None = None

    def __repr__(self) -> str:
        return text_table(*self._describe())

    def _repr_html_(self) -> str:
        return html_table(*self._describe())

    def _describe(self) -> tuple[list[str], list[list[str]]]:
        heading = f"Run: {self.losses.shape[-1]} steps, rank {self.model.rank}, {self.model.delays} delays"
        training, validation = concrete(self.losses), concrete(self.validation_losses)
        if training is None or validation is None or training.ndim > 1:
            return [f"{heading} (traced, or a batch)"], []
        steps = {
            "first": 0,
            "best": int(np.nan_to_num(validation, nan=np.inf).argmin()),
            "last": len(training) - 1,
        }
        rows = [
            [name, str(i), cell(float(training[i])), cell(float(validation[i]))] for name, i in steps.items()
        ]
        return [heading + ", diverged" * bool(self.diverged)], [
            ["", "step", "training loss", "validation loss"],
            *rows,
        ]
