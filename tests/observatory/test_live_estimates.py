"""An object whose estimators fail costs only what depends on them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from estimator.assess.assessor import Assessor
from estimator.assess.diagnostics import Diagnostics
from estimator.mode.mixture import ModeMixture
from estimator.orbit.tracker import OrbitTracker
from observatory.simulation.targets import boxy_satellite
from observatory.store.elements import add_element_sets, set_model
from observatory.store.estimates import all_estimates
from observatory.store.measurements import add_measurements
from skymodel import parse_utc
from tests.angles import rotating_geo
from tests.nights import DARK, run_night
from tests.orbits import GEO, VERY_LOW

DARK_TAI_S = parse_utc(DARK)
PERIOD_S = 2 * np.pi * 17


def estimates_after(folder, *steps):
    """Each step is a write to the store."""
    found = {}

    async def scenario(night):
        for step in steps:
            await night.store.write(step)
            await night.clock.sleep(5)
        await night.clock.sleep(60)
        found.update(await night.store.read(all_estimates))

    run_night(folder, DARK_TAI_S, scenario, is_populated=False)
    return found


def adding(points):
    return partial(add_measurements, new=points)


def singular(*_, **__):
    raise np.linalg.LinAlgError("Singular matrix")


@pytest.mark.parametrize(
    ("owner", "name", "broken", "note", "has_orbit", "has_period"),
    [
        (ModeMixture, "update", singular, "no pointing mode or shape: Singular matrix", True, True),
        (ModeMixture, "probabilities", property(lambda _: {"nadir": math.nan}), "no pointing mode", True, True),
        (OrbitTracker, "review", singular, "no orbit or pointing mode: Singular matrix", False, True),
        (Assessor, "_add_brightness", singular, "no estimate: Singular matrix", False, False),
    ],
)
def test_a_fault_in_mid_stream_leaves_what_the_whole_history_still_tells(
    tmp_path, monkeypatch, owner, name, broken, note, has_orbit, has_period
):
    points = rotating_geo(GEO.norad_id, DARK_TAI_S - 3600)
    estimate = estimates_after(
        tmp_path,
        partial(set_model, norad_id=GEO.norad_id, model=boxy_satellite(GEO, True)),
        adding(points[:85]),
        lambda _: monkeypatch.setattr(owner, name, broken),
        adding(points[85:]),
    )[GEO.norad_id]
    assert estimate["note"].startswith(note)
    assert (estimate["modes"], bool(estimate["orbit"])) == ([], has_orbit)
    assert estimate["period_s"] == (pytest.approx(PERIOD_S, rel=0.002) if has_period else None)


def test_evidence_that_cannot_be_made_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(Diagnostics, "document", property(lambda own: singular() if own.residuals else {}))
    estimate = estimates_after(tmp_path, adding(rotating_geo(GEO.norad_id, DARK_TAI_S - 3600)))[GEO.norad_id]
    assert (estimate["note"], estimate["mode"]) == ("no orbit or pointing mode: Singular matrix", "rotating")


def test_angles_of_an_object_whose_elements_have_decayed_stop_neither_the_others_nor_a_restart(tmp_path):
    decayed = replace(
        VERY_LOW, epoch_tai_s=DARK_TAI_S - 40 * 86400, mean_motion_rev_day=16.3, bstar_per_earth_radius=0.01
    )
    angles = [replace(point, magnitude=None) for point in rotating_geo(decayed.norad_id, DARK_TAI_S - 3600)]
    estimates_after(tmp_path, partial(add_element_sets, sets=[decayed]), adding(angles))
    found = estimates_after(tmp_path, adding(rotating_geo(GEO.norad_id, DARK_TAI_S - 3600)))
    assert found[decayed.norad_id]["note"].startswith("no orbit or pointing mode")
    assert (found[GEO.norad_id]["note"], found[GEO.norad_id]["mode"]) == (None, "rotating")
