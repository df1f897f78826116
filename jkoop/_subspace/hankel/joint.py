"""Regressions among the outputs of filters, over the windows of a record and its inputs together."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._data.source import Gaps, InMemory
from ..._numerics.control import custom_jvp, stop_gradient
from ..._numerics.factorisations import whitener
from ..._numerics.linalg import adjoint, norm, safe_divide, truncated_whitener
from ..._numerics.namespace import xp
from .hankel import Hankel, run_lengths

Signals = Inexact[Array, "*count width"]
"""Each is a filter, followed by its output over all windows in compressed form. They combine linearly."""


class JointWindows(NamedTuple):
    """H H* = F F* for windows of all channels and a constant.

    F comes from a QR, which keeps weak directions but has no derivative on clean data. So `variation`, whose
    value is zero, carries the derivative of H H*.
    """

    samples: Inexact[Array, "span channels width"]
    """The signal of each sample in the window."""
    constant: Inexact[Array, "1 width"]
    variation: Inexact[Array, "rows rows"]
    total: Float[Array, ""]
    """How many windows are whole."""

    @staticmethod
    def of(values: Inexact[Array, "time channels"], span: int, chunk: int) -> "JointWindows":
        channels = values.shape[1]
        values, rows = xp.column_stack([values, xp.ones_like(values[:, 0])]), span * channels + 1
        hankel = Hankel.of(InMemory(values, span), span, Gaps(), chunk)
        factor = stop_gradient(hankel).factor(rows)
        signals = xp.hstack(
            [xp.eye(rows, dtype=factor.dtype), xp.pad(factor, ((0, 0), (0, rows - factor.shape[1])))]
        )
        count = (run_lengths(values) >= span).sum().astype(values.real.dtype)
        samples = signals[:-1].reshape(channels, span, -1).swapaxes(0, 1)
        return JointWindows(samples, signals[-1:], _variation(hankel, rows=rows), count)

    def products(self, first: Signals, second: Signals) -> Inexact[Array, "first second"]:
        """Σ first · second* over the windows."""
        rows = len(self.variation)
        return first[:, rows:] @ adjoint(second[:, rows:]) + first[:, :rows] @ self.variation @ adjoint(
            second[:, :rows]
        )

    def sizes(self, signals: Signals) -> Float[Array, " count"]:
        """Their norms, with no derivative."""
        return norm(stop_gradient(signals)[:, len(self.variation) :], 1)

    def orthonormal(
        self, signals: Signals, floors: Float[Array, " count"]
    ) -> tuple[Signals, Bool[Array, " count"]]:
        """A basis of their span, with zeros for the directions under their `floors`; and which are kept."""
        signals = signals * safe_divide(1, floors)[:, None]
        rough, kept = truncated_whitener(signals[:, len(self.variation) :], 1)
        nearly = rough @ signals
        return whitener(self.products(nearly, nearly) + xp.diag(~kept)) @ nearly, kept

    def without(self, signals: Signals, basis: Signals) -> Signals:
        """What an orthonormal basis leaves unexplained."""
        return signals - self.products(signals, basis) @ basis

    def mean(self, signals: Signals) -> Inexact[Array, "count 1"]:
        return safe_divide(self.products(signals, self.constant), self.total)

    def centred(self, signals: Signals) -> Signals:
        return signals - self.mean(signals) @ self.constant


def flat(signals: Signals) -> Inexact[Array, "count width"]:
    return signals.reshape(-1, signals.shape[-1])


def _gram_change(zeros: Array, primals: Any, tangents: Any) -> Array | None:
    hankel = primals[0]
    order = np.arange(hankel.rows).reshape(hankel.span, -1).T.ravel()[: len(zeros)]
    columns = xp.eye(hankel.rows, dtype=hankel.dtype)[:, order]
    change = eqx.filter_jvp(lambda h: h.normal(columns), primals, tangents)[1]
    return None if change is None else change[order]


@custom_jvp(_gram_change)
def _variation(hankel: Hankel, *, rows: int) -> Inexact[Array, "rows rows"]:
    return xp.zeros((rows, rows), hankel.dtype)
