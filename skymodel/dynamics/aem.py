"""Writes CCSDS Attitude Ephemeris Messages, version 1, in KVN and XML."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, dot
from skymodel.elements.element_set import ElementSet
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text


@dataclass(frozen=True)
class Attitudes:
    """An unbroken stretch. Quaternions are as in `skymodel.quaternions`; `comment` says what they rest on."""

    tai_s: Array
    quaternions: Array
    comment: str


def write_aem_kvn(name: str, identifier: str, segments: Sequence[Attitudes], created_tai_s: float) -> str:
    lines = ["CCSDS_AEM_VERS = 1.0", *kvn_lines(header(created_tai_s))]
    for segment in segments:
        lines += ["", "META_START", *kvn_lines(_metadata(name, identifier, segment)), "META_STOP", "", "DATA_START"]
        lines += [*(" ".join(row) for row in _rows(segment)), "DATA_STOP"]
    return "\n".join(lines) + "\n"


def write_aem_xml(name: str, identifier: str, segments: Sequence[Attitudes], created_tai_s: float) -> str:
    root, body = xml_message("aem", created_tai_s, "1.0")
    for segment in segments:
        element = add_block(body, "segment", [])
        add_block(element, "metadata", _metadata(name, identifier, segment))
        data = add_block(element, "data", [])
        for epoch, x, y, z, w in _rows(segment):
            state = add_block(add_block(data, "attitudeState", []), "quaternionState", [("EPOCH", epoch)])
            add_block(state, "quaternion", [("QC", w), ("Q1", x), ("Q2", y), ("Q3", z)])
    return xml_text(root)


def _metadata(name: str, identifier: str, segment: Attitudes) -> Pairs:
    """Version 1 has no GCRF; the ICRF has the same axes."""
    return [
        ("COMMENT", segment.comment),
        ("OBJECT_NAME", name),
        ("OBJECT_ID", identifier),
        ("CENTER_NAME", "EARTH"),
        ("REF_FRAME_A", "ICRF"),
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
    """Signs are chosen so that neighbours can be interpolated."""
    flips = np.where(dot(segment.quaternions[1:], segment.quaternions[:-1]) < 0, -1, 1)
    quaternions = segment.quaternions * np.r_[1, flips].cumprod()[:, None]
    return [[ccsds_epoch(t), *(f"{part:.7f}" for part in q)] for t, q in zip(segment.tai_s, quaternions, strict=True)]


def names_of(elements: ElementSet | None) -> tuple[str, str]:
    """The object's name and identifier, for a message."""
    if elements is None:
        return "UNKNOWN", "UNKNOWN"
    return elements.name or str(elements.norad_id), elements.international_designator or str(elements.norad_id)
