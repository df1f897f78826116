"""Rules that choose the rank from the singular values, and the most that a record holds."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._data.record import Record
from .._data.scaling import Preprocess
from .._judge.judge import with_notes
from .._model.model import Model
from .._model.plan import Estimate
from .._numerics.control import stop_gradient
from .._numerics.namespace import xp
from .._numerics.tolerances import RESOLUTION, ROUND_OFF
from .._numerics.tracing import concrete
from .._reporting.diagnostics import warn
from .._reporting.status import Status
from .._subspace.bases.canonical_variates import canonical_variates, noise_correlation
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.hankel.past_future import PastFuture, past_and_future
from .._subspace.hankel.problem import HankelProblem, on_record

_NEIGHBOURS = 16


class RankRule(eqx.Module):
    """A way to choose the rank. It needs concrete values, so it does not run under `jit`."""

    @abc.abstractmethod
    def choose(
        self, singular_values: Float[np.ndarray, " leading"], energy: float, shape: tuple[int, int]
    ) -> int:
        """The rank, from H's leading singular values, the sum of the squares of all, and its shape.

        It is asked again with more singular values if the answer is close to how many it was given.
        """


class GavishDonoho(RankRule):
    """The optimal hard threshold for white noise of unknown size: the default.

    To be kept, a singular value must pass that threshold over the median of all of them and also over
    the median of the next eight, which keeps out most coloured noise. A hundredfold drop, or a drop to
    round-off, marks the rank of clean data even where the median is signal.
    """

    def choose(
        self, singular_values: Float[np.ndarray, " leading"], energy: float, shape: tuple[int, int]
    ) -> int:
        sigma, total = singular_values, min(shape)
        count = int((sigma > ROUND_OFF(sigma) * sigma[0]).sum())
        if count < len(sigma) or total <= 3:  # nothing here can be told apart as noise
            cliffs = np.flatnonzero(sigma[: max(count - 1, 0)] > 1e4 * sigma[1:count])
            return int(cliffs[-1]) + 1 if len(cliffs) and sigma[cliffs[-1] + 1] < 1e-9 * sigma[0] else count
        ratio = total / max(shape)
        factor = 0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43
        if total <= _NEIGHBOURS:  # most of so few may be signal
            floor = sigma[total - 1 - total // 8]
        elif len(sigma) > total // 2:
            floor = sigma[total // 2]
        else:
            floor = min(sigma[-1], np.sqrt(max(energy - (sigma**2).sum(), 0) / (total - len(sigma))))
        local = np.array([np.median(sigma[i + 1 :][: _NEIGHBOURS // 2]) for i in range(len(sigma) - 1)])
        clear = (sigma[:-1] > factor * np.maximum(floor, local)) | (sigma[:-1] > 100 * sigma[1:])
        rank = int(np.flatnonzero(clear)[-1]) + 1 if clear.any() else 1
        # A tone's two singular values are nearly equal, and one without the other is useless.
        drops = sigma[:-1] / sigma[1:]
        splits_pair = clear.any() and rank < len(drops) and drops[rank - 1] < min(1.05, drops[rank])
        return rank + int(splits_pair)


class Energy(RankRule):
    """The smallest rank that holds a fraction of the sum of the squared singular values.

    Attributes:
        fraction: Between 0 and 1. An offset counts as energy, so consider centring.
    """

    fraction: float = eqx.field(static=True, default=0.99)

    def __check_init__(self) -> None:
        if not 0 < self.fraction <= 1:
            raise ValueError(f"The energy fraction must be above 0 and at most 1, not {self.fraction}.")

    def choose(
        self, singular_values: Float[np.ndarray, " leading"], energy: float, shape: tuple[int, int]
    ) -> int:
        wanted = (self.fraction - ROUND_OFF(singular_values)) * energy
        enough = int(np.searchsorted(np.cumsum(singular_values**2), wanted)) + 1
        return min(enough, int(np.count_nonzero(singular_values)))


def apply_rule(rule: RankRule, leading: Callable[[int], tuple[Any, Any]], shape: tuple[int, int]) -> int:
    """Ask `leading` for more singular values until the rule's answer is well inside them."""
    count = 48
    while True:
        count = min(shape) if 2 * count >= min(shape) else count
        sigma, energy = (concrete(part) for part in leading(count))
        if sigma is None or energy is None:
            raise ValueError("The rank sets array shapes, so under jit or vmap give it as a number: rank=10.")
        rank = max(1, int(rule.choose(sigma[:count].astype(float), float(energy), shape)))
        if rank + _NEIGHBOURS <= count or count == min(shape):
            return rank
        count *= 2


def choose_rank(
    rule: RankRule, record: Record, delays: int, preprocess: Preprocess, progress: bool | None = None
) -> int:
    shape = (delays * record.channels, record.whole_windows(delays))
    rank = apply_rule(
        rule, lambda count: leading_singular_values(record, delays, preprocess, count, progress), shape
    )
    return max(1, min(rank, record.whole_windows(delays + 1)))


def leading_singular_values(
    record: Record, delays: int, preprocess: Preprocess, count: int, progress: bool | None = None
) -> tuple[Array, Array]:
    """At least `count`, with zeros for round-off, and the sum of the squares of all, in the core's units."""
    return on_record(_leading, record.without_derivative(), delays, preprocess, count, progress=progress)


def _leading(problem: HankelProblem, count: int) -> tuple[Array, Array]:
    hankel = stop_gradient(problem.hankel)
    sigma = HankelSVD().subspace(hankel, count).singular_values
    return xp.where(sigma > RESOLUTION(sigma) * sigma[0], sigma, 0), hankel.energy()


def rank_by_correlation(record: Record, delays: int, preprocess: Preprocess, progress: bool | None) -> int:
    correlations = concrete(
        on_record(
            _correlations,
            record.without_derivative(),
            delays,
            preprocess,
            progress=progress,
            instruments=True,
        )
    )
    if correlations is None:
        raise ValueError("The rank sets array shapes, so under jit or vmap give it as a number: rank=10.")
    threshold = noise_correlation(delays * record.channels, record.whole_windows(past_and_future(delays)))
    return max(1, int((correlations > threshold).sum()))


def _correlations(problem: HankelProblem) -> Array:
    hankel = stop_gradient(problem.hankel)
    return canonical_variates(PastFuture.of(hankel), hankel.rows).correlations


def at_usable_rank(
    run: Callable[[int], Estimate], rank: int, rows: int, pairs: int, from_data: bool
) -> Estimate:
    """Run at the rank asked for, or at the highest that the record holds."""
    found = run(_capped_rank(rank, rows, pairs))
    if (smaller := _usable_rank(found.model, from_data)) < found.model.rank:
        found = run(smaller)
    return found._replace(model=with_notes(found.model, Status.RANK_REDUCED * (found.model.rank < rank)))


def _capped_rank(rank: int, rows: int, pairs: int) -> int:
    """The rank, or the most that the shape of H allows."""
    if rank > min(rows, pairs):
        cause = (
            f"a window has only {rows} values. Use more"
            if rows <= pairs
            else f"only {pairs} windows have a successor. Use fewer"
        )
        warn(f"Rank {rank} was cut to {min(rows, pairs)}, because {cause} delays, or a lower rank.")
    return min(rank, rows, pairs)


def _usable_rank(model: Model, from_data: bool) -> int:
    """How many coordinates are more than round-off. It warns if that is not all of them."""
    status, active = concrete(model.status), concrete(model.active)
    if status is None or active is None or active.all():
        return model.rank
    count = int(active.sum())
    if Status.BAD_INPUT in Status(int(status)):
        raise ValueError(
            "The data or the basis is not finite everywhere in the window. Check both for inf and NaN."
        )
    if not from_data:
        raise ValueError(
            f"Basis function {count + 1} is not finite, or depends on those before it. Remove it, or use "
            f"rank {count}."
        )
    if count == 0 and model.known_inputs is not None:
        raise ValueError(
            "The record is constant, or the present inputs alone explain it, so it has no dynamics to fit. "
            "Regress it on the inputs instead."
        )
    if count == 0:
        raise ValueError(
            "The record is zero throughout, or is once its mean or trend is removed. There is nothing to fit."
        )
    single = model.dt.dtype == np.float32
    warn(
        f"The data holds only {count} coordinates above {model.dt.dtype} round-off, so the rank was cut "
        f"from {model.rank} to {count}. Ask for rank {count}, or if you expect more, use more "
        f"delays{' or float64' * single}."
    )
    return count
