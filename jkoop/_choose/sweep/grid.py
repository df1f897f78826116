from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._estimate.closed import ClosedPlan
from ..._forecast.forecaster import Forecaster
from ..._judge.judge import judge
from ..._model.attributes import SpectralAttributes
from ..._model.batch import members_table, pick
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Choice, estimate
from ..._numerics.tolerances import TIE
from ..._numerics.tracing import concrete, known, refuse_tracers, tracers
from ..._reporting.diagnostics import public, warn
from ..._reporting.status import Status
from ..._reporting.text import cell, html_table, text_table
from .cells import SweptRecord

_FAILED = Status.BAD_INPUT | Status.TOO_FEW_WINDOWS | Status.UNSCORED


class Grid(SpectralAttributes):
    """The result of `sweep`. Axes are (windows, ranks), then modes, with NaN past each cell's rank.

    Attributes:
        eigenvalues: Continuous-time, strongest first. `frequencies`, `periods` and `growth_rates` follow.
        singular_values: Of each window's Hankel matrix.
        amplitudes: As in `Model`.
        residuals: As in `Model`.
        closure_error: As in `Model`.
        antisymmetry_defect: As in `Model`.
        forecast_error: RMS over held-out forecasts up to `horizon` samples ahead, in the data's units.
        status: Bits of `Status` for each cell.
        mean_error: The same error, for forecasting the mean of the training part.
        delays: The windows.
        taus: Half of each window's duration.
        ranks: The ranks.
        horizon: How far ahead forecasts were scored.
        cut: The first sample that was held out.
        closures: The closures that were scored, if any.
        closed_error: `forecast_error` with each of them, on a third axis.
    """

    eigenvalues: Complex[Array, "windows ranks rank"]
    singular_values: Float[Array, "windows ranks rank"]
    amplitudes: Float[Array, "windows ranks rank"]
    residuals: Float[Array, "windows ranks rank"]
    closure_error: Float[Array, "windows ranks"]
    antisymmetry_defect: Float[Array, "windows ranks"]
    forecast_error: Float[Array, "windows ranks"]
    status: Int[Array, "windows ranks"]
    mean_error: Float[Array, ""]
    dt: Float[Array, ""]
    taus: Float[Array, " windows"]
    swept: SweptRecord
    origin: Origin
    delays: tuple[int, ...] = eqx.field(static=True)
    ranks: tuple[int, ...] = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    cut: int = eqx.field(static=True)
    by_tau: bool = eqx.field(static=True, default=False)
    closures: tuple[Forecaster, ...] = ()
    closed_error: Float[Array, "windows ranks closures"] | None = None

    @public
    def model(self, *, delays: int, rank: int) -> Model:
        """One cell as a `Model`, with its verdicts. Only a cell with inputs is estimated again.

        Args:
            delays: One of the grid's windows.
            rank: Any rank up to the highest.

        Returns:
            That cell's `Model`.

        Raises:
            ValueError: If the grid has no such window or rank.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
            grid = jkoop.sweep(y, delays=[10, 20, 40], ranks=[1, 2, 4])
            print(grid.model(delays=20, rank=2))
            ```
        """
        choice = self._choice(delays, rank)
        return judge(estimate(choice), choice)

    def _choice(self, delays: int, rank: int) -> Choice:
        self._require_single()
        if delays not in self.delays or not 1 <= rank <= max(self.ranks):
            raise ValueError(
                f"The sweep has delays {list(self.delays)} and ranks up to {max(self.ranks)}. Pick among "
                "them."
            )
        window = self.delays.index(delays)
        sizes = concrete(self.singular_values)
        highest = min(max(self.ranks), delays * (self.swept.values.shape[1] - self.swept.inputs))
        usable = highest if sizes is None else np.isfinite(sizes[window]).sum(-1).max()
        if usable == 0:
            status = np.asarray(self.status)[window, np.argmax(self.ranks)]
            raise ValueError(
                f"The cells with {delays} delays failed: {Status(int(status)).name}. Pick another window."
            )
        kept = int(min(rank, usable))
        choice = self.swept.choice(
            self.swept.problem(self.dt, self.origin), window, int(delays), kept, self.status
        )
        if kept < rank:
            warn(
                f"Windows of {delays} delays hold only {kept} usable coordinates of this record, so the rank "
                f"was cut from {rank} to {kept}. Ask for rank {kept}."
            )
        return choice._replace(status=Status.RANK_REDUCED * (kept < rank))

    def __len__(self) -> int:
        if self.status.ndim == 2:
            raise TypeError(
                "This is one Grid, not a batch, so it has no length. See grid.delays and grid.ranks."
            )
        return len(self.status)

    def __iter__(self) -> Iterator["Grid"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, cell: Any) -> Any:
        """The model at a window's index and a rank's index. For a batch of sweeps, its members instead."""
        if self.status.ndim > 2:
            return pick(self, self.status.shape[:-2], cell)
        return self.model(delays=self.delays[cell[0]], rank=self.ranks[cell[1]])

    def best_cell(self, tolerance: float = 0.01) -> tuple[int, int]:
        """The indices that `best` takes."""
        self._require_single()
        errors, status = concrete(self.forecast_error), concrete(self.status)
        if errors is None or status is None:
            raise ValueError(
                "The best cell sets array shapes, so choose it outside jit and vmap, or use grid.model."
            )
        usable = np.isfinite(errors) & (status & _FAILED.value == 0)
        if not usable.any():
            raise ValueError(
                "No cell has a held-out error: a window and the horizon must fit on each side of the cut. "
                "Use fewer delays or a shorter horizon."
            )
        limit = (1 + tolerance) * errors[usable].min() + TIE(errors) * float(known(self.mean_error))
        equals = [(int(i), int(j)) for i, j in np.argwhere(usable & (errors <= limit))]
        return min(equals, key=lambda at: (self.ranks[at[1]], self.delays[at[0]]))

    def reason(self, tolerance: float = 0.01) -> str:
        """Why `best` chooses as it does, in a sentence."""
        i, j = self.best_cell(tolerance)
        return (
            f"{self.delays[i]} delays and rank {self.ranks[j]} chosen among {self.status.size} cells: the "
            f"smallest within {tolerance:.0%} of the best held-out forecast error "
            f"({np.asarray(known(self.forecast_error))[i, j]:.3g} over {self.horizon} steps; the mean scores "
            f"{known(self.mean_error):.3g})"
        )

    @public
    def best(self, tolerance: float = 0.01) -> Model:
        """The lowest rank, then shortest window, with a held-out error within `tolerance` of the least.

        If a closure does better than that by more than `tolerance`, it is that cell with that closure.

        Args:
            tolerance: The share by which a held-out error may exceed the least.

        Returns:
            That cell's `Model`, fitted to the whole record.

        Raises:
            ValueError: If no cell could be scored.

        Example:
            ```python
            y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
            grid = jkoop.sweep(y, delays=[10, 20, 40], ranks=[1, 2, 4])
            print(grid.best())
            ```
        """
        best = self.best_cell(tolerance)
        errors = np.fmin(np.asarray(known(self.closed_error) if self.closures else np.inf), np.inf)
        if (1 + tolerance) * errors.min() < np.asarray(known(self.forecast_error))[best]:
            i, j, k = map(int, np.unravel_index(errors.argmin(), errors.shape))
            choice = self._choice(self.delays[i], self.ranks[j])
            choice = ClosedPlan(choice.plan, self.closures[k]).extending(choice)
            note = f"chosen among {errors.size} closed cells, for a held-out error of {errors.min():.3g}"
        else:
            choice, note = self._choice(self.delays[best[0]], self.ranks[best[1]]), self.reason(tolerance)
        choice = choice._replace(notes=(*choice.notes, note))
        return judge(estimate(choice), choice)

    def table(self) -> Any:
        """One row of a pandas table for each cell."""
        import pandas as pd

        refuse_tracers(self, "table")
        if self.status.ndim > 2:
            return members_table(self)
        return pd.DataFrame(
            {
                "delays": np.repeat(self.delays, len(self.ranks)),
                "tau": np.repeat(np.asarray(self.taus), len(self.ranks)),
                "rank": np.tile(self.ranks, len(self.delays)),
                **{
                    name: np.asarray(getattr(self, name)).ravel()
                    for name in ("forecast_error", "closure_error", "antisymmetry_defect")
                },
                **{
                    f"closed_error_{k}": np.asarray(self.closed_error)[..., k].ravel()
                    for k in range(len(self.closures))
                },
                "largest_residual": np.fmax.reduce(np.asarray(self.residuals), axis=-1).ravel(),
                "status": [Status(int(bits)).name for bits in np.asarray(self.status).ravel()],
            }
        )

    def __repr__(self) -> str:
        return text_table(*self._describe())

    def _repr_html_(self) -> str:
        return html_table(*self._describe())

    def _describe(self) -> tuple[list[str], list[list[str]]]:
        heading = f"Grid: {len(self.delays)} windows × {len(self.ranks)} ranks"
        errors = concrete(self.forecast_error)
        if errors is None or tracers(self):
            return [f"{heading} (traced)"], []
        if errors.ndim > 2:
            flat = np.nan_to_num(errors.reshape(-1, errors[(0,) * (errors.ndim - 2)].size), nan=np.inf)[:12]
            best = [(*divmod(int(row.argmin()), len(self.ranks)), float(row.min())) for row in flat]
            lines = [
                [str(n), str(self.delays[i]), str(self.ranks[j]), cell(e, 3)]
                for n, (i, j, e) in enumerate(best)
            ]
            return [f"{heading} (a batch of {errors.shape[:-2]})"], [
                ["member", "delays", "rank", "least error"],
                *lines,
            ]
        rows, columns = (
            np.unique(np.linspace(0, n - 1, min(n, 10)).round().astype(int)) for n in errors.shape
        )
        return [
            heading,
            f"  held-out RMS error over {self.horizon} steps; the mean scores {self.mean_error:.3g}",
        ], [
            ["delays \\ rank", *(str(self.ranks[j]) for j in columns)],
            *([str(self.delays[i]), *(cell(float(errors[i, j]), 3) for j in columns)] for i in rows),
        ]

    def _require_single(self) -> None:
        if self.status.ndim > 2:
            raise ValueError("This is a batch of sweeps. Pick one, as in grids[0].")
