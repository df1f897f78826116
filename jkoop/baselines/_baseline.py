from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._data.record import Record
from .._forecast.system import free_response, without_inputs
from .._model.attributes import SpectralAttributes
from .._numerics.compilation import compiled
from .._numerics.control import vmap
from .._numerics.namespace import xp
from .._numerics.tracing import concrete
from .._reporting.limits import whole_number


class Baseline(SpectralAttributes):
    """A baseline's result, with the spectrum and forecast members of `Model`.

    Attributes:
        eigenvalues: Continuous-time, strongest first.
        modes: In the data's units.
        amplitudes: Each mode's RMS over the record.
        residuals: As in `Model`.
        singular_values: Of the data matrix.
        step: The reduced one-sample map.
    """

    dt: Float[Array, ""]
    eigenvalues: Complex[Array, " rank"]
    modes: Complex[Array, "rank channels"]
    amplitudes: Float[Array, " rank"]
    residuals: Float[Array, " rank"]
    singular_values: Float[Array, " rank"]
    step: Inexact[Array, "rank rank"]
    encoder: Inexact[Array, "rank rows"]
    decoder: Inexact[Array, "channels rank"]
    """From the state of a window to the sample after it."""
    delays: int = eqx.field(static=True)
    observables: Callable[[Array], Array] | None

    @property
    def rank(self) -> int:
        return self.step.shape[-1]

    def forecast(self, history: Any, steps: int) -> Any:
        """The next `steps` samples after `history`, in its layout."""
        record, steps = Record.of(history), whole_number(steps, "steps", least=0)
        if record.channels != len(self.decoder) or min(record.lengths) < self.delays:
            raise ValueError(
                f"The history must have at least {self.delays} samples of {len(self.decoder)} channels, "
                "time first."
            )
        windows = [part.values[-self.delays :] for part in record.trajectories]
        if any(seen is not None and not np.isfinite(seen).all() for seen in map(concrete, windows)):
            raise ValueError(
                "The history's last window has missing or infinite samples. Forecast from an earlier point."
            )
        parts = zip(record.trajectories, windows, strict=True)
        return record.collect(
            [part.at(_forecast(self, window, steps), len(part.values)) for part, window in parts]
        )


def lifted(observables: Callable[[Array], Array] | None, values: Inexact[Array, "time channels"]) -> Array:
    return values if observables is None else vmap(lambda x: xp.ravel(xp.asarray(observables(x))))(values)


@compiled
def _forecast(baseline: Baseline, window: Array, steps: int) -> Array:
    state = baseline.encoder @ lifted(baseline.observables, window).ravel()
    return free_response(without_inputs(baseline.step, baseline.decoder), state[None], max(steps, 1))[
        0, :steps
    ]
