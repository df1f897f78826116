"""How jkoop reports trouble: a status that passes through `jit`."""

import enum

import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._numerics.namespace import xp


class Status(enum.IntFlag):
    """The bits of a `status` array. Decode one with `Status(int(model.status))`.

    A plain call also warns or raises. Under `jit` and `vmap` the status is the only report.
    """

    OK = 0
    RANK_REDUCED = 1
    """The data or the dtype holds fewer coordinates than asked. The spare modes are NaN."""
    NOT_CONVERGED = 2
    """The weakest filters, among nearly equal singular values, are approximate."""
    BAD_INPUT = 4
    """Infinite samples, a step that is not positive, dependent basis functions, gaps in a traced sweep, or
    a window or rank beyond its maximum. All modes are NaN."""
    TOO_FEW_WINDOWS = 8
    """Gaps leave fewer pairs of whole windows than the rank."""
    DEFECTIVE = 16
    """K has no full set of eigenvectors. Forecasts hold; modes and amplitudes have no meaning."""
    TOO_FEW_DELAYS = 32
    """The filters hold all of each window, yet do not determine the next one."""
    GAPS_FILLED = 64
    """Missing samples were filled before the fit."""
    UNSCORED = 128
    """A sweep's cell has no held-out error, because its window does not fit on both sides of the cut."""
    WEAK_INPUT = 256
    """The known inputs do not excite every direction of a window, or the noise hides their effect."""
    BIASED = 512
    """The record is driven or struck, and instruments could not correct the growth rates at this window and
    rank. With inputs and an estimator of your choice, feedback biases a mode. With `max_rank` alone, the
    record is more than a free response."""
    NO_STEADY_MODE = 1024
    """With no settings, nothing was found that persists through the record."""
    NO_SKILL = 2048
    """With a horizon, held-out forecasts did no better than the last value, the mean or the last season."""
    DIVERGED = 4096
    """A simulation of held-out samples left the record's range."""
    RANK_EXCEEDED = 8192
    """The record holds more modes than `max_rank`, so the weakest are missing."""


def flag(condition: ArrayLike, status: Status) -> Int[Array, "..."]:
    return xp.where(condition, np.int32(status.value), np.int32(0))
