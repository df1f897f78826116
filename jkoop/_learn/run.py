from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.aliases import RecordLike
from .._model.apply import matching_record
from .._model.model import Model
from .._model.observable import Observable
from .._numerics.tracing import HashedByIdentity, concrete
from .._reporting.text import cell, html_table, text_table
from .decoder import Decoder


class Run(HashedByIdentity):
    """The result of `learn`. Pass it back as `resume=` to go on, also after `save` and `load`.

    Attributes:
        model: The model whose filters scored best on the validation stretch.
        svd_model: The default model of the same record, window, rank and closure. With targets, both
            models' dynamics are a regression, and this one's filters are those of the training stretch.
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
    decoders: tuple[Decoder, Decoder] | None = None

    def predict(self, y: RecordLike) -> RecordLike:
        """The targets at each sample, from it and those before. It works under `jit`, `vmap` and `grad`.

        Before the start, the sensors are taken to be at their mean. A missing sample is predicted from its
        channel's past, and the result is NaN where a channel is missing for a whole window.

        Args:
            y: Any record with the run's channels and step, of any length.

        Returns:
            One target for each sample. If the targets had labels, so has this, with the times of `y`.

        Raises:
            ValueError: If the run had no targets, or the record has other channels or another step.

        Example:
            ```python
            k = np.arange(400)
            run = jkoop.learn(np.cos(0.3 * k), delays=10, rank=2, targets=np.sin(0.3 * k), steps=50)
            hidden = run.predict(np.cos(0.3 * k + 1))
            ```
        """
        return self._decoders()[0].predict(matching_record(self.model, y))

    def svd_predict(self, y: RecordLike) -> RecordLike:
        """`predict`, by the same decoder trained for as long on the SVD's fixed filters."""
        return self._decoders()[1].predict(matching_record(self.model, y))

    def _decoders(self) -> tuple[Decoder, Decoder]:
        if self.decoders is None:
            raise ValueError("This run has no targets. Pass targets= to learn, or use run.model.forecast.")
        return self.decoders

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
