"""Made-up navigation satellites, their SP3 file, and a narrow-field observatory that times its camera by them."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from drivers.simulated.satellite import SimulatedSatellite, Tumble
from observatory.simulation.targets import boxy_satellite
from skymodel import ElementSet, parse_utc
from skymodel.arrays import rotate
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import unit_vectors
from skymodel.sky.stars import Stars
from tests.nights import DARK, run_night
from tests.orbits import EPOCH_TAI_S

CONSTELLATION = [
    ElementSet(71000 + number, EPOCH_TAI_S, 2.0056, 0.003, 55.0, 60.0 * (number % 6), 10.0, 97.0 * number % 360)
    for number in range(24)
]


def sp3_text(element_sets, system="GPS"):
    """Positions in the ITRS from the product's frames, every quarter of an hour of 11 February 2026."""
    lines = ["#dP2026  2 11  0  0  0.00000000      96 ORBIT IGS20 FIT  TST", f"%c M  cc {system} ccc cccc"]
    for step in range(96):
        moment = datetime(2026, 2, 11, tzinfo=UTC) + timedelta(minutes=15 * step)
        tai_s = parse_utc(moment.isoformat()) - {"GPS": 18, "UTC": 0}[system]
        lines.append(f"*  2026  2 11 {moment.hour:2d} {moment.minute:2d}  0.00000000")
        for number, elements in enumerate(element_sets, start=1):
            position_km = rotate(itrs_from_gcrs(tai_s), Propagator(elements).state_gcrs(tai_s)[0])
            lines.append(f"PG{number:02d}" + "".join(f"{value:14.6f}" for value in (*position_km, 0.0)))
    return "\n".join([*lines, "EOF", ""])


class DeepStars:
    """About a thousand stars to a square degree, drawn afresh from a seed for each tile of the sky."""

    name, band = "deep", "G"

    def around(self, centre, radius_deg, tai_s=None):
        reach_deg = radius_deg / max(np.cos(np.radians(abs(centre.dec_deg) + radius_deg)), 0.05)
        rows = []
        for dec in range(int(np.floor(centre.dec_deg - radius_deg)), int(centre.dec_deg + radius_deg) + 1):
            for ra in range(int(np.floor(centre.ra_deg - reach_deg)), int(centre.ra_deg + reach_deg) + 1):
                rng = np.random.default_rng([ra % 360, dec + 100])
                count = int(1000 * np.cos(np.radians(dec)))
                rows.append(rng.uniform([ra, dec, 0], [ra + 1, dec + 1, 1], (count, 3)))
        ra_deg, dec_deg, draw = np.concatenate(rows).T
        vectors, magnitudes = unit_vectors(ra_deg, dec_deg), np.maximum(13.0 + 2.5 * np.log10(draw), 8.5)
        order = np.argsort(magnitudes)
        order = order[vectors[order] @ centre.vector > np.cos(np.radians(radius_deg))]
        return Stars(vectors[order], magnitudes[order])


def timing_night(folder, latency_s, row_delay_s, seed=0, fields=24, scenario=None):
    """Run until the timing chore is done, and return its event's data."""
    (folder / "orbits.sp3").write_text(sp3_text(CONSTELLATION))
    events = []

    def prepare(night):
        night.sky.stars = DeepStars()
        night.observatory.settings = replace(night.observatory.settings, stars=night.sky.stars)
        for chore in night.observatory.chore_scheduler.chores:
            if chore.name == "timing":
                chore._settings = replace(chore._settings, stars=night.sky.stars)
        night.observatory.devices.camera._clock_offset_s = 0.0
        for elements in CONSTELLATION:
            facets = boxy_satellite(elements, with_modes=False).facets
            night.sky.satellites[elements.norad_id] = SimulatedSatellite(
                Propagator(elements), facets, Tumble(np.eye(3)[0], 1e9)
            )

    async def until_timed(night):
        for _ in range(1000):
            events[:] = [event.data for event in await night.events("calibration") if event.data["chore"] == "timing"]
            if events:
                break
            await night.clock.sleep(10)
        if scenario:
            await scenario(night)

    tables = {
        "telescope": {"aperture_m": 0.4, "focal_length_mm": 2800},
        "calibration": {"ephemerides": folder / "orbits.sp3", "timing_fields": fields},
        "simulation": {
            "seed": seed,
            "camera_latency_s": latency_s,
            "camera_row_delay_s": row_delay_s,
            "pointing_error_arcmin": 0.5,
        },
    }
    run_night(folder / "data", parse_utc(DARK), until_timed, prepare, is_populated=False, **tables)
    return events[0]
