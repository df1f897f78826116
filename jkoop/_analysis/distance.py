from __future__ import annotations

from jaxtyping import Array, Float

from .._model.apply import require_single
from .._model.model import Model
from .._model.updated import up_to_date
from .._numerics.dispatch import dispatched
from .._numerics.linalg import safe_divide, safe_sqrt, squared
from .._numerics.namespace import xp
from .._numerics.transport import transport_cost


def distance(model: Model, other: Model) -> Float[Array, ""]:
    """How far apart two spectra are: the earth mover's distance between their eigenvalues.

    Each eigenvalue weighs its share of the energy, the square of its amplitude. Windows, steps, ranks,
    channels and the data's units do not matter. It is a metric, and works under `jit`, `vmap` and `grad`.

    A mean is a mode at zero unless `Preprocess` removed it. A decaying mode's share depends on how it was
    started and for how long it was recorded, so compare like records.

    Args:
        model: One model.
        other: Another, in the same unit of time.

    Returns:
        The mean length that the energy has to move, in the units of `eigenvalues`. NaN if a fit failed.

    Raises:
        ValueError: For a batch, or if dates gave the models different units of time.

    Example:
        ```python
        k = np.arange(400)
        slow = jkoop.fit(np.cos(0.30 * k), delays=20, rank=2)
        fast = jkoop.fit(5 * np.cos(0.31 * 2 * k), dt=2, delays=50, rank=2)
        assert np.isclose(jkoop.distance(slow, fast), 0.01)
        ```
    """
    for one in (model, other):
        if not isinstance(one, Model):
            raise TypeError(f"distance compares two models from jkoop.fit, not a {type(one).__name__}.")
        require_single(one)
        one._check_eigenvectors()
    if model.time_unit and other.time_unit and model.time_unit != other.time_unit:
        raise ValueError(
            f"The models' units of time differ: {model.time_unit} and {other.time_unit}. Fit both with dt as "
            "a number, in one unit."
        )
    return _distance(up_to_date(model), up_to_date(other))


@dispatched
def _distance(model: Model, other: Model) -> Float[Array, ""]:
    (first, supply), (second, demand) = _weighted(model), _weighted(other)
    costs = safe_sqrt(squared(first[:, None] - second))
    cost = transport_cost(costs, supply.astype(costs.dtype), demand.astype(costs.dtype))
    return xp.where(supply.any() & demand.any(), cost, xp.nan)


def _weighted(model: Model) -> tuple[Array, Array]:
    spectrum = model.spectrum
    energies = xp.where(spectrum.mode_mask, spectrum.amplitudes, 0) ** 2
    return xp.where(spectrum.mode_mask, spectrum.rates, 0) / model.dt, safe_divide(energies, energies.sum())
