from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike

from ..._model.model import Model
from ..._numerics.tracing import refuse_tracers
from ..._reporting.text import html_table, text_table
from .assemble import family_fields
from .fields import FamilyFields
from .interpolated import model_at
from .onsets import columns_of, onset_rows
from .summary import describe, member_rows


class Family(FamilyFields):
    """Models of one system at several values of its parameters, with their modes sorted into branches.

    A branch follows one mode through crossings, and through members that lack it or do not trust it. Modes
    that are untrusted and continue nowhere are left out. Branches come strongest first, each before its
    conjugate. `frequencies`, `growth_rates`, `periods` and `damping_ratios` are as for a `Model`.

    It is a pytree. `grad` passes through making it, and `at` also works under `jit` and `vmap`.

    Args:
        models: A list of at least three, or the batch that `vmap` gives. Windows, ranks and steps may differ.
        values: Shape (members,), or (members, parameters) on a grid or scattered. They are all different, in
            any order.

    Attributes:
        values: In rising order, by the first parameter and then by the next, which is that of the rows below.
        eigenvalues: Shape (members, branches), with NaN where a branch is absent.
        amplitudes: As in each member.
        trusted: Each member's own verdict.
        errors: How far each eigenvalue is from the spline through the other members'.

    Raises:
        ValueError: If values repeat, if there are too few members, or if the members'
            channels differ.

    Example:
        ```python
        k, speeds = np.arange(300), np.linspace(0, 1, 5)
        ys = [np.exp(0.01 * (p - 0.6) * k) * np.cos((0.3 + 0.1 * p) * k) for p in speeds]
        family = jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], speeds)
        print(family, family.frequencies)
        ```
    """

    def __init__(self, models: Sequence[Model] | Model, values: ArrayLike) -> None:
        for name, value in family_fields(models, values).items():
            setattr(self, name, value)

    def at(self, value: ArrayLike | Sequence[float], *, dt: float | None = None) -> Model:
        """The model at any value, from cubic splines of the branches. It is differentiable in the value.

        It has the branches that reach the nearest member, and the members' median window. Its `notes` give
        the error from leaving members out, and so do its `residuals`, for each mode and over one step. It
        warns outside the members' range. Under `jit` and `vmap` absent branches are masked, as NaN.

        Args:
            value: Of the parameter, or of each.
            dt: The model's step. It is needed only if the members' differ.

        Returns:
            A `Model`. It has no record, so it cannot be refitted.

        Raises:
            ValueError: If the value is not a finite number for each parameter, or `dt` is needed.

        Example:
            ```python
            k, speeds = np.arange(300), np.linspace(0, 1, 5)
            ys = [np.exp(0.01 * (p - 0.6) * k) * np.cos((0.3 + 0.1 * p) * k) for p in speeds]
            family = jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], speeds)
            y = np.cos(0.36 * k)
            assert np.allclose(family.at(0.6).forecast(y[:30], 270), y[30:])
            ```
        """
        return model_at(self, value, dt)

    def onsets(self, between: tuple[ArrayLike, ArrayLike] | None = None) -> Any:
        """Where a branch's growth rate crosses zero.

        It must be clear of zero on both sides, so the neutral modes of a limit cycle have no onset. With
        several parameters, the onsets are the points where the boundary passes between neighbouring members.

        Args:
            between: The lowest and the highest value to look at. By default those of the members. Beyond
                them the branches are extrapolated, with a warning. With several parameters, the two ends of a
                straight path to look along.

        Returns:
            A pandas table of the branch, the value, its 90% error, the frequency there, and whether the
            branch is unstable "above" or "below". Several parameters give `value_0`, `error_0` and so on,
            along the path. The error has the members' standard errors in it, and the bend of the branch.

        Example:
            ```python
            k, speeds = np.arange(300), np.linspace(0, 1, 5)
            ys = [np.exp(0.01 * (p - 0.6) * k) * np.cos((0.3 + 0.1 * p) * k) for p in speeds]
            family = jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], speeds)
            assert np.allclose(family.onsets()["value"], 0.6)
            ```
        """
        import pandas as pd

        refuse_tracers(self, "onsets")
        return pd.DataFrame(onset_rows(self, between), columns=columns_of(self))

    def table(self) -> Any:
        """Each branch's frequency, growth rate, amplitude, error and verdict, at each member that has it.

        Returns:
            A pandas table. On real data a conjugate pair is one row: the sinusoid.

        Example:
            ```python
            k, speeds = np.arange(300), np.linspace(0, 1, 5)
            ys = [np.exp(0.01 * (p - 0.6) * k) * np.cos((0.3 + 0.1 * p) * k) for p in speeds]
            family = jkoop.Family([jkoop.fit(y, delays=30, rank=2) for y in ys], speeds)
            print(family.table())
            ```
        """
        import pandas as pd

        refuse_tracers(self, "table")
        return pd.DataFrame(member_rows(self))

    def __repr__(self) -> str:
        return text_table(*describe(self))

    def _repr_html_(self) -> str:
        return html_table(*describe(self))
