"""Progress bars, on standard error."""

from typing import Any


def progress_bar(total: int | None, description: str, show: bool | None, unit: str) -> Any:
    """With `show=None`, the bar appears only once the work has taken two seconds."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=f" {unit}",
        disable=show is False,
        delay=0 if show else 2,
        leave=False,
    )
