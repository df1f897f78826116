from collections.abc import Iterator, Mapping
from typing import Any

from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._record.trajectory import as_array
from . import apply, forecast, summary
from .batch import members_table, pick, unpadded
from .fields import ModelFields
from .inputs import StateSpace, state_space
from .pseudospectrum import pseudospectrum
from .select import decompose, select, with_dynamics


class Model(ModelFields):
    """A linear model w′ = K w of a record's delay coordinates.

    It is frozen, passes through `jit`, `vmap` and `grad`, and does not grow with the record. Modes come
    strongest first. After `vmap` it is a batch: attributes have a leading axis, and indexing or iterating
    gives ordinary models.

    Attributes:
        basis: The filters. `basis(s)` has shape (rank, channels).
        step: The map that advances the coordinates by one sample.
        closure_error: RMS of what `step` leaves unexplained, over the RMS of the coordinates.
        antisymmetry_defect: ‖T + T*‖ / ‖T‖, which Theorem 5 takes to zero on long bounded records.
        status: Bits of `Status`, zero if all is well.
        intervals: From `bootstrap` or from `fit` with a horizon, or None.
        closure: What makes the forecasts in place of `step`, or None.
    """

    def coordinates(self, y: Any, *, start: int | None = None) -> Any:
        """w = ⟨φ, window⟩ for each window of any record, (windows, rank). NaN where a window has a gap."""
        return apply.coordinates(self, y, start)

    def eigenfunctions(self, y: Any, *, start: int | None = None) -> Any:
        """The Koopman eigenfunctions along any record, (windows, rank). Of unit RMS on the fitted one."""
        self._check_eigenvectors()
        return apply.coordinates(self, y, start, modal=True)

    def eigenfilters(self, s: ArrayLike) -> Complex[Array, "... rank channels"]:
        """Filters whose inner products with a window are the eigenfunctions."""
        self._check_eigenvectors()
        return apply.eigenfilters(self, self.basis.dual()(s))

    def windows(self, coordinates: Inexact[Array, "... rank"]) -> Inexact[Array, "... delays channels"]:
        """Σ w_j φ_j: the window that coordinates stand for, before `Preprocess` is undone."""
        return apply.windows(self, coordinates)

    def reconstruct(self, y: Any, *, start: int | None = None) -> Any:
        """y as the kept coordinates see it, averaged over all the windows that hold each sample.

        It has y's shape and layout, and is NaN where no whole window covers a sample. For `start`, see
        `forecast`.
        """
        return apply.reconstruct(self, y, start)

    def forecast(self, history: Any, steps: int, *, inputs: Any = None, start: int | None = None) -> Any:
        """The next `steps` samples after `history`, in its layout.

        Args:
            history: At least `delays` samples. Only the last window is used, and it may have gaps.
            steps: How many samples to forecast.
            inputs: For a model fitted with inputs: their values over the history and then the steps.
            start: For a detrended model: the position of the history's first sample in the fitted record.
                It can be left out if the history is all of that record, or more.
        """
        return forecast.forecast(self, history, steps, inputs, start)

    def forecast_at(self, history: Any, times: ArrayLike, *, start: int | None = None) -> Any:
        """The signal at any `times` after the last sample of `history`, in the units of `dt`, as an array."""
        return forecast.forecast_at(self, history, times, start)

    def select(
        self,
        keep: ArrayLike | None = None,
        *,
        max_residual: float | None = None,
        min_amplitude: float | None = None,
        band: tuple[float, float] | None = None,
        invert: bool = False,
        trusted: bool | None = None,
    ) -> "Model":
        """A model of the modes that meet every condition. Under `jit` the others are masked instead.

        On real data a conjugate pair stays or goes as one.

        Args:
            keep: A boolean for each mode, or the indices of modes.
            max_residual: The largest residual to keep.
            min_amplitude: The smallest of `amplitudes` to keep.
            band: The lowest and highest absolute frequency to keep.
            invert: Drop those modes, and keep the rest.
            trusted: True to keep only the modes that the record bears out.
        """
        return select(self, keep, max_residual, min_amplitude, band, invert, trusted)

    def decompose(
        self, y: Any, groups: Mapping[str, Any] | None = None, *, start: int | None = None
    ) -> dict[str, Any]:
        """Split a record into the parts that groups of modes explain. With "remainder" they add up to y.

        Args:
            y: The record.
            groups: For each name, a frequency band as a tuple, or a `keep` as for `select`. By default
                "trend" has the modes with less than a cycle in the window, and "cycles" the others. What
                `Preprocess` removed goes to "trend" if there is such a group, and otherwise to the remainder.
            start: As for `forecast`.
        """
        return decompose(self, y, groups, start)

    def pseudospectrum(self, points: ArrayLike) -> Float[Array, "..."]:
        """The least residual that any function of the coordinates has at each point, as in Colbrook's ResDMD.

        That is the minimum over ψ of ‖ψ(t + dt) − exp(z·dt) ψ(t)‖ / ‖ψ‖, in the units of `residuals`. Where
        it is under ε, z is in the ε-pseudospectrum of the record's own one-sample Koopman operator. It
        vanishes at spectral lines, and falls along a continuous spectrum as the window and the rank grow.

        Args:
            points: Complex and continuous-time, like `eigenvalues`, in any shape.
        """
        return pseudospectrum(self, as_array(points))

    def with_dynamics(self, *, K: ArrayLike | None = None, step: ArrayLike | None = None) -> "Model":
        """The same filters with another generator or one-sample map, and all that follows from it.

        Use this rather than `equinox.tree_at`, which would leave the spectrum and the forecasts at odds.
        Residuals are those of the new dynamics on the fitted record. Any closure and intervals are dropped.

        Args:
            K: The new generator, in the units of `dt`.
            step: The new map over one sample, instead.

        Returns:
            A new `Model`, in which only modes that fit the record exactly are trusted.

        Example:
            ```python
            model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
            damped = model.with_dynamics(K=model.K - 0.01 * np.eye(2))
            ```
        """
        return with_dynamics(self, K, step)

    def state_space(self, *, minimal: bool = False) -> StateSpace:
        """Discrete-time (A, B, C, D) of a model with inputs, in the data's units.

        The state is the coordinates and the last `delays` inputs, and the response is exactly the model's.
        With `minimal` it has `rank` entries, which is exact only if the system's order is no higher.
        """
        return state_space(self, minimal)

    def table(self) -> Any:
        """The modes as a pandas table. On real data a conjugate pair is one row: the sinusoid."""
        import pandas as pd

        self._check_eigenvectors()
        return members_table(self) if self.batch_shape else pd.DataFrame(summary.mode_rows(self))

    def __getitem__(self, index: Any) -> "Model":
        """One member of a batch as an ordinary model, or a part of the batch."""
        return unpadded(pick(self, self.batch_shape, index))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This is one Model, not a batch, so it has no length.")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator["Model"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)
