"""A collection of element sets, read from files in any supported format."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.omm import parse_omm
from skymodel.elements.tle import has_tle_lines, parse_tle
from skymodel.errors import InputError
from skymodel.files.headings import column_key
from skymodel.files.text import first_lines, read_text, refuse_if_hollow


class Catalog:
    """Element sets by object. An object may have many; the one nearest the time of interest is used."""

    def __init__(self, entries: Iterable[ElementSet | Rejection] = ()) -> None:
        self.element_sets: list[ElementSet] = []
        self.rejected: list[Rejection] = []
        self._by_object: dict[int, list[ElementSet]] = {}
        for entry in entries:
            if isinstance(entry, Rejection):
                self.rejected.append(entry)
            else:
                self.element_sets.append(entry)
                self._by_object.setdefault(entry.norad_id, []).append(entry)

    def __len__(self) -> int:
        return len(self._by_object)

    def __contains__(self, norad_id: object) -> bool:
        return norad_id in self._by_object

    @property
    def norad_ids(self) -> list[int]:
        return list(self._by_object)

    def history(self, norad_id: int) -> list[ElementSet]:
        """The object's sets, oldest first."""
        if norad_id not in self:
            raise InputError(f"object {norad_id} is not in the catalogue; `ravenwatch catalog` lists what is")
        return sorted(self._by_object[norad_id], key=lambda elements: elements.epoch_tai_s)

    def nearest(self, norad_id: int, tai_s: float) -> ElementSet:
        """The set whose epoch is closest to `tai_s`, named from another set if it has no name itself."""
        newest_first = self.history(norad_id)[::-1]
        best = min(newest_first, key=lambda elements: abs(elements.epoch_tai_s - tai_s))
        name = best.name or next((elements.name for elements in newest_first if elements.name), None)
        return best if name == best.name else replace(best, name=name)

    def all_nearest(self, tai_s: float) -> list[ElementSet]:
        return [self.nearest(norad_id, tai_s) for norad_id in self._by_object]


def read_catalog(*paths: Path | str) -> Catalog:
    """Read TLE, 3LE and OMM files. A bad set is listed in `rejected`; a file with no good set is an error."""
    return Catalog(entry for path in paths for entry in _entries(read_text(path), str(path)))


def parse_catalog(text: str, source: str) -> Catalog:
    return Catalog(_entries(text, source))


def holds_only_elements(text: str) -> bool:
    """As against measurements, which may quote an element set in their header."""
    lines = [line for line in first_lines(text)[:200] if line.strip() and not line.lstrip().startswith("#")]
    is_omm = "MEAN_MOTION" in text[:20000].upper() or "meanmotion" in column_key("".join(lines)[:20000])
    return is_omm or 0 < len(lines) <= 2 * sum(map(has_tle_lines, lines))


def _entries(text: str, source: str) -> list[ElementSet | Rejection]:
    # A name line may start like XML or JSON, and an OMM may quote its TLE.
    is_tle = has_tle_lines(text) and "MEAN_MOTION" not in text
    entries = list(parse_tle(text, source)) if is_tle else parse_omm(text, source)
    if not entries or all(isinstance(entry, Rejection) for entry in entries):
        refuse_if_hollow(text, source)
    if not entries:
        raise InputError(f"{source}: holds no element sets; give TLE, 3LE, or OMM as XML, KVN, JSON or CSV")
    if isinstance(first := entries[0], Rejection) and all(isinstance(e, Rejection) for e in entries):
        raise InputError(
            f"{source}: line {first.line}: {first.reason}. No set in it is usable; mend it or fetch it again"
        )
    return entries
