"""The planner's predicted signal-to-noise ratio against what the pipeline measures in simulated frames."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from observatory.records.task import Request
from observatory.store.elements import add_element_sets
from observatory.store.estimates import set_estimate
from skymodel import format_utc, parse_utc, view_from
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import magnitude_at_1000_km
from tests.nights import DARK, DUSK, run_night
from tests.orbits import GEO, SITE
from tests.passes import CULMINATION_TAI_S, Beacon, overhead

LOW = overhead(SITE, CULMINATION_TAI_S, 800, 120, 55, 30)
WIDE = {"telescope": {"aperture_m": 0.35, "focal_length_mm": 500}}
WRONG = {"radiometry": {"efficiency": 0.7, "blur_px": 3.5, "sky_magnitude_arcsec2": 19.5}}
CASES = {
    "geostationary, dark sky": (GEO, parse_utc(DARK), 12.0, {}),
    "faint": (GEO, parse_utc(DARK), 15.2, {}),
    "twilight": (GEO, parse_utc(DUSK) + 200, 12.0, {}),
    "low in the sky": (replace(GEO, mean_anomaly_deg=88.0), parse_utc(DARK), 13.0, {}),
    "larger telescope": (GEO, parse_utc(DARK), 14.0, WIDE),
    "low orbit": (LOW, CULMINATION_TAI_S - 150, 9.0, {}),
    "low orbit, as a streak": (LOW, CULMINATION_TAI_S - 150, 7.5, {"mount": {"tracking": "wait"}}),
    "wrongly configured": (GEO, parse_utc(DARK), 13.0, WRONG),
}


def predicted_and_measured(folder, elements, start_tai_s, magnitude, tables, seed=0, duration_s=60):
    """For two visits: one as configured, and one after the planner has seen the first's frames.

    It is told the object's true brightness, so that only the radiometry is on trial.
    """
    pairs = []

    async def scenario(night):
        night.sky.satellites[elements.norad_id] = Beacon(Propagator(elements), magnitude)
        await night.store.write(lambda session: add_element_sets(session, [elements]))
        for _ in range(2):
            from_tai_s = night.clock.now_tai_s() + 90
            view = view_from(SITE, elements, from_tai_s + duration_s / 2)
            at_1000_km = float(magnitude_at_1000_km(magnitude, view.range_km))
            bins = [{"phase_angle_deg": float(view.phase_angle_deg), "magnitude": at_1000_km, "scatter_magnitude": 0}]
            estimate = {"time": format_utc(from_tai_s), "phase_curve": {"bins": bins}, "note": None}
            await night.store.write(lambda session, own=estimate: set_estimate(session, elements.norad_id, 0, own))
            request = Request(elements.norad_id, 1, from_tai_s, from_tai_s + duration_s, None, duration_s)
            task = await night.until_state(await night.submit(request), "done")
            reports = [event.data for event in await night.events("frame") if event.data["task_id"] == task.id]
            measured = [own["snr"] for report in reports for own in report["detections"] if own["norad_id"]]
            pairs.append((task.forecast["snr"], float(np.median(measured))))
            await night.clock.sleep(25)

    run_night(folder, start_tai_s - 90, scenario, is_populated=False, simulation={"seed": seed}, **tables)
    return pairs


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"{'predicted / measured':24}  {'as configured':>24}  {'after one visit':>24}")
    for seed, (name, case) in enumerate(CASES.items()):
        with tempfile.TemporaryDirectory() as folder:
            pairs = predicted_and_measured(Path(folder), *case, seed)
        print(
            f"{name:24}", *(f"{own:8.1f} /{seen:7.1f} = {own / seen:.2f}" for own, seen in pairs), sep="  ", flush=True
        )


if __name__ == "__main__":
    main()
