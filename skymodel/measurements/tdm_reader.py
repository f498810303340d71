"""Reads the angles and magnitudes of CCSDS Tracking Data Messages, in KVN and XML.

Both encodings are reduced to one stream of keywords and values, which is gathered into segments. The values that
share an epoch in a segment make one measurement, with its time converted to TAI and its angles to the ICRS star field.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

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

_ANGLE_KEYWORDS = ("ANGLE_1", "ANGLE_2")
_OPTICAL_KEYWORDS = (*_ANGLE_KEYWORDS, "MAG")
_AHEAD_OF_TAI_S = {"TAI": 0.0, "TT": 32.184, "GPS": -19.0}  # by the definitions of these time scales
# These differ from ICRS by some tens of milliarcseconds at most, and are taken as it.
_ICRS_FRAMES = ("EME2000", "J2000", "ICRF", "ICRF2", "ICRF3", "GCRF")


class _Record(NamedTuple):
    """The `values` of one epoch by keyword, and the first `line` that gave any."""

    line: int
    values: dict[str, float]


@dataclass
class _Segment:
    """One segment of a message: its `metadata` by keyword, and its `records` by the text of their epoch."""

    metadata: dict[str, str] = field(default_factory=dict)
    records: dict[str, _Record] = field(default_factory=dict)

    def setting(self, keyword: str, default: str = "") -> str:
        """Return a metadata value in capitals."""
        return self.metadata.get(keyword, default).upper()

    def add(self, line: int, keyword: str, value: str) -> None:
        if keyword in _OPTICAL_KEYWORDS:
            self._add_observation(line, keyword, value)
        elif keyword != "COMMENT":
            self.metadata[keyword] = value.strip("'\"\u2018\u2019")
        # Comments carry what the standard, or its first version, has no keyword for.
        elif match := re.match(r"(SITE|BAND|TRACK_ID)[ =]+(\S+)", value):
            self.metadata.setdefault(match[1], match[2])

    def _add_observation(self, line: int, keyword: str, value: str) -> None:
        """Add a value of the form `EPOCH NUMBER`, which may end in a unit in brackets."""
        epoch_and_number, bracket, unit = value.partition("[")
        words = epoch_and_number.rsplit(maxsplit=1)
        if len(words) != 2:
            raise InputError(f"{keyword} needs an epoch and a value")
        epoch, number_text = words
        number = parse_quantity(number_text + bracket + unit, keyword, None if keyword == "MAG" else "deg")
        record = self.records.setdefault(epoch, _Record(line, {}))
        if record.values.setdefault(keyword, number) != number:
            raise InputError(f"an earlier {keyword} has the same epoch and another value; remove one")


def is_tdm(text: str) -> bool:
    """Return whether a TDM's version keyword stands near the start of `text`, in either encoding."""
    return "CCSDS_TDM_VERS" in "".join(first_lines(text)).upper()


def parse_tdm(text: str, source: str, stations: Stations) -> list[Measurement]:
    """Read the optical measurements of one or more messages. Other kinds of data are skipped.

    Args:
        text: The messages, in KVN or XML.
        source: The name of their file, for errors and for labelling the tracks of unnamed objects.
        stations: Gives the site of the participant that receives the light, unless a comment does.

    Raises:
        InputError: If a line cannot be read, or its time system, angle type or frame is not supported.
    """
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
        for epoch, record in segment.records.items():
            with naming(f"{source}: line {record.line}"):
                measurements.append(_measurement(segment, f"{source}#{number}", epoch, record.values, stations))
    return measurements


def _kvn_entries(text: str, source: str) -> Iterator[tuple[int, str, str]]:
    """Yield each line's number, keyword and value. Text between messages, such as the end of a mail, is skipped."""
    number = 0
    is_in_segment = False
    for number, keyword, value in kvn_entries(text):
        if keyword:
            if keyword == "DATA_STOP":
                is_in_segment = False
            elif keyword in ("META_START", "DATA_START", *_OPTICAL_KEYWORDS):
                is_in_segment = True
            yield number, keyword, value
        elif is_in_segment:
            raise InputError(f"{source}: line {number}: is not KEYWORD = value; mend or remove it")
    if is_in_segment and not text.endswith("\n"):
        raise InputError(f"{source}: line {number}: is cut short, with no DATA_STOP; fetch it again")


def _xml_entries(text: str, source: str) -> Iterator[tuple[int, str, str]]:
    """Yield the entries that the same message would have in KVN."""
    epoch = ""
    for tag in xml_tags(text, source):
        if tag.name == "SEGMENT" and tag.text is None:
            yield tag.line, "META_START", ""
        elif tag.text is not None:
            if tag.name == "EPOCH":
                epoch = tag.text
            value = f"{epoch} {tag.text}" if tag.name in _OPTICAL_KEYWORDS else tag.text
            yield tag.line, tag.name, value


def _measurement(
    segment: _Segment, segment_label: str, epoch: str, values: dict[str, float], stations: Stations
) -> Measurement:
    station, target = _station_and_target(segment)
    site_text = segment.setting("SITE")
    site = Site.parse(site_text) if "," in site_text else stations.site_of(station)
    tai_s = _tai_s(segment, epoch)
    direction = _direction(segment, values, tai_s, site) if values.keys() & _ANGLE_KEYWORDS else None

    # An object with no catalogue number needs a track to keep its measurements together.
    norad_id = None
    if re.fullmatch(r"\d{1,9}|[A-HJ-NP-Z]\d{4}", target):
        norad_id = parse_norad_id(target)
        track = segment.metadata.get("TRACK_ID")
    elif target.upper() in ("", "UNKNOWN"):
        track = segment.metadata.get("TRACK_ID", segment_label)
    else:
        track = target
    return Measurement(
        tai_s=tai_s,
        norad_id=norad_id,
        ra_deg=direction.ra_deg if direction else None,
        dec_deg=direction.dec_deg if direction else None,
        magnitude=values.get("MAG"),
        band=segment.metadata.get("BAND"),
        site=site,
        track=track,
    )


def _station_and_target(segment: _Segment) -> tuple[str, str]:
    """Return the names of the two participants. The light's path ends at the telescope, whichever that is."""
    path = segment.setting("PATH", "2,1").replace(" ", "").split(",")
    station_number = path[-1]
    target_number = next((number for number in path if number != station_number), "2")
    station = segment.metadata.get(f"PARTICIPANT_{station_number}", "")
    target = segment.metadata.get(f"PARTICIPANT_{target_number}", "")
    return station, target


def _tai_s(segment: _Segment, epoch: str) -> float:
    if segment.setting("TIMETAG_REF") == "TRANSMIT":
        raise InputError("its times are of when the light left the object; give TIMETAG_REF = RECEIVE times")
    system = segment.setting("TIME_SYSTEM", "UTC")
    as_utc_tai_s = parse_utc(epoch)
    if system == "UTC":
        return as_utc_tai_s
    if system not in _AHEAD_OF_TAI_S:
        raise InputError(f"TIME_SYSTEM {system} is not read; give UTC, TAI, TT or GPS")
    # Taking the leap seconds out again leaves the calendar label as plain seconds in its own time scale.
    return float(posix_from_tai(as_utc_tai_s)) - _AHEAD_OF_TAI_S[system]


def _direction(segment: _Segment, values: dict[str, float], tai_s: float, site: Site | None) -> Direction:
    """Convert a record's two angles to a direction on the ICRS star field."""
    if not all(keyword in values for keyword in _ANGLE_KEYWORDS):
        raise InputError("ANGLE_1 and ANGLE_2 go together, with the same epoch; add the other or remove this one")
    is_corrected = segment.setting("CORRECTIONS_APPLIED") == "YES"
    first_deg = values["ANGLE_1"] + (0 if is_corrected else _correction_deg(segment, "ANGLE_1"))
    second_deg = values["ANGLE_2"] + (0 if is_corrected else _correction_deg(segment, "ANGLE_2"))
    if not (-180 <= first_deg <= 360 and abs(second_deg) <= 90):
        raise InputError(f"the angles {first_deg:g}, {second_deg:g} are off the sky; they must be in degrees")

    angle_type = segment.setting("ANGLE_TYPE")
    if angle_type == "AZEL":
        if site is None:
            raise InputError("azimuth and elevation need the telescope's place; give --site or --sites")
        return Direction.of(as_among_stars(site.toward_gcrs(first_deg, second_deg, tai_s), tai_s))
    if angle_type != "RADEC":
        raise InputError(f"ANGLE_TYPE {angle_type or 'is missing, and'} cannot be read; give RADEC or AZEL")

    vector = unit_vectors(first_deg, second_deg)
    frame = segment.setting("REFERENCE_FRAME", "EME2000")
    if frame == "TOD":  # true of date, so bias, precession and nutation are undone
        vector = rotate_back(erfa.pnm00b(*tt_julian_date(tai_s)), vector)
    elif frame == "TEME":
        vector = rotate(gcrs_from_teme(tai_s), vector)
    elif frame not in _ICRS_FRAMES:
        raise InputError(f"REFERENCE_FRAME {frame} is not read; give EME2000, ICRF, GCRF, TOD or TEME")
    # Angles already corrected for annual aberration are put back to how the star field showed them.
    if is_corrected and parse_quantity(segment.setting("CORRECTION_ABERRATION_YEARLY", "0"), "the aberration"):
        vector = as_among_stars(vector, tai_s)
    return Direction.of(vector)


def _correction_deg(segment: _Segment, keyword: str) -> float:
    return parse_quantity(segment.setting(f"CORRECTION_{keyword}", "0"), "a correction", "deg")
