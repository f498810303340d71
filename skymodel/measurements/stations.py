"""Observers' site lists, which say where the stations named in IOD lines and TDMs are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.table import parse_number
from skymodel.files.text import read_text


@dataclass
class Stations:
    """`unlisted` gathers the names that were given the `default` site for want of their own."""

    default: Site | None = None
    listed: Mapping[str, Site] = field(default_factory=dict)
    unlisted: set[str] = field(default_factory=set)

    def site_of(self, name: str) -> Site | None:
        if name not in self.listed:
            self.unlisted.add(name)
        return self.listed.get(name, self.default)


def read_stations(path: Path | str) -> dict[str, Site]:
    """Lines of a name, perhaps a short code of letters, latitude, east longitude and height in metres."""
    sites: dict[str, Site] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        words = line.partition("#")[0].split()
        if not words or (not sites and any(word.lower().startswith("lat") for word in words[1:3])):
            continue
        numbers = words[2:5] if len(words) > 1 and words[1][0].isalpha() else words[1:4]
        try:
            if len(numbers) < 3:
                raise InputError("a number is missing")
            sites[words[0]] = Site(*(parse_number(word, "a coordinate") for word in numbers))
        except InputError as error:
            raise InputError(f"{path}: line {number}: {error}; write it as in `4171 XX 52.8344 6.3785 10`") from None
    if not sites:
        raise InputError(f"{path}: lists no sites; write one on each line, as in `4171 XX 52.8344 6.3785 10`")
    return sites
