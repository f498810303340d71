"""Writes CCSDS Orbit Ephemeris Messages, version 2, in KVN and XML."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text

_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


@dataclass(frozen=True)
class Ephemeris:
    """An unbroken stretch of one orbit in GCRS, in km and km/s. `covariance` is at its first time."""

    name: str
    identifier: str
    tai_s: Array
    states: Array
    covariance: Array


def write_oem_kvn(segments: Sequence[Ephemeris], created_tai_s: float) -> str:
    lines = ["CCSDS_OEM_VERS = 2.0", *kvn_lines(header(created_tai_s))]
    for segment in segments:
        lines += ["", "META_START", *kvn_lines(_metadata(segment)), "META_STOP"]
        lines += [" ".join(value for _, value in row) for row in _rows(segment)]
        lines += ["COVARIANCE_START", *kvn_lines(_covariance_heading(segment))]
        lines += [" ".join(f"{value:.9e}" for value in row[: n + 1]) for n, row in enumerate(segment.covariance)]
        lines += ["COVARIANCE_STOP"]
    return "\n".join(lines) + "\n"


def write_oem_xml(segments: Sequence[Ephemeris], created_tai_s: float) -> str:
    root, body = xml_message("oem", created_tai_s)
    for segment in segments:
        element = add_block(body, "segment", [])
        add_block(element, "metadata", _metadata(segment))
        data = add_block(element, "data", [])
        for row in _rows(segment):
            add_block(data, "stateVector", row)
        entries = zip(*np.tril_indices(6), strict=True)
        terms = [
            (f"C{_AXES[row]}_{_AXES[column]}", f"{segment.covariance[row, column]:.9e}") for row, column in entries
        ]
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
    forms = [".6f"] * 3 + [".9f"] * 3
    return [
        [("EPOCH", ccsds_epoch(tai_s)), *zip(_AXES, map(format, state[:6], forms), strict=True)]
        for tai_s, state in zip(segment.tai_s, segment.states, strict=True)
    ]


def _covariance_heading(segment: Ephemeris) -> Pairs:
    return [("EPOCH", ccsds_epoch(segment.tai_s[0])), ("COV_REF_FRAME", "GCRF")]
