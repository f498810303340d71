"""Writes CCSDS Tracking Data Messages, version 2, in KVN and XML."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from skymodel.errors import InputError
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text
from skymodel.measurements.record import Measurement


@dataclass(frozen=True)
class _Segment:
    metadata: Pairs
    observations: list[tuple[str, str, str]]  # keyword, epoch, value


def write_tdm_kvn(measurements: Iterable[Measurement], created_tai_s: float) -> str:
    lines = ["CCSDS_TDM_VERS = 2.0", *kvn_lines(header(created_tai_s))]
    for segment in _segments(measurements):
        data = [f"{keyword} = {epoch} {value}" for keyword, epoch, value in segment.observations]
        lines += ["", "META_START", *kvn_lines(segment.metadata), "META_STOP", "DATA_START", *data, "DATA_STOP"]
    return "\n".join(lines) + "\n"


def write_tdm_xml(measurements: Iterable[Measurement], created_tai_s: float) -> str:
    root, body = xml_message("tdm", created_tai_s)
    for segment in _segments(measurements):
        element = add_block(body, "segment", [])
        add_block(element, "metadata", segment.metadata)
        data = add_block(element, "data", [])
        for keyword, epoch, value in segment.observations:
            add_block(data, "observation", [("EPOCH", epoch), (keyword, value)])
    return xml_text(root)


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


def _metadata(track: list[Measurement]) -> Pairs:
    first = track[0]
    pairs = [
        ("COMMENT", "Angles are topocentric and read off the star field: no aberration correction is applied."),
        ("COMMENT", first.site and f"SITE {first.site} (WGS84 latitude, east longitude, height in metres)"),
        ("COMMENT", first.band and f"BAND {first.band}"),
        ("TRACK_ID", first.track),
        ("TIME_SYSTEM", "UTC"),
        ("START_TIME", ccsds_epoch(first.tai_s)),
        ("STOP_TIME", ccsds_epoch(track[-1].tai_s)),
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
        yield "ANGLE_1", ccsds_epoch(point.tai_s), f"{round(point.ra_deg, 7) % 360:.7f}"
        yield "ANGLE_2", ccsds_epoch(point.tai_s), f"{point.dec_deg:.7f}"
    if point.magnitude is not None and not point.is_limit:
        yield "MAG", ccsds_epoch(point.tai_s), f"{point.magnitude:.3f}"
