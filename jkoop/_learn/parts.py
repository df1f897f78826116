"""What `learn` is given, and what passes from the training of one part to that of the next."""

from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from .._data.scaling import Preprocess
from .._forecast.forecaster import Forecaster
from .._forecast.training import Descent
from .._model.observable import Observable
from .._model.plan import Choice
from .._numerics.compilation import compiled_unoptimised
from .._subspace.bases.analytic import AnalyticBasis
from ..losses import Loss
from .decoder import Decoder

NO_DERIVATIVE = (
    "Training has no derivative. Differentiate one of jkoop.losses, or the trained model's results."
)


class Parts(NamedTuple):
    """The arguments of `learn`. None is a default that depends on the others."""

    delays: int
    rank: int
    family: AnalyticBasis | None
    start: Any
    loss: Loss
    closure: Forecaster | None
    observable: Observable | None
    preprocess: Preprocess | None
    horizon: int | None
    validation: float | None
    optimiser: Any
    steps: int | None
    key: PRNGKeyArray | None
    decoder: Any


class Progress(NamedTuple):
    """Where each part's training stands, so that a run can be resumed."""

    family: AnalyticBasis | None = None
    """As it started."""
    filters: Descent | None = None
    svd_network: Descent | None = None
    """That of a neural closure or a decoder on the SVD's filters."""
    steps: tuple[Descent, ...] | None = None
    """The starts of a state-space step: with trained filters, and with fixed ones."""


class Learned(NamedTuple):
    choices: tuple[Choice, ...]
    """Each with its trial: the learned model, and the SVD's."""
    losses: Any = None
    diverged: Any = None
    progress: Progress = Progress()
    observable: Observable | None = None
    decoders: tuple[Decoder, Decoder] | None = None


@compiled_unoptimised
def two_keys(key: PRNGKeyArray | None) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(jax.random.key(0) if key is None else key))
