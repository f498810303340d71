"""One line of the report."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """A fault would keep the roof shut or the night empty; a warning is worth a look."""

    check: str
    result: Literal["ok", "warning", "fault"]
    detail: str
    fix: str | None = None
