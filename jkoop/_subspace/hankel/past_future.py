"""Products of a window with the one before it, from windows of 2N + 1 samples: past, future, and one more."""

import abc
import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Inexact

from ..._numerics.control import dynamic_slice, when
from ..._numerics.namespace import xp
from .hankel import Hankel
from .operator import Columns, HankelOperator


def past_and_future(delays: Any) -> Any:
    """How many samples in a row those products need."""
    return 2 * delays + 1


class KeepsDoubledWindows(HankelOperator):
    """An operator that has no record to pass over again."""

    @abc.abstractmethod
    def doubled_gram(self, columns: Columns) -> Inexact[Array, "block block"]: ...


def _doubled(hankel: HankelOperator) -> Hankel:
    assert isinstance(hankel, Hankel)
    return dataclasses.replace(
        hankel, delays=past_and_future(hankel.delays), span=past_and_future(hankel.span)
    )


def _placed(hankel: HankelOperator, columns: Columns) -> Inexact[Array, "doubled_rows three_blocks"]:
    """The same filters on the past window, on the future one, and on that a sample later."""
    padded = xp.pad(columns, ((0, hankel.rows + hankel.channels), (0, 0)))
    return xp.hstack(
        [xp.roll(padded, by * hankel.channels, 0) for by in (0, hankel.delays, hankel.delays + 1)]
    )


def lagged_moments(hankel: HankelOperator, columns: Columns) -> Inexact[Array, "2 rank rank"]:
    """Σ w z* and Σ w₊ z*, where z is w one window earlier."""
    placed, rank = _placed(hankel, columns), columns.shape[1]
    if isinstance(hankel, KeepsDoubledWindows):
        gram = hankel.doubled_gram(placed)
    else:
        gram = dataclasses.replace(_doubled(hankel), dtype=xp.result_type(hankel.dtype, columns)).gram(placed)
    return gram[rank:, :rank].reshape(2, rank, rank)


class PastFuture(NamedTuple):
    """Blocks of the doubled windows' Gram matrix. Rows past the window's own length are zero."""

    past: Inexact[Array, "rows rows"]
    future: Inexact[Array, "rows rows"]
    cross: Inexact[Array, "2 rows rows"]
    """Σ future · past*, and the same with the future a sample later."""

    @staticmethod
    def of(hankel: HankelOperator) -> "PastFuture":
        doubled, rows = _doubled(hankel), hankel.rows

        def by_a_pass() -> Array:
            return doubled.gram(xp.eye(doubled.rows, dtype=hankel.dtype))

        if doubled.suits_lag_products:
            lags = doubled.lag_products()
            gram = lags.matrix() if doubled.gaps.absent else when(~lags.complete, by_a_pass, lags.matrix())
        else:
            gram = by_a_pass()
        size = hankel.delays * hankel.channels
        used = xp.arange(rows) < size

        def block(row: Any, column: Any) -> Array:
            part = dynamic_slice(dynamic_slice(gram, row, rows), column, rows, 1)
            return xp.where(used & used[:, None], part, 0)

        return PastFuture(
            block(0, 0), block(size, size), xp.stack([block(size, 0), block(size + hankel.channels, 0)])
        )
