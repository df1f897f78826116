"""Short lists, and small tables as text and as HTML."""

import html
import math
from collections.abc import Sequence
from typing import Any


def cell(value: Any, digits: int = 4) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None:
        return "-"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def rounded_to(value: float, error: float, most_digits: int) -> str:
    """With the digits that its error allows: up to the error's second, if that is known."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return cell(value, most_digits)
    last = math.floor(math.log10(error)) - 1
    if not (value := round(value, -last)):
        return "0"
    digits = math.floor(math.log10(abs(value))) - last + 1
    if digits > most_digits:
        return cell(value, most_digits)
    # Unlike "g", these keep the zeros that count.
    return f"{value:.{max(-last, 0)}f}" if 1e-6 <= abs(value) < 1e6 else f"{value:.{digits - 1}e}"


def listed(items: Sequence[Any]) -> str:
    return ", ".join(map(str, items[:8])) + ", …" * (len(items) > 8)


def text_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first row names the columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  " + "  ".join(text.rjust(width) for text, width in zip(row, widths, strict=True)) for row in rows
    ]
    return "\n".join([*heading, *lines])


def html_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    body = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row) + "</tr>"
        for row, tag in zip(rows, ["th", *["td"] * len(rows)], strict=False)
    )
    return f"<div><p>{'<br>'.join(map(html.escape, heading))}</p><table>{body}</table></div>"
