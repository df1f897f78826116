"""The names and units that stand above a table's data."""

import unicodedata

from .cells import CLOCK, is_number, is_time


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _is_unit(text: str) -> bool:
    return text[:1] in "([" or (len(text) <= 4 and plain(text) not in ("time", "date", "year", "zeit", "t"))


def are_names(cells: list[str]) -> bool:
    return not any(is_number(text) or is_time(text) for text in cells)


def names_and_units(
    above: list[list[str]], kinds: list[str], example: list[str]
) -> tuple[list[str], list[str]]:
    """From the rows just above the data that are as wide as it. Names come above units and the like."""
    width, used = len(kinds), [i for i, kind in enumerate(kinds) if kind != "empty"]

    def fitted(cells: list[str]) -> list[str] | None:
        if len(cells) == width - 1 and width > 2 and CLOCK.fullmatch(example[1]):
            return [cells[0], "", *cells[1:]]  # one name for a date and a time of day
        if len(cells) == width - 1 and width > 1 and len(above) == 1 and kinds[-1] != "empty":
            return ["", *cells]  # none for the row labels, as R writes
        return cells if len(cells) > used[-1] and 2 * sum(map(bool, cells)) >= len(used) else None

    def filled(cells: list[str]) -> list[str]:
        return [cells[i] for i in used if cells[i]]

    def qualifies(upper: list[str], lower: list[str]) -> bool:
        """Whether the lower row says more about the columns that the upper one names."""
        units = [_is_unit(text) for text in filled(lower)]
        settings = any(is_number(text) for i, text in enumerate(lower) if i not in used)
        titled = len(filled(upper)) < max(2, len(units))
        distinct = len(set(filled(upper))) == len(filled(upper))
        bare = all(units) or (
            distinct and (settings or 2 * sum(units) > len(units) > len(set(filled(lower))))
        )
        return bare and are_names(filled(upper)) and not titled

    rows = [row for row in map(fitted, above[-3:]) if row] if len(above) > 2 and fitted(above[-2]) else []
    rows = rows or [row for row in map(fitted, above[-2:]) if row]
    top = len(rows) - 1
    while top > 0 and qualifies(rows[top - 1], rows[top]):
        top -= 1
    return (rows[top] if rows else []), (rows[top + 1] if top + 1 < len(rows) and rows else [])
