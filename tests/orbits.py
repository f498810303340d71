"""Made-up element sets, and ways to write them."""

from dataclasses import replace

from sgp4.exporter import export_tle

from skymodel import ElementSet, Site, format_utc, parse_utc
from skymodel.elements.norad_id import five_characters
from skymodel.elements.propagation import Propagator
from skymodel.time.interval import Interval
from skymodel.visibility.passes import find_passes

SITE = Site(35.88, -106.67, 2650)
EPOCH_TAI_S = parse_utc("2026-02-11T00:00:00Z")
DAY = Interval(EPOCH_TAI_S, EPOCH_TAI_S + 86400)
LOW = ElementSet(
    70001, EPOCH_TAI_S, 13.2, 0.002, 74.0, 60.0, 40.0, 10.0, 1e-4, name="LOW", international_designator="2020-001A"
)
VERY_LOW = ElementSet(70002, EPOCH_TAI_S, 15.5, 0.0005, 51.6, 20.0, 90.0, 200.0, 2e-4, name="VERY LOW")
GEO = ElementSet(70003, EPOCH_TAI_S, 1.0027, 0.0002, 0.05, 0.0, 0.0, 38.0, name="GEO")
MOLNIYA = ElementSet(70004, EPOCH_TAI_S, 2.006, 0.72, 63.4, 100.0, 270.0, 0.0, name="MOLNIYA")
FAR_SIDE_GEO = replace(GEO, norad_id=70005, mean_anomaly_deg=218.0, name="FAR SIDE")


def best_pass(elements):
    return max(find_passes([elements], SITE, DAY).passes, key=lambda p: p.interval.duration_s * p.max_elevation_deg)


def with_checksum(line):
    return line[:68] + str(sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10)


def tle_lines(elements):
    """Written by the sgp4 library."""
    satrec = Propagator(elements)._satrec
    satrec.intldesg = (elements.international_designator or "")[2:].replace("-", "")
    return [with_checksum(line[:2] + five_characters(elements.norad_id) + line[7:]) for line in export_tle(satrec)]


def tle_text(*element_sets):
    return "".join("\n".join([elements.name or "", *tle_lines(elements), ""]) for elements in element_sets)


def omm_fields(elements):
    return {
        "OBJECT_NAME": elements.name,
        "OBJECT_ID": elements.international_designator or "",
        "EPOCH": format_utc(elements.epoch_tai_s, 6)[:-1],
        "MEAN_MOTION": elements.mean_motion_rev_day,
        "ECCENTRICITY": elements.eccentricity,
        "INCLINATION": elements.inclination_deg,
        "RA_OF_ASC_NODE": elements.ascending_node_deg,
        "ARG_OF_PERICENTER": elements.argument_of_perigee_deg,
        "MEAN_ANOMALY": elements.mean_anomaly_deg,
        "NORAD_CAT_ID": elements.norad_id,
        "BSTAR": elements.bstar_per_earth_radius,
    }
