"""Reads the angles and magnitudes of CCSDS Tracking Data Messages, in KVN and XML."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import erfa

from skymodel.arrays import rotate, rotate_back
from skymodel.earth.frames import gcrs_from_teme
from skymodel.earth.site import Site
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.ccsds import kvn_entries, parse_quantity
from skymodel.files.naming import naming
from skymodel.files.text import first_lines
from skymodel.files.xml import xml_tags
from skymodel.measurements.record import Measurement
from skymodel.measurements.stations import Stations
from skymodel.sky.directions import Direction, unit_vectors
from skymodel.time.scales import posix_from_tai, tt_julian_date
from skymodel.time.utc import parse_utc
from skymodel.visibility.astrometry import as_among_stars

_OPTICAL = ("ANGLE_1", "ANGLE_2", "MAG")
_AHEAD_OF_TAI_S = {"TAI": 0.0, "TT": 32.184, "GPS": -19.0}
_FIXED_FRAMES = ("EME2000", "J2000", "ICRF", "ICRF2", "ICRF3", "GCRF")


@dataclass
class _Segment:
    """`records` holds each epoch's first line and its values."""

    metadata: dict[str, str] = field(default_factory=dict)
    records: dict[str, tuple[int, dict[str, float]]] = field(default_factory=dict)

    def word(self, keyword: str, default: str = "") -> str:
        return self.metadata.get(keyword, default).upper()

    def add(self, line: int, keyword: str, value: str) -> None:
        if keyword in _OPTICAL:
            timed, bracket, unit = value.partition("[")
            if len(words := timed.rsplit(maxsplit=1)) != 2:
                raise InputError(f"{keyword} needs an epoch and a value")
            number = parse_quantity(words[1] + bracket + unit, keyword, None if keyword == "MAG" else "deg")
            if self.records.setdefault(words[0], (line, {}))[1].setdefault(keyword, number) != number:
                raise InputError(f"an earlier {keyword} has the same epoch and another value; remove one")
        elif keyword != "COMMENT":
            self.metadata[keyword] = value.strip("'\"\u2018\u2019")
        elif said := re.match(r"(SITE|BAND|TRACK_ID)[ =]+(\S+)", value):
            self.metadata.setdefault(said[1], said[2])


def is_tdm(text: str) -> bool:
    return "CCSDS_TDM_VERS" in "".join(first_lines(text)).upper()


def parse_tdm(text: str, source: str, stations: Stations) -> list[Measurement]:
    segments: list[_Segment] = []
    entries = _xml_entries(text, source) if text.lstrip().startswith("<") else _kvn_entries(text, source)
    for line, keyword, value in entries:
        if keyword == "META_START":
            segments.append(_Segment())
        elif segments:
            with naming(f"{source}: line {line}"):
                segments[-1].add(line, keyword, value)
    measurements = []
    for number, segment in enumerate(segments, start=1):
        for epoch, (line, values) in segment.records.items():
            with naming(f"{source}: line {line}"):
                measurements.append(_measurement(segment, f"{source}#{number}", epoch, values, stations))
    return measurements


def _kvn_entries(text: str, source: str) -> Iterator[tuple[int, str, str]]:
    """What stands between messages, such as a title or the end of a mail, is passed over."""
    number = 0
    is_open = False
    for number, keyword, value in kvn_entries(text):
        if keyword:
            is_open = keyword != "DATA_STOP" and (is_open or keyword in ("META_START", "DATA_START", *_OPTICAL))
            yield number, keyword, value
        elif is_open:
            raise InputError(f"{source}: line {number}: is not KEYWORD = value; mend or remove it")
    if is_open and not text.endswith("\n"):
        raise InputError(f"{source}: line {number}: is cut short, with no DATA_STOP; fetch it again")


def _xml_entries(text: str, source: str) -> Iterator[tuple[int, str, str]]:
    epoch = ""
    for tag in xml_tags(text, source):
        if tag.name == "SEGMENT" and tag.text is None:
            yield tag.line, "META_START", ""
        elif tag.text is not None:
            epoch = tag.text if tag.name == "EPOCH" else epoch
            yield tag.line, tag.name, f"{epoch} {tag.text}" if tag.name in _OPTICAL else tag.text


def _measurement(
    segment: _Segment, label: str, epoch: str, values: dict[str, float], stations: Stations
) -> Measurement:
    # The light ends at the telescope, whichever participant that is.
    path = segment.word("PATH", "2,1").replace(" ", "").split(",")
    station = segment.metadata.get(f"PARTICIPANT_{path[-1]}", "")
    target = segment.metadata.get(f"PARTICIPANT_{next((stop for stop in path if stop != path[-1]), 2)}", "")
    site = Site.parse(segment.word("SITE")) if "," in segment.word("SITE") else stations.site_of(station)
    is_number = re.fullmatch(r"\d{1,9}|[A-HJ-NP-Z]\d{4}", target)
    is_named = not is_number and target.upper() not in ("", "UNKNOWN")
    tai_s = _tai_s(segment, epoch)
    seen = _direction(segment, values, tai_s, site) if values.keys() & {"ANGLE_1", "ANGLE_2"} else None
    return Measurement(
        tai_s=tai_s,
        norad_id=parse_norad_id(target) if is_number else None,
        ra_deg=seen.ra_deg if seen else None,
        dec_deg=seen.dec_deg if seen else None,
        magnitude=values.get("MAG"),
        band=segment.metadata.get("BAND"),
        site=site,
        track=target if is_named else segment.metadata.get("TRACK_ID", None if is_number else label),
    )


def _tai_s(segment: _Segment, epoch: str) -> float:
    if segment.word("TIMETAG_REF") == "TRANSMIT":
        raise InputError("its times are of when the light left the object; give TIMETAG_REF = RECEIVE times")
    system = segment.word("TIME_SYSTEM", "UTC")
    as_utc_tai_s = parse_utc(epoch)
    if system == "UTC":
        return as_utc_tai_s
    if system not in _AHEAD_OF_TAI_S:
        raise InputError(f"TIME_SYSTEM {system} is not read; give UTC, TAI, TT or GPS")
    return float(posix_from_tai(as_utc_tai_s)) - _AHEAD_OF_TAI_S[system]


def _direction(segment: _Segment, values: dict[str, float], tai_s: float, site: Site | None) -> Direction:
    if not values.keys() >= {"ANGLE_1", "ANGLE_2"}:
        raise InputError("ANGLE_1 and ANGLE_2 go together, with the same epoch; add the other or remove this one")
    is_corrected = segment.word("CORRECTIONS_APPLIED") == "YES"
    around_deg, up_deg = (
        values[name]
        + (0 if is_corrected else parse_quantity(segment.word(f"CORRECTION_{name}", "0"), "a correction", "deg"))
        for name in _OPTICAL[:2]
    )
    if not (-180 <= around_deg <= 360 and abs(up_deg) <= 90):
        raise InputError(f"the angles {around_deg:g}, {up_deg:g} are off the sky; they must be in degrees")
    kind = segment.word("ANGLE_TYPE")
    frame = segment.word("REFERENCE_FRAME", "EME2000")
    if kind == "AZEL":
        if site is None:
            raise InputError("azimuth and elevation need the telescope's place; give --site or --sites")
        return Direction.of(as_among_stars(site.toward_gcrs(around_deg, up_deg, tai_s), tai_s))
    if kind != "RADEC":
        raise InputError(f"ANGLE_TYPE {kind or 'is missing, and'} cannot be read; give RADEC or AZEL")
    vector = unit_vectors(around_deg, up_deg)
    if frame == "TOD":
        vector = rotate_back(erfa.pnm00b(*tt_julian_date(tai_s)), vector)
    elif frame == "TEME":
        vector = rotate(gcrs_from_teme(tai_s), vector)
    elif frame not in _FIXED_FRAMES:
        raise InputError(f"REFERENCE_FRAME {frame} is not read; give EME2000, ICRF, GCRF, TOD or TEME")
    # Angles already corrected for annual aberration are put back to how the star field showed them.
    if is_corrected and parse_quantity(segment.word("CORRECTION_ABERRATION_YEARLY", "0"), "the aberration"):
        vector = as_among_stars(vector, tai_s)
    return Direction.of(vector)
