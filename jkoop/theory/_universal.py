"""Derivative and shift coordinates, whose dynamics are the same for every system."""

from __future__ import annotations

from jaxtyping import Array, Float, Inexact

from .._data.aliases import RecordLike
from .._data.trajectory import Trajectory
from .._numerics.compilation import precise
from .._numerics.interpolation import MARGIN, derivative_stencils
from .._numerics.namespace import xp
from .._numerics.tracing import known
from .._reporting.limits import require_memory, whole_number


def shift_coordinates(y: RecordLike, count: int) -> Inexact[Array, "windows count ..."]:
    """y_n(t) = y(t + n·dt) for n < `count`: the Hankel matrix, transposed and formed.

    Args:
        y: One trajectory.
        count: Samples in a window.

    Returns:
        Shape (windows, count), and then the channels.

    Raises:
        ValueError: If the record is shorter than `count`.

    Example:
        ```python
        print(jkoop.theory.shift_coordinates(np.arange(5.0), 3))
        ```
    """
    part, count = Trajectory.of(y), whole_number(count, "count")
    if count > len(part.values):
        raise ValueError(
            f"{count} samples at a time do not fit a record of {len(part.values)}. Use a longer record."
        )
    require_memory(
        2 * count * part.values.size * part.dtype.itemsize,
        "The Hankel matrix",
        "Use jkoop.fit, which forms none.",
    )
    windows = xp.asarray(part.values, part.dtype)[
        xp.arange(len(part.values) - count + 1)[:, None] + xp.arange(count)
    ]
    return windows[..., 0] if part.vector else windows


@precise
def derivative_coordinates(y: RecordLike, dt: float, count: int) -> Inexact[Array, "windows count ..."]:
    """y_n(t) = dⁿy/dtⁿ for n < `count`, at all but the first and last eight samples.

    They come from the 17-point central interpolant. Each order magnifies noise by about 2 / dt.

    Args:
        y: One trajectory.
        dt: The step between samples.
        count: How many orders, from zero.

    Returns:
        Shape (time − 16, count), and then the channels.

    Raises:
        ValueError: If `count` is above 17, or `dt` is not positive.

    Example:
        ```python
        sine, cosine = jkoop.theory.derivative_coordinates(np.sin(0.1 * np.arange(50)), 0.1, 2).T
        ```
    """
    step = known(dt)
    if whole_number(count, "count") > 2 * MARGIN + 1 or not (step is None or step > 0):
        raise ValueError(
            f"Derivative coordinates need a positive dt and a count of at most {2 * MARGIN + 1}."
        )
    windows = shift_coordinates(y, 2 * MARGIN + 1)
    stencils = derivative_stencils(count - 1) / dt ** xp.arange(count)[:, None]
    return xp.einsum("ns,ws...->wn...", stencils.astype(windows.dtype), windows)


def universal_operator(count: int) -> Float[Array, "count count"]:
    """y_n → y_(n+1): the generator on derivative coordinates, and the one-step map on shift coordinates.

    Its last row is zero, since that coordinate's successor is cut off.

    Args:
        count: How many coordinates.

    Returns:
        A matrix with ones above its diagonal.

    Example:
        ```python
        print(jkoop.theory.universal_operator(3))
        ```
    """
    return xp.eye(whole_number(count, "count"), k=1)
