"""Writes CCSDS Orbit Ephemeris Messages, version 2, in KVN and XML."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text

_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_FORMATS = (".6f",) * 3 + (".9f",) * 3  # to a millimetre, and to a micrometre a second


@dataclass(frozen=True)
class Ephemeris:
    """One segment of a message: a stretch of one orbit without a gap or a burn.

    Attributes:
        name: The object's name.
        identifier: Its international designator, or another identifier.
        tai_s: Increasing times, shape (n,).
        states: GCRS positions (km) and velocities (km/s), shape (n, 6 or more). Further columns are not written.
        covariance: Of the first state, in the same frame and units, shape (6, 6).
    """

    name: str
    identifier: str
    tai_s: Array
    states: Array
    covariance: Array


def write_oem_kvn(segments: Sequence[Ephemeris], created_tai_s: float) -> str:
    """The text of a message of `segments` in keyword-value notation, with the creation date `created_tai_s`."""
    lines = ["CCSDS_OEM_VERS = 2.0", *kvn_lines(header(created_tai_s))]
    for segment in segments:
        lines += ["", "META_START", *kvn_lines(_metadata(segment)), "META_STOP"]
        for row in _rows(segment):
            lines.append(" ".join(value for _, value in row))
        lines += ["COVARIANCE_START", *kvn_lines(_covariance_heading(segment))]
        for index, covariances in enumerate(segment.covariance):
            lower_triangle = covariances[: index + 1]
            lines.append(" ".join(f"{value:.9e}" for value in lower_triangle))
        lines.append("COVARIANCE_STOP")
    return "\n".join(lines) + "\n"


def write_oem_xml(segments: Sequence[Ephemeris], created_tai_s: float) -> str:
    """The text of a message of `segments` in XML, with the creation date `created_tai_s`."""
    root, body = xml_message("oem", created_tai_s)
    for segment in segments:
        element = add_block(body, "segment", [])
        add_block(element, "metadata", _metadata(segment))
        data = add_block(element, "data", [])
        for row in _rows(segment):
            add_block(data, "stateVector", row)
        lower_triangle = zip(*np.tril_indices(len(_AXES)), strict=True)
        terms = [(f"C{_AXES[i]}_{_AXES[j]}", f"{segment.covariance[i, j]:.9e}") for i, j in lower_triangle]
        add_block(data, "covarianceMatrix", [*_covariance_heading(segment), *terms])
    return xml_text(root)


def _metadata(segment: Ephemeris) -> Pairs:
    return [
        ("OBJECT_NAME", segment.name),
        ("OBJECT_ID", segment.identifier),
        ("CENTER_NAME", "EARTH"),
        ("REF_FRAME", "GCRF"),
        ("TIME_SYSTEM", "UTC"),
        ("START_TIME", ccsds_epoch(segment.tai_s[0])),
        ("STOP_TIME", ccsds_epoch(segment.tai_s[-1])),
        ("INTERPOLATION", "LAGRANGE"),
        ("INTERPOLATION_DEGREE", "7"),
    ]


def _rows(segment: Ephemeris) -> list[Pairs]:
    """The keywords and values of each state vector."""
    rows: list[Pairs] = []
    for tai_s, state in zip(segment.tai_s, segment.states, strict=True):
        components = map(format, state[: len(_AXES)], _FORMATS)
        rows.append([("EPOCH", ccsds_epoch(tai_s)), *zip(_AXES, components, strict=True)])
    return rows


def _covariance_heading(segment: Ephemeris) -> Pairs:
    return [("EPOCH", ccsds_epoch(segment.tai_s[0])), ("COV_REF_FRAME", "GCRF")]
