"""CCSDS Tracking Data Messages, version 2, in KVN and XML."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.time.utc import format_utc

_Pairs = list[tuple[str, str]]


@dataclass(frozen=True)
class _Segment:
    metadata: _Pairs
    observations: list[tuple[str, str, str]]  # keyword, epoch, value


def write_tdm_kvn(measurements: Iterable[Measurement], created_tai_s: float) -> str:
    lines = ["CCSDS_TDM_VERS = 2.0", *_kvn(_header(created_tai_s))]
    for segment in _segments(measurements):
        data = [f"{keyword} = {epoch} {value}" for keyword, epoch, value in segment.observations]
        lines += ["", "META_START", *_kvn(segment.metadata), "META_STOP", "DATA_START", *data, "DATA_STOP"]
    return "\n".join(lines) + "\n"


def write_tdm_xml(measurements: Iterable[Measurement], created_tai_s: float) -> str:
    root = ElementTree.Element("tdm", id="CCSDS_TDM_VERS", version="2.0")
    _add_block(root, "header", _header(created_tai_s))
    body = ElementTree.SubElement(root, "body")
    for segment in _segments(measurements):
        element = ElementTree.SubElement(body, "segment")
        _add_block(element, "metadata", segment.metadata)
        data = ElementTree.SubElement(element, "data")
        for keyword, epoch, value in segment.observations:
            _add_block(data, "observation", [("EPOCH", epoch), (keyword, value)])
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _kvn(pairs: _Pairs) -> Iterator[str]:
    return (f"COMMENT {value}" if keyword == "COMMENT" else f"{keyword} = {value}" for keyword, value in pairs)


def _add_block(parent: ElementTree.Element, tag: str, pairs: _Pairs) -> None:
    block = ElementTree.SubElement(parent, tag)
    for keyword, value in pairs:
        ElementTree.SubElement(block, keyword).text = value


def _epoch(tai_s: float) -> str:
    return format_utc(tai_s, 6).removesuffix("Z")


def _header(created_tai_s: float) -> _Pairs:
    return [("CREATION_DATE", _epoch(created_tai_s)), ("ORIGINATOR", "RAVENWATCH")]


def _segments(measurements: Iterable[Measurement]) -> list[_Segment]:
    """One for each track of each object from each site."""
    tracks: dict[tuple[object, ...], list[Measurement]] = {}
    for measurement in sorted(measurements, key=lambda measurement: measurement.tai_s):
        tracks.setdefault((measurement.norad_id, measurement.track, measurement.site, measurement.band), []).append(
            measurement
        )
    if not tracks:
        raise InputError(
            "a TDM needs a measurement with a time and a sky position, and there is none; write CSV instead"
        )
    return [
        _Segment(_metadata(track), [entry for point in track for entry in _observations(point)])
        for track in tracks.values()
    ]


def _metadata(track: list[Measurement]) -> _Pairs:
    first = track[0]
    pairs = [
        ("COMMENT", "Angles are topocentric and read off the star field: no aberration correction is applied."),
        ("COMMENT", first.site and f"SITE {first.site} (WGS84 latitude, east longitude, height in metres)"),
        ("COMMENT", first.band and f"BAND {first.band}"),
        ("TRACK_ID", first.track),
        ("TIME_SYSTEM", "UTC"),
        ("START_TIME", _epoch(first.tai_s)),
        ("STOP_TIME", _epoch(track[-1].tai_s)),
        ("PARTICIPANT_1", "TELESCOPE"),
        ("PARTICIPANT_2", "UNKNOWN" if first.norad_id is None else str(first.norad_id)),
        ("MODE", "SEQUENTIAL"),
        ("PATH", "2,1"),
        ("TIMETAG_REF", "RECEIVE"),
        ("ANGLE_TYPE", "RADEC"),
        ("REFERENCE_FRAME", "ICRF"),
    ]
    return [(keyword, value) for keyword, value in pairs if value]


def _observations(point: Measurement) -> Iterator[tuple[str, str, str]]:
    if point.ra_deg is not None:
        yield "ANGLE_1", _epoch(point.tai_s), f"{round(point.ra_deg, 7) % 360:.7f}"
        yield "ANGLE_2", _epoch(point.tai_s), f"{point.dec_deg:.7f}"
    if point.magnitude is not None:
        yield "MAG", _epoch(point.tai_s), f"{point.magnitude:.3f}"
