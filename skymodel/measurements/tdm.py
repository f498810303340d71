"""Writes CCSDS Tracking Data Messages, version 2, in KVN and XML.

A message holds right ascensions, declinations and magnitudes, but no uncertainties and no upper limits. The site and
the band go in comments, which `tdm_reader` reads back.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from skymodel.errors import InputError
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text
from skymodel.measurements.record import Measurement


@dataclass(frozen=True)
class _Segment:
    """The content of one segment, before it is encoded."""

    metadata: Pairs
    observations: list[tuple[str, str, str]]  # keyword, epoch, value


def has_tracking_data(measurement: Measurement) -> bool:
    """Say whether a TDM can hold a `measurement`. It holds angles and magnitudes, but has no place for a limit."""
    has_magnitude = measurement.magnitude is not None and not measurement.is_limit
    return measurement.ra_deg is not None or has_magnitude


def write_tdm_kvn(measurements: Iterable[Measurement], created_tai_s: float) -> str:
    """Return one or more `measurements` as a TDM in KVN, with `created_tai_s` as its creation date."""
    lines = ["CCSDS_TDM_VERS = 2.0", *kvn_lines(header(created_tai_s))]
    for segment in _segments(measurements):
        data = [f"{keyword} = {epoch} {value}" for keyword, epoch, value in segment.observations]
        lines += ["", "META_START", *kvn_lines(segment.metadata), "META_STOP", "DATA_START", *data, "DATA_STOP"]
    return "\n".join(lines) + "\n"


def write_tdm_xml(measurements: Iterable[Measurement], created_tai_s: float) -> str:
    """Return one or more `measurements` as a TDM in XML, with `created_tai_s` as its creation date."""
    root, body = xml_message("tdm", created_tai_s)
    for segment in _segments(measurements):
        element = add_block(body, "segment", [])
        add_block(element, "metadata", segment.metadata)
        data = add_block(element, "data", [])
        for keyword, epoch, value in segment.observations:
            add_block(data, "observation", [("EPOCH", epoch), (keyword, value)])
    return xml_text(root)


def _segments(measurements: Iterable[Measurement]) -> list[_Segment]:
    """Make one segment for each track of each object, from each site and in each band."""
    tracks: dict[tuple[object, ...], list[Measurement]] = {}
    for measurement in sorted(measurements, key=lambda measurement: measurement.tai_s):
        key = (measurement.norad_id, measurement.track, measurement.site, measurement.band)
        tracks.setdefault(key, []).append(measurement)
    if not tracks:
        raise InputError(
            "a TDM needs a measurement with a time and a sky position, and there is none; write CSV instead"
        )
    return [_Segment(_metadata(track), list(_observations(track))) for track in tracks.values()]


def _metadata(track: list[Measurement]) -> Pairs:
    first = track[0]
    site_comment = f"SITE {first.site} (WGS84 latitude, east longitude, height in metres)" if first.site else None
    band_comment = f"BAND {first.band}" if first.band else None
    pairs = [
        ("COMMENT", "Angles are topocentric and read off the star field: no aberration correction is applied."),
        ("COMMENT", site_comment),
        ("COMMENT", band_comment),
        ("TRACK_ID", first.track),
        ("TIME_SYSTEM", "UTC"),
        ("START_TIME", ccsds_epoch(first.tai_s)),
        ("STOP_TIME", ccsds_epoch(track[-1].tai_s)),
        ("PARTICIPANT_1", "TELESCOPE"),
        ("PARTICIPANT_2", "UNKNOWN" if first.norad_id is None else str(first.norad_id)),
        ("MODE", "SEQUENTIAL"),
        ("PATH", "2,1"),  # the light goes from the object to the telescope
        ("TIMETAG_REF", "RECEIVE"),
        ("ANGLE_TYPE", "RADEC"),
        ("REFERENCE_FRAME", "ICRF"),
    ]
    return [(keyword, value) for keyword, value in pairs if value]


def _observations(track: list[Measurement]) -> Iterator[tuple[str, str, str]]:
    for point in track:
        epoch = ccsds_epoch(point.tai_s)
        if point.ra_deg is not None:
            ra_deg = round(point.ra_deg, 7) % 360  # rounded first, so that it cannot be written as 360
            yield "ANGLE_1", epoch, f"{ra_deg:.7f}"
            yield "ANGLE_2", epoch, f"{point.dec_deg:.7f}"
        if point.magnitude is not None and not point.is_limit:
            yield "MAG", epoch, f"{point.magnitude:.3f}"
