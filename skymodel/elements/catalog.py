"""A collection of element sets, read from files in any supported format."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.omm import parse_omm
from skymodel.elements.tle import has_tle_lines, parse_tle
from skymodel.errors import InputError
from skymodel.files.headings import column_key
from skymodel.files.text import first_lines, read_text, reject_empty_or_html

# How much of a file is sampled to tell elements from measurements: past any header, yet quick for a large file.
_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 20000


class Catalog:
    """Element sets by object. An object may have many; the one nearest the time of interest is used.

    Its length is the number of objects, and `in` tests for a catalogue number.

    Args:
        entries: Element sets, and any rejections, as the readers yield them.

    Attributes:
        element_sets: All the usable sets, in the order given.
        rejected: The sets that could not be used, with the reasons.
    """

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
        """The catalogue numbers, in the order in which the objects first appear."""
        return list(self._by_object)

    def history(self, norad_id: int) -> list[ElementSet]:
        """Return the sets of object `norad_id`, oldest first. Raises `InputError` if it has none."""
        if norad_id not in self:
            raise InputError(f"object {norad_id} is not in the catalogue; `ravenwatch catalog` lists what is")
        return sorted(self._by_object[norad_id], key=lambda elements: elements.epoch_tai_s)

    def nearest(self, norad_id: int, tai_s: float) -> ElementSet:
        """Return the set of object `norad_id` whose epoch is closest to `tai_s`, or the newer of two as close.

        If it has no name, it is given that of the newest set that has one.
        """
        newest_first = self.history(norad_id)[::-1]
        best = min(newest_first, key=lambda elements: abs(elements.epoch_tai_s - tai_s))
        name = best.name or next((elements.name for elements in newest_first if elements.name), None)
        return best if name == best.name else replace(best, name=name)

    def all_nearest(self, tai_s: float) -> list[ElementSet]:
        """Return, for every object, the set whose epoch is closest to `tai_s`."""
        return [self.nearest(norad_id, tai_s) for norad_id in self._by_object]


def read_catalog(*paths: Path | str) -> Catalog:
    """Read files of element sets into one catalogue. A bad set is listed in its `rejected`, and the rest load.

    Args:
        paths: TLE, 3LE or OMM files. The format of each is recognised by its content.

    Raises:
        InputError: If a file cannot be read, or holds no usable set.
    """
    return Catalog(entry for path in paths for entry in _entries(read_text(path), str(path)))


def parse_catalog(text: str, source: str) -> Catalog:
    """Read a `text` as `read_catalog` reads a file. `source` names it in errors and rejections."""
    return Catalog(_entries(text, source))


def holds_only_elements(text: str) -> bool:
    """Return whether `text` is a file of elements, as against measurements that quote a set in their header."""
    lines = [line for line in first_lines(text)[:_SAMPLED_LINES] if line.strip() and not line.lstrip().startswith("#")]
    has_omm_keyword = "MEAN_MOTION" in text[:_SAMPLED_CHARACTERS].upper()
    if has_omm_keyword or "meanmotion" in column_key("".join(lines)[:_SAMPLED_CHARACTERS]):
        return True
    # Even with name lines, at least half the lines of a TLE file are element lines.
    element_lines = sum(map(has_tle_lines, lines))
    return 0 < len(lines) <= 2 * element_lines


def _entries(text: str, source: str) -> list[ElementSet | Rejection]:
    # A name line may start like XML or JSON, and an OMM may quote its TLE.
    is_tle = has_tle_lines(text) and "MEAN_MOTION" not in text
    entries = list(parse_tle(text, source)) if is_tle else parse_omm(text, source)
    if entries and not all(isinstance(entry, Rejection) for entry in entries):
        return entries

    reject_empty_or_html(text, source)
    if not entries:
        raise InputError(f"{source}: holds no element sets; give TLE, 3LE, or OMM as XML, KVN, JSON or CSV")
    first = next(entry for entry in entries if isinstance(entry, Rejection))
    raise InputError(f"{source}: line {first.line}: {first.reason}. No set in it is usable; mend it or fetch it again")
