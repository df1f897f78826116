"""A family in words."""

from typing import Any

import numpy as np

from ..._numerics.tracing import tracers
from ..._reporting.text import cell
from .fields import FamilyFields
from .onsets import onset_rows

_SHOWN = 12


def member_rows(family: FamilyFields) -> list[dict[str, Any]]:
    """One for each branch at each member that has it. On real data a conjugate pair is one: the sinusoid."""
    values, rates, amplitudes, errors, trusted, paired = map(
        np.asarray,
        (
            family.values,
            family.eigenvalues,
            family.amplitudes,
            family.errors,
            family.trusted,
            family.curves.paired,
        ),
    )
    return [
        {
            "branch": branch,
            **dict(zip(family._columns("value"), values[member].ravel().tolist(), strict=True)),
            "frequency": float(rates[member, branch].imag / (2 * np.pi)),
            "growth_rate": float(rates[member, branch].real),
            "amplitude": float(amplitudes[member, branch] * (1 + paired[member, curve])),
            "error": float(errors[member, branch]),
            "trusted": bool(trusted[member, branch]),
        }
        for curve, branch in enumerate(family._leaders)
        for member in np.flatnonzero(~np.isnan(rates[:, branch]))
    ]


def describe(family: FamilyFields) -> tuple[list[str], list[list[str]]]:
    """A heading and the rows of a table."""
    heading = f"Family: {family.eigenvalues.shape[-2]} members, {len(family.curve_of)} branches"
    if tracers(family):
        return [f"{heading} (traced)"], []
    rows, every = (
        [["branch", *family._columns("values"), "frequency", "growth rate", "median error", "trusted"]],
        member_rows(family),
    )
    for branch in family._leaders[:_SHOWN]:
        own = [row for row in every if row["branch"] == branch]
        columns = (
            [row[name] for row in own] for name in (*family._columns("value"), "frequency", "growth_rate")
        )
        ends = (column if family.values.ndim == 1 else sorted(column) for column in columns)
        ranges = (f"{cell(column[0])} to {cell(column[-1])}" for column in ends)
        error = cell(float(np.median([row["error"] for row in own])), 2)
        rows.append([str(branch), *ranges, error, f"{sum(row['trusted'] for row in own)} of {len(own)}"])
    more = len(family._leaders) - _SHOWN
    onsets = [
        f"  branch {row['branch']} is unstable {row['unstable']} {row['value']:.5g} ± {row['error']:.1g}"
        for row in (onset_rows(family) if family.values.ndim == 1 else ())
    ]
    return [heading, *onsets], rows + [[f"{more} more", *[""] * (len(rows[0]) - 1)]] * (more > 0)
