"""Writes element sets as TLE, or as OMM in KVN, XML or JSON."""

import json
from collections.abc import Sequence
from xml.etree import ElementTree

from sgp4.exporter import export_tle
from sgp4.io import fix_checksum

from skymodel.elements.element_set import ElementSet
from skymodel.elements.norad_id import five_characters
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.files.ccsds import Pairs, add_block, ccsds_epoch, header, kvn_lines, xml_message, xml_text

_ELEMENT_SET_NUMBER = 999  # a placeholder, since sets are not numbered here
_UNCLASSIFIED = "U"
_TEXT_KEYWORDS = ("EPOCH", "CLASSIFICATION_TYPE")  # in JSON, the other elements and parameters are numbers


def write_tle(element_sets: Sequence[ElementSet]) -> str:
    """Return `element_sets` as TLEs with name lines. Raises `InputError` for a catalogue number beyond Alpha-5."""
    lines = []
    for elements in element_sets:
        number = five_characters(elements.norad_id)
        if number is None:
            raise InputError(f"object {elements.norad_id} does not fit a TLE's five columns; write an OMM instead")
        satrec = Propagator(elements).satrec
        designator = elements.international_designator or ""
        satrec.intldesg = designator[2:].replace("-", "")[:8]  # 1998-067A becomes 98067A
        satrec.classification = _UNCLASSIFIED
        satrec.elnum = _ELEMENT_SET_NUMBER

        name = elements.name or f"OBJECT {number}"
        lines.append(" ".join(name.split()))
        # The library's record has no catalogue number, so it is put into its columns afterwards.
        lines += [fix_checksum(line[:2] + number + line[7:]) for line in export_tle(satrec)]
    return "\n".join(lines) + "\n"


def write_omm_kvn(element_sets: Sequence[ElementSet], created_tai_s: float) -> str:
    """Return one OMM in KVN for each of the `element_sets`, with `created_tai_s` as its creation date."""
    opening = [("CCSDS_OMM_VERS", "2.0"), *header(created_tai_s)]
    messages = []
    for elements in element_sets:
        pairs = [*opening, *_metadata(elements), *_mean_elements(elements), *_tle_parameters(elements)]
        messages.append("\n".join(kvn_lines(pairs)) + "\n")
    return "\n".join(messages)


def write_omm_xml(element_sets: Sequence[ElementSet], created_tai_s: float) -> str:
    """Return one OMM in XML for each of the `element_sets`, with `created_tai_s` as its creation date.

    Several messages are wrapped in one `ndm`, as CelesTrak does.
    """
    wrapper = ElementTree.Element("ndm")
    for elements in element_sets:
        root, body = xml_message("omm", created_tai_s)
        segment = ElementTree.SubElement(body, "segment")
        add_block(segment, "metadata", _metadata(elements))
        data = ElementTree.SubElement(segment, "data")
        add_block(data, "meanElements", _mean_elements(elements))
        add_block(data, "tleParameters", _tle_parameters(elements))
        wrapper.append(root)
    return xml_text(wrapper[0] if len(wrapper) == 1 else wrapper)


def write_omm_json(element_sets: Sequence[ElementSet], created_tai_s: float) -> str:
    """Return the `element_sets` as a JSON list of OMMs, with `created_tai_s` as their creation date."""

    def fields(elements: ElementSet) -> dict[str, object]:
        pairs = [*_mean_elements(elements), *_tle_parameters(elements)]
        values = {key: text if key in _TEXT_KEYWORDS else json.loads(text) for key, text in pairs}
        return {**dict(header(created_tai_s)), **dict(_metadata(elements)), **values}

    return json.dumps([fields(elements) for elements in element_sets], indent=1) + "\n"


def _metadata(elements: ElementSet) -> Pairs:
    return [
        ("OBJECT_NAME", elements.name or "UNKNOWN"),
        ("OBJECT_ID", elements.international_designator or "UNKNOWN"),
        ("CENTER_NAME", "EARTH"),
        ("REF_FRAME", "TEME"),
        ("TIME_SYSTEM", "UTC"),
        ("MEAN_ELEMENT_THEORY", "SGP4"),
    ]


def _mean_elements(elements: ElementSet) -> Pairs:
    return [
        ("EPOCH", ccsds_epoch(elements.epoch_tai_s)),
        ("MEAN_MOTION", f"{elements.mean_motion_rev_day:.10f}"),
        ("ECCENTRICITY", f"{elements.eccentricity:.9f}"),
        ("INCLINATION", f"{elements.inclination_deg:.7f}"),
        ("RA_OF_ASC_NODE", f"{elements.ascending_node_deg:.7f}"),
        ("ARG_OF_PERICENTER", f"{elements.argument_of_perigee_deg:.7f}"),
        ("MEAN_ANOMALY", f"{elements.mean_anomaly_deg:.7f}"),
    ]


def _tle_parameters(elements: ElementSet) -> Pairs:
    return [
        ("EPHEMERIS_TYPE", "0"),
        ("CLASSIFICATION_TYPE", _UNCLASSIFIED),
        ("NORAD_CAT_ID", str(elements.norad_id)),
        ("ELEMENT_SET_NO", str(_ELEMENT_SET_NUMBER)),
        ("REV_AT_EPOCH", "0"),
        ("BSTAR", f"{elements.bstar_per_earth_radius:.7e}"),
        ("MEAN_MOTION_DOT", f"{elements.mean_motion_dot_rev_day2:.7e}"),
        ("MEAN_MOTION_DDOT", f"{elements.mean_motion_ddot_rev_day3:.7e}"),
    ]
