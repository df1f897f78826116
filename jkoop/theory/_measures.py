from __future__ import annotations

from jaxtyping import Array, ArrayLike, Float, Inexact

from .._data.aliases import RecordLike
from .._data.record import Record
from .._data.scaling import Preprocess
from .._judge.advice import warn_of_crowding
from .._model.model import Model
from .._model.updated import up_to_date
from .._numerics.dispatch import dispatched
from .._numerics.linalg import norm
from .._numerics.namespace import xp
from .._numerics.tracing import refuse_tracers
from .._reporting.limits import as_delays, require_memory, whole_number
from .._subspace.hankel.problem import HankelProblem, on_record
from .._subspace.solvers.taylor import taylor_covariance


def closure_error(model: Model, rank: int) -> Float[Array, ""]:
    """The RMS of w′ − K w over the first `rank` SVD coordinates, by the paper's formula, corrected.

    E² = (1/M) Σ_{j≤r} Σ_{k>r} σ_k² |K_jk|², for coordinates u*·window with unit-norm u. The sum stops at
    the model's own rank, so fit that well above `rank`.

    Args:
        model: One with the SVD basis.
        rank: How many of its coordinates to close.

    Returns:
        E, in the data's units.

    Raises:
        ValueError: If `rank` is not below the model's.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
        print(jkoop.theory.closure_error(jkoop.fit(y, delays=30, rank=4), 2))
        ```
    """
    if whole_number(rank, "rank") >= model.rank:
        raise ValueError(
            f"The formula needs the coordinates beyond rank {rank}. Fit a model of a higher rank."
        )
    return _closure_error(up_to_date(model), rank)


@dispatched(cheap=True)
def _closure_error(model: Model, rank: int) -> Float[Array, ""]:
    size = model.scaling.size
    return (
        size
        * norm(model.K[:rank, rank:] * (model.singular_values[rank:] / size))
        / xp.sqrt(model.moments.counts[0])
    )


def overlap(angular_frequencies: ArrayLike, tau: ArrayLike) -> Float[Array, "rank rank"]:
    """sinc((ω_j − ω_k) τ): the inner products of unit tones over a window.

    Args:
        angular_frequencies: Such as `model.eigenvalues.imag`.
        tau: Half the window's duration.

    Returns:
        A matrix, with ones on its diagonal.

    Example:
        ```python
        print(jkoop.theory.overlap([1.0, 1.1], tau=5.0))
        ```
    """
    omega = xp.asarray(angular_frequencies)
    return xp.sinc((omega[:, None] - omega) * tau / xp.pi)


def check_crowding(model: Model, threshold: float = 0.9) -> bool:
    """Warn, with the window that would resolve them, if any two modes overlap by more than `threshold`.

    `fit` itself warns only of distinct spectral lines that overlap by more than 0.99.

    Args:
        model: The model to check.
        threshold: The largest `overlap` to accept.

    Returns:
        Whether any two modes overlap by more.

    Example:
        ```python
        model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
        assert not jkoop.theory.check_crowding(model)
        ```
    """
    refuse_tracers(model, "check_crowding", "theory.overlap can be traced.")
    return warn_of_crowding(up_to_date(model), threshold, lines_only=False)


def taylor_autocovariance(y: RecordLike, delays: int) -> tuple[Inexact[Array, "rows rows"], Float[Array, ""]]:
    """Appendix B's series for H H* / M, and its smallest term relative to the mean square.

    Row `delay * channels + channel`. Where that term is not small the series has not converged.

    Args:
        y: A clean, finely sampled record.
        delays: Samples in a window.

    Returns:
        The matrix, and the size of the smallest term.

    Raises:
        TooLargeError: If the matrix would not fit in memory.

    Example:
        ```python
        covariance, term = jkoop.theory.taylor_autocovariance(np.cos(0.02 * np.arange(3000)), 10)
        ```
    """
    record, delays = Record.of(y), as_delays(delays)
    record.check_fit(max(delays, 17))
    require_memory(
        4 * (delays * record.channels) ** 2 * record.dtype.itemsize, "The autocovariance", "Use fewer delays."
    )
    return on_record(_taylor, record, delays, Preprocess())


def _taylor(problem: HankelProblem) -> tuple[Array, Array]:
    covariance, error = taylor_covariance(problem.hankel)
    return covariance * problem.scaling.unit**2, error
