"""What the past predicts of a window, beyond what the window's own inputs explain (PO-MOESP).

A window is the system's free response, plus its response to the inputs, plus noise. Regressing on its inputs
and a constant removes the second part and any operating point. The window before is uncorrelated with the
noise, whether that enters the sensor or the process, so projecting on it leaves the free response.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Inexact

from ..._data.scaling import Preprocess, Scaling, scaled
from ..._data.source import InMemory
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import dispatched
from ..._numerics.factorisations import left_svd, orthonormal, whitener
from ..._numerics.linalg import adjoint, norm
from ..._numerics.namespace import xp
from ..._numerics.tolerances import ABOVE_ROUND_OFF, EXCITED, GRAM_CONVERGED, RESOLUTION
from ..._subspace.hankel.explicit import Explicit
from ..._subspace.hankel.free_response import FreeResponse
from ..._subspace.hankel.joint import JointWindows, Signals, flat
from ..._subspace.solvers.iteration import SubspaceEstimate
from ..._subspace.solvers.solver import KEPT_OVERSAMPLING
from ..._subspace.solvers.subspace import singular_subspace


class Instrumented(NamedTuple):
    windows: JointWindows
    """Of `past` samples, then a window, then one more."""
    unexplained: Signals
    """The outputs after the past, less what the inputs there explain."""
    free: FreeResponse
    excited: Bool[Array, ""]
    """Whether the inputs vary in every direction of a window."""
    finite: Bool[Array, ""]
    scaling: Scaling
    input_scaling: Scaling
    past: int

    def outputs(self, first: int = 0, last: int | None = None) -> Signals:
        return flat(self.windows.samples[first:last, : self.free.channels])

    def inputs(self, first: int = 0, last: int | None = None) -> Signals:
        """Followed by the constant."""
        return xp.vstack(
            [flat(self.windows.samples[first:last, self.free.channels :]), self.windows.constant]
        )

    def whitened(self) -> Inexact[Array, "rows instruments"]:
        """Its singular values are the canonical correlations between the past and the free response."""
        future = self.unexplained[: self.free.rows]
        gram = self.windows.products(future, future)
        # Clean data has a singular Gram matrix, and a channel may be all round-off.
        ridge = GRAM_CONVERGED(gram) / 10 * stop_gradient(xp.diagonal(gram).real) + self.free.round_off**2
        return whitener(gram + xp.diag(xp.where(ridge > 0, ridge, 1))) @ self.free.matrix

    def without_feedback(self) -> Inexact[Array, "longer_rows instruments"]:
        """The free response once the outputs' innovations are regressed out too. It has no derivative.

        Feedback carries noise into later inputs, and the innovations stand for that noise (Qin and Ljung).
        """
        windows, channels, rows = self.windows, self.free.channels, len(self.windows.variation)
        in_order = xp.vstack([windows.constant, flat(windows.samples)])
        directions = orthonormal(in_order[:, rows:].T).T[1:].reshape(*windows.samples.shape[:2], rows)
        innovations = xp.pad(flat(directions[self.past :, :channels]), ((0, 0), (rows, 0))) * xp.sqrt(
            windows.total
        )
        known = excited_basis(windows, xp.vstack([self.inputs(self.past), innovations]))[0]
        instruments = _instruments(windows, flat(windows.samples[: self.past]), known)
        return windows.products(windows.without(self.outputs(self.past), known), instruments)

    def canonical(self, rank: int) -> FreeResponse:
        """The free response on only the best-correlated instruments: canonical variate analysis."""
        matrix = adjoint(self.whitened())
        directions = singular_subspace(Explicit(matrix), dense_estimate(matrix, rank), rank=rank).vectors
        return FreeResponse(
            self.free.factor @ directions, self.free.round_off, self.free.windows, self.free.channels
        )


def _instruments(windows: JointWindows, before: Signals, known: Signals) -> Signals:
    return windows.orthonormal(
        windows.without(before, known), ABOVE_ROUND_OFF(before) * windows.sizes(before)
    )[0]


def dense_estimate(matrix: Inexact[Array, "rows columns"], rank: int) -> SubspaceEstimate:
    padded = xp.pad(stop_gradient(matrix), ((0, 0), (0, max(len(matrix) - matrix.shape[1], 0))))
    return SubspaceEstimate.exact(left_svd(padded)[0][:, : rank + KEPT_OVERSAMPLING])


def excited_basis(windows: JointWindows, inputs: Signals) -> tuple[Signals, Bool[Array, " directions"]]:
    """The inputs have unit variance, so the constant gives their size."""
    return windows.orthonormal(inputs, xp.full(len(inputs), EXCITED(windows.total) * xp.sqrt(windows.total)))


@dispatched
def instrumented(
    values: Inexact[Array, "time channels_and_inputs"],
    starts: Array,
    inputs: int,
    delays: int,
    past: int,
    preprocess: Preprocess,
    chunk: int,
) -> Instrumented:
    """With no `past`, the window is its own instrument, which is right only without process noise."""
    parts = ((values[:, :-inputs], preprocess), (values[:, -inputs:], Preprocess(center=True, scale=True)))
    (seen, finite), (driving, finite_inputs) = (
        scaled(InMemory(part, 1), starts, choice) for part, choice in parts
    )
    scalings, channels = (seen.scaling, driving.scaling), values.shape[1] - inputs
    joint = xp.hstack(
        [one.apply_to_record(part, starts) for one, (part, _) in zip(scalings, parts, strict=True)]
    )
    windows = JointWindows.of(joint, past + delays + 1, chunk)

    future = windows.samples[past:]
    known, excited = excited_basis(windows, xp.vstack([flat(future[:, channels:]), windows.constant]))
    outputs = flat(future[:, :channels])
    before = flat(windows.samples[:past]) if past else outputs
    instruments = _instruments(windows, before, known)
    unexplained, round_off = windows.without(outputs, known), RESOLUTION(joint) * norm(windows.sizes(outputs))
    free = FreeResponse(windows.products(unexplained, instruments), round_off, windows.total, channels)
    return Instrumented(windows, unexplained, free, excited.all(), finite & finite_inputs, *scalings, past)
