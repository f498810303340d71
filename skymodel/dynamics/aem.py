"""Writes CCSDS Attitude Ephemeris Messages, version 1, in KVN and XML."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, dot
from skymodel.elements.element_set import ElementSet
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text


@dataclass(frozen=True)
class Attitudes:
    """One segment of a message: an attitude history without a gap.

    Attributes:
        tai_s: Increasing times, shape (n,).
        quaternions: Scalar last, from the body frame to GCRS, as in `skymodel.quaternions`. Shape (n, 4).
        comment: What the attitudes rest on, for the message's reader.
    """

    tai_s: Array
    quaternions: Array
    comment: str


def write_aem_kvn(name: str, identifier: str, segments: Sequence[Attitudes], created_tai_s: float) -> str:
    """The text of a message in keyword-value notation.

    Args:
        name: The object's name.
        identifier: Its international designator, or another identifier.
        segments: Its attitude histories, none of them empty.
        created_tai_s: The creation date for the header.
    """
    lines = ["CCSDS_AEM_VERS = 1.0", *kvn_lines(header(created_tai_s))]
    for segment in segments:
        lines += ["", "META_START", *kvn_lines(_metadata(name, identifier, segment)), "META_STOP"]
        data_lines = [" ".join(row) for row in _rows(segment)]
        lines += ["", "DATA_START", *data_lines, "DATA_STOP"]
    return "\n".join(lines) + "\n"


def write_aem_xml(name: str, identifier: str, segments: Sequence[Attitudes], created_tai_s: float) -> str:
    """The XML form of what `write_aem_kvn` writes for the same `name`, `identifier`, `segments` and `created_tai_s`."""
    root, body = xml_message("aem", created_tai_s, "1.0")
    for segment in segments:
        element = add_block(body, "segment", [])
        add_block(element, "metadata", _metadata(name, identifier, segment))
        data = add_block(element, "data", [])
        for epoch, x, y, z, w in _rows(segment):
            attitude_state = add_block(data, "attitudeState", [])
            quaternion_state = add_block(attitude_state, "quaternionState", [("EPOCH", epoch)])
            add_block(quaternion_state, "quaternion", [("QC", w), ("Q1", x), ("Q2", y), ("Q3", z)])
    return xml_text(root)


def _metadata(name: str, identifier: str, segment: Attitudes) -> Pairs:
    return [
        ("COMMENT", segment.comment),
        ("OBJECT_NAME", name),
        ("OBJECT_ID", identifier),
        ("CENTER_NAME", "EARTH"),
        ("REF_FRAME_A", "ICRF"),  # version 1 has no GCRF, and the ICRF has the same axes
        ("REF_FRAME_B", "SC_BODY_1"),
        ("ATTITUDE_DIR", "A2B"),
        ("TIME_SYSTEM", "UTC"),
        ("START_TIME", ccsds_epoch(segment.tai_s[0])),
        ("STOP_TIME", ccsds_epoch(segment.tai_s[-1])),
        ("ATTITUDE_TYPE", "QUATERNION"),
        ("QUATERNION_TYPE", "LAST"),
        ("INTERPOLATION_METHOD", "LINEAR"),
        ("INTERPOLATION_DEGREE", "1"),
    ]


def _rows(segment: Attitudes) -> list[list[str]]:
    """The epoch and the four components of each attitude, as text."""
    # A quaternion and its negative are one attitude. Signs are chosen so that neighbours can be interpolated.
    flips = np.where(dot(segment.quaternions[1:], segment.quaternions[:-1]) < 0, -1, 1)
    quaternions = segment.quaternions * np.r_[1, flips].cumprod()[:, None]
    rows = []
    for tai_s, quaternion in zip(segment.tai_s, quaternions, strict=True):
        components = [f"{component:.7f}" for component in quaternion]
        rows.append([ccsds_epoch(tai_s), *components])
    return rows


def names_of(elements: ElementSet | None) -> tuple[str, str]:
    """The name and the identifier that a message gives the object of `elements`. Its number stands in for either."""
    if elements is None:
        return "UNKNOWN", "UNKNOWN"
    return elements.name or str(elements.norad_id), elements.international_designator or str(elements.norad_id)
