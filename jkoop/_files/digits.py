"""Times that are written as plain numbers, whose digits are fields of a clock or a calendar."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

Values = Float[np.ndarray, " rows"]


def as_months(values: Values, name: str) -> list[str] | None:
    """Dates for years with a month or a quarter after the point, such as 2000.12, 2001.01."""
    years = np.floor(values)
    if years.min() < 1000 or years.max() >= 3000:
        return None
    for digits, parts in ((100, 12), (10, 4)):
        fields = (values - years) * digits
        counts = np.round(fields)
        if np.abs(fields - counts).max() > 1e-6 or counts.min() < 1 or counts.max() > parts:
            continue
        # Within one year they could be decimals, unless the column is named as dates.
        if np.ptp(years) > 0 or re.match("date|datum|month", name):
            months = (counts - 1) * (12 // parts) + 1
            return [f"{year:.0f}-{month:02.0f}-01" for year, month in zip(years, months, strict=True)]
    return None


def as_clock_times(values: Values, cells: pd.Series, name: str) -> list[str] | None:
    """Times of day for hhmm or hhmmss, such as 0050, 0100. It raises if they could as well be numbers."""
    if (
        (values % 1).any()
        or values.min() < 0
        or values.max() > 240_000
        or re.match("day|year|sec|date", name)
    ):
        return None
    widths = {len(text) for text in cells} if cells.dtype == object else set()
    padded = widths in ({4}, {6}) and any(text[0] == "0" for text in cells)
    with_seconds = values.max() > 2400 or (padded and widths == {6})
    digits = values.astype(int) * (1 if with_seconds else 100)
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    if minutes.max() > 59 or seconds.max() > 59:
        return None
    steps, on_the_clock = np.diff(values), np.diff(3600 * hours + 60 * minutes + seconds) % 86_400
    usual = np.median(on_the_clock)
    # Where a field carries over, the numbers jump and the clock does not.
    carries = int(((steps != np.median(steps)) & (on_the_clock == usual)).sum())
    if "hhmm" not in name and carries < 2 and not (padded and (carries or np.median(steps) == 100)):
        if carries == 0:
            return None
        row = int(((steps != np.median(steps)) & (on_the_clock == usual)).argmax()) + 1
        raise ValueError(
            f"Line {cells.index[row]}: the time {values[row]:.0f} after {values[row - 1]:.0f} is ambiguous: "
            "a clock without its colons, or a number after a gap. Put (hhmm) or a unit such as (s) in the "
            "column's name, or pass --time none and --dt."
        )
    return [f"{h:02}:{m:02}:{s:02}" for h, m, s in zip(hours, minutes, seconds, strict=True)]
