from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._data.aliases import RecordLike
from .._data.irregular import is_uneven
from .._data.trajectory import as_array
from .._forecast.system import StateSpace
from .._numerics.tracing import refuse_tracers
from .._reporting.diagnostics import public
from . import apply, forecast, stepping, summary
from .batch import members_table, pick, unpadded
from .decompose import decompose
from .fields import ModelFields
from .pseudospectrum import pseudospectrum
from .refit import refit
from .select import select
from .state_space import state_space
from .uneven import forecast_uneven, reconstruct_uneven
from .updated import as_layer, settled, up_to_date
from .with_dynamics import with_dynamics


class Model(ModelFields):
    """A linear model w′ = K w of a record's delay coordinates.

    It is frozen, passes through `jit`, `vmap` and `grad`, and does not grow with the record. Modes come
    strongest first. After `vmap` it is a batch: attributes have a leading axis, and indexing or iterating
    gives ordinary models.

    Attributes:
        basis: The filters. `basis(s)` has shape (rank, channels).
        status: Bits of `Status`, zero if all is well.
        intervals: From `bootstrap` or from `fit` with a horizon, or None.
        closure: What makes the forecasts in place of `step`, or None.
        plan: The choices that `refit` applies. Its contents are private.
    """

    @public
    def coordinates(
        self, y: RecordLike, *, inputs: RecordLike | None = None, start: int | None = None
    ) -> RecordLike:
        """The filters' outputs, w = ⟨φ, window⟩, for each window of a record.

        Args:
            y: Any record with the model's channels and step.
            inputs: For a model fitted with inputs: their values over `y`. Their response over each window is
                taken out, which leaves the state at its first sample.
            start: As for `forecast`.

        Returns:
            Shape (windows, rank). A window with a gap gives NaN.

        Raises:
            ValueError: If the record is shorter than a window, or has other channels or another step than the
                model.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(200))
            w = jkoop.fit(y, delays=20, rank=2).coordinates(y)
            ```
        """
        return apply.coordinates(as_layer(self), y, start, inputs=inputs)

    @public
    def eigenfunctions(
        self, y: RecordLike, *, inputs: RecordLike | None = None, start: int | None = None
    ) -> RecordLike:
        """The Koopman eigenfunctions along a record: the mixes of coordinates that each follow one mode.

        Args:
            y: Any record with the model's channels and step.
            inputs: As for `coordinates`.
            start: As for `forecast`.

        Returns:
            Shape (windows, rank), complex. Each has unit RMS on the fitted record.

        Raises:
            ValueError: If the record is shorter than a window, or has other channels or another step than the
                model.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(200))
            model = jkoop.fit(y, delays=20, rank=2)
            psi = model.eigenfunctions(y)
            assert np.allclose(psi[1:], psi[:-1] * model.discrete_eigenvalues)
            ```
        """
        self._check_eigenvectors()
        return apply.coordinates(up_to_date(self), y, start, modal=True, inputs=inputs)

    def eigenfilters(self, s: ArrayLike) -> Complex[Array, "... rank channels"]:
        """Filters whose inner products with a window are the eigenfunctions."""
        self._check_eigenvectors()
        return apply.eigenfilters(up_to_date(self), self.basis.dual()(s))

    def windows(self, coordinates: Inexact[Array, "... rank"]) -> Inexact[Array, "... delays channels"]:
        """Σ w_j φ_j: the window that coordinates stand for, before `Preprocess` is undone."""
        return apply.windows(as_layer(self), coordinates)

    @public
    def reconstruct(
        self, y: RecordLike, *, inputs: RecordLike | None = None, start: int | None = None
    ) -> RecordLike:
        """y as the kept coordinates see it, averaged over all the windows that hold each sample.

        At uneven times it is the sum of the modes, with their amplitudes by least squares.

        Args:
            y: Any record with the model's channels and step.
            inputs: For a model fitted with inputs: their values over `y`. Their response is kept.
            start: As for `forecast`.

        Returns:
            y's shape and layout. It is NaN where no whole window covers a sample.

        Raises:
            ValueError: If the record is shorter than a window, or has other channels or another step than the
                model.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
            denoised = jkoop.fit(y, delays=40, rank=2).reconstruct(y)
            ```
        """
        if is_uneven(y) and inputs is None:
            return reconstruct_uneven(up_to_date(self), y)
        return apply.reconstruct(as_layer(self), y, start, inputs)

    @public
    def forecast(
        self, history: RecordLike, steps: int, *, inputs: RecordLike | None = None, start: int | None = None
    ) -> RecordLike:
        """The next `steps` samples after `history`, in its layout.

        Args:
            history: At least `delays` samples, which may have gaps. A closure can use more than a window,
                and a linear model with inputs can do with `rank` values.
            steps: How many samples to forecast.
            inputs: For a model fitted with inputs: their values over the history and then the steps.
            start: For a detrended model: the position of the history's first sample in the fitted record.
                It can be left out if an index gives it, or if the history starts with that record.

        Returns:
            `steps` samples. A pandas or xarray history gives the same, labelled with the times ahead.

        Raises:
            ValueError: If the history is shorter than a window, or has other channels or another step than
                the model, or if `inputs` or `start` is needed.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(200))
            model = jkoop.fit(y[:150], delays=20, rank=2)
            assert np.allclose(model.forecast(y[:150], 50), y[150:])
            ```
        """
        return forecast.forecast(as_layer(self), history, steps, inputs, start)

    def state(
        self, history: RecordLike, *, inputs: RecordLike | None = None, start: int | None = None
    ) -> stepping.State:
        """The model's state after a history, for `advance`. It works under `jit`, `vmap` and `grad`.

        Args:
            history: As for `forecast`, but one trajectory.
            inputs: For a model fitted with inputs: their values over the history.
            start: As for `forecast`.

        Returns:
            A pytree, whose contents are private.

        Raises:
            ValueError: As for `forecast`.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(200))
            state = jkoop.fit(y, delays=20, rank=2).state(y)
            ```
        """
        return stepping.first_state(as_layer(self), history, inputs, start)

    def advance(self, state: stepping.State, inputs: ArrayLike | None = None) -> tuple[stepping.State, Array]:
        """One step of any model. `jax.lax.scan` of it gives the values of `forecast`.

        Args:
            state: From `state`, or from an earlier step.
            inputs: For a model fitted with inputs: their values at the sample that is to be predicted.

        Returns:
            The next state, and that sample, in the shape of one of the history's.

        Raises:
            ValueError: If the inputs do not suit the model.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(201))
            model = jkoop.fit(y[:200], delays=20, rank=2)
            state, sample = model.advance(model.state(y[:200]))
            assert np.isclose(sample, y[200])
            ```
        """
        return stepping.advance(as_layer(self), state, inputs)

    @public
    def forecast_at(self, history: RecordLike, times: ArrayLike, *, start: int | None = None) -> RecordLike:
        """The forecast at any times, on the grid of samples or between.

        Args:
            history: As for `forecast`, or at uneven times.
            times: Counted from the history's last sample, in the units of `dt`.
            start: As for `forecast`.

        Returns:
            An array with a sample for each time.

        Raises:
            ValueError: As for `forecast`, or if the model has inputs.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(200))
            model = jkoop.fit(y, delays=20, rank=2)
            assert np.allclose(model.forecast_at(y, [0.5]), np.cos(0.3 * 199.5))
            ```
        """
        if is_uneven(history):
            return forecast_uneven(up_to_date(self), history, times)
        return forecast.forecast_at(up_to_date(self), history, times, start)

    @public
    def refit(self, other: RecordLike, *, inputs: RecordLike | None = None) -> "Model":
        """The same choices, applied to new samples. It works under `jit`, `vmap` and `grad`, on any device.

        Nothing is searched for again. The window, the rank, the number of modes, the noise's filter and the
        closure's settings stay, and so do analytic, borrowed or learned filters. All else is estimated from
        `other`, and each mode is judged on it afresh. Intervals are not carried over. After `select` or
        `refine` the whole model is refitted, and its nearest modes are selected, or it is refined.

        Args:
            other: A record with the model's channels and step. If the search found breaks in the model's own
                record, it must be as long as that.
            inputs: For a model fitted with inputs: their values over `other`.

        Returns:
            A `Model` with the same shapes. On the model's own record, it is the model.

        Raises:
            ValueError: If the record does not suit the model, or the model came from a `Family` or from a
                file that does not say how it was made.

        Example:
            ```python
            k, noise = np.arange(500), 0.05 * np.random.default_rng(0).normal(size=500)
            model = jkoop.fit(np.exp(-0.004 * k) * np.cos(0.3 * k) + noise)
            print(model.refit(np.exp(-0.006 * k) * np.cos(0.31 * k) + noise).eigenvalues)
            ```
        """
        return refit(as_layer(self), other, inputs)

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

        On real data a conjugate pair stays or goes as one. A closure is dropped, with a warning. With
        inputs, the direct term stays, and the other modes rest where no input leaves them, or if the
        model was centred, where the mean input does.

        Args:
            keep: A boolean for each mode, or the indices of modes.
            max_residual: The largest residual to keep.
            min_amplitude: The smallest of `amplitudes` to keep.
            band: The lowest and highest absolute frequency to keep.
            invert: Drop those modes, and keep the rest.
            trusted: True to keep only the modes that the record bears out.

        Returns:
            A `Model` of lower rank.

        Raises:
            ValueError: If no mode is left.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
            slow = jkoop.fit(y, delays=30, rank=4).select(band=(0, 0.1))
            ```
        """
        return settled(select(up_to_date(self), keep, max_residual, min_amplitude, band, invert, trusted))

    @public
    def decompose(
        self,
        y: RecordLike,
        groups: Mapping[str, ArrayLike | tuple[float, float]] | None = None,
        *,
        inputs: RecordLike | None = None,
        start: int | None = None,
    ) -> dict[str, RecordLike]:
        """Split a record into the parts that groups of modes explain. With "remainder" they add up to y.

        Args:
            y: The record.
            groups: For each name, a frequency band as a tuple, or a `keep` as for `select`. By default
                "trend" has the modes with less than a cycle in the window, and "cycles" the others. What
                `Preprocess` removed goes to "trend" if there is such a group, and otherwise to the remainder.
            inputs: For a model fitted with inputs: their values over `y`. Each part then has its modes'
                response. The operating point counts as removed, and the direct term is in the remainder.
            start: As for `forecast`.

        Returns:
            Each group's part and the remainder, by name, in y's layout.

        Raises:
            ValueError: If the record is shorter than a window, or has other channels or another step than the
                model.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(300)) + 0.5 * np.sin(0.8 * np.arange(300))
            parts = jkoop.fit(y, delays=30, rank=4).decompose(y, {"slow": (0, 0.1), "fast": (0.1, 0.5)})
            ```
        """
        return decompose(up_to_date(self), y, groups, inputs, start)

    def pseudospectrum(self, points: ArrayLike) -> Float[Array, "..."]:
        """The least residual that any function of the coordinates has at each point, as in Colbrook's ResDMD.

        That is the minimum over ψ of ‖ψ(t + dt) − exp(z·dt) ψ(t)‖ / ‖ψ‖, in the units of `residuals`. Where
        it is under ε, z is in the ε-pseudospectrum of the record's own one-sample Koopman operator. It
        vanishes at spectral lines, and falls along a continuous spectrum as the window and the rank grow.

        Args:
            points: Complex and continuous-time, like `eigenvalues`, in any shape.

        Returns:
            The residuals, in the shape of `points`.

        Example:
            ```python
            model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
            print(model.pseudospectrum([0.3j, 0.5j]))
            ```
        """
        return pseudospectrum(as_layer(self), as_array(points))

    def with_dynamics(self, *, K: ArrayLike | None = None, step: ArrayLike | None = None) -> "Model":
        """The same filters with another generator or one-sample map, and all that follows from it.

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
        return settled(with_dynamics(as_layer(self), K, step))

    def state_space(self, *, minimal: bool = False) -> StateSpace:
        """Discrete-time (A, B, C, D), in the data's units.

        With inputs, the state is the coordinates and the last `delays` inputs, and the response is exactly
        the linear model's, in departures from any steady state. Each sample of a dead time adds a state. With
        none, B and D are empty, the state is `coordinates`, and C reads their window's last sample. The noise
        and any closure are left out.

        Args:
            minimal: Give the same response from a state of `rank` entries, beside those of any dead time.

        Returns:
            A `StateSpace`, for python-control or `scipy.signal`.

        Example:
            ```python
            u = np.random.default_rng(0).normal(size=300)
            y = np.convolve(u, 0.8 ** np.arange(300))[:300]
            A, B, C, D = jkoop.fit(y, delays=4, rank=1, inputs=u).state_space(minimal=True)
            ```
        """
        return state_space(as_layer(self), minimal)

    def table(self) -> Any:
        """Each mode's period, frequency, growth rate, damping ratio, amplitude, residual and verdict.

        Returns:
            A pandas table. On real data a conjugate pair is one row: the sinusoid. Columns that end in
            `_error` are standard errors, and after `bootstrap` those in `_low` and `_high` are its intervals.

        Example:
            ```python
            model = jkoop.fit(np.cos(0.3 * np.arange(200)), delays=20, rank=2)
            print(model.table())
            ```
        """
        import pandas as pd

        refuse_tracers(self, "table")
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
