"""One low pass on the simulated telescope, graded against the truth."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.axes import local_vectors
from observatory.records.task import Request
from observatory.store.elements import add_element_sets
from skymodel import parse_utc, view_from
from skymodel.arrays import angle_between_rad, unit
from skymodel.elements.circular import circular_orbit
from skymodel.elements.propagation import Propagator
from tests.nights import DUSK, run_night
from tests.orbits import SITE

CULMINATION_TAI_S = parse_utc(DUSK) + 900
ALTITUDE_KM = 500.0


overhead = circular_orbit


@dataclass(frozen=True)
class Beacon:
    """A satellite of steady brightness."""

    orbit: Propagator
    magnitude: float = 8.0

    def magnitudes(self, view):
        return np.full(view.tai_s.shape, self.magnitude)


@dataclass
class Flight:
    """`misses_arcsec` are of the true optical axis from the true object: at each frame, and ten times a second."""

    task: object
    reports: list
    frame_misses_arcsec: np.ndarray
    held_misses_arcsec: np.ndarray
    acquired_after_s: float
    alarms: list

    @property
    def held_rms_arcsec(self):
        return float(np.sqrt(np.mean(self.held_misses_arcsec**2)))


def fly(folder, seed=0, ahead_km=2.0, duration_s=180, place=(120, 70, 30), magnitude=8.0, prepare=None, **tables):
    """`place` is the azimuth, elevation and heading at mid-pass, where the pointing is off by exactly 5'.

    The object counts as held from the first frame that is aimed with a measurement of it.
    """
    elements, rng, flights = overhead(SITE, CULMINATION_TAI_S, ALTITUDE_KM, *place), np.random.default_rng(seed), []
    ahead_deg = np.degrees(ahead_km / (6378.137 + ALTITUDE_KM))
    truth = Propagator(replace(elements, mean_anomaly_deg=(elements.mean_anomaly_deg + ahead_deg) % 360))

    def stage(night):
        axis = unit(np.cross(local_vectors(*place[:2]), rng.normal(size=3)))
        night.mount.misalignment_local = Rotation.from_rotvec(np.radians(5 / 60) * axis).as_matrix()
        night.sky.satellites[elements.norad_id] = Beacon(truth, magnitude)
        if prepare:
            prepare(night)

    def misses_arcsec(night, tai_s):
        boresights = np.array([night.mount.true_boresights(np.array([instant]))[0] for instant in tai_s])
        return np.degrees(angle_between_rad(boresights, view_from(SITE, truth, tai_s).astrometric_direction)) * 3600

    async def scenario(night):
        await night.store.write(lambda session: add_element_sets(session, [elements]))
        request = Request(elements.norad_id, duration_s=duration_s, not_after_tai_s=CULMINATION_TAI_S + 400)
        task = await night.until_state(await night.submit(request), "done", "failed")
        frames = [event for event in await night.events("frame") if event.data.get("time")]
        tai_s = np.array([parse_utc(event.data["time"]) for event in frames])
        seen_tai_s = min((own.tai_s for own in frames if sighting(own.data)), default=np.inf)
        # One frame may have been lined up already when the news came.
        held_tai_s = tai_s[tai_s > seen_tai_s][1:]
        flights.append(
            Flight(
                task,
                [event.data for event in frames],
                misses_arcsec(night, tai_s) if len(tai_s) else tai_s,
                misses_arcsec(night, np.arange(held_tai_s[0], tai_s[-1], 0.1))
                if len(held_tai_s) > 1
                else np.full(1, np.inf),
                held_tai_s[0] - tai_s[0] if len(held_tai_s) else np.inf,
                [event.data for event in await night.events("alarm")],
            )
        )

    tables["simulation"] = {"seed": seed, "pointing_error_arcmin": 5}
    run_night(folder, CULMINATION_TAI_S - 260, scenario, stage, is_populated=False, **tables)
    return flights[0]


def sighting(report):
    return next((found for found in report["detections"] if found["norad_id"]), None)
