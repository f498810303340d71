"""The result of one check, which is one line of the report."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """The result of one check. Its fields are those of an entry in `checks` of `doctor --json`.

    Attributes:
        check: What was checked, such as "mount" or "disk". One check may give several findings.
        result: A fault would keep the roof shut or the night empty, and a warning deserves attention.
        detail: What was found.
        fix: The remedy, which every warning and fault has.
    """

    check: str
    result: Literal["ok", "warning", "fault"]
    detail: str
    fix: str | None = None
