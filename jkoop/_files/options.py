import dataclasses
from collections.abc import Sequence

from .header import plain


@dataclasses.dataclass(frozen=True)
class Options:
    """What settles the ambiguities of a file. `read` documents them."""

    columns: Sequence[str | int]
    time: Sequence[str | int]
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    missing: Sequence[str | float]
    sheet: str | int | None

    @property
    def ignores_time(self) -> bool:
        return [plain(str(name)) for name in self.time] == ["none"]
