from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.simulated.mount import DEFAULT_LIMITS
from observatory.config.file import ObservingConfig
from observatory.planning.night_plan import plan_night
from observatory.planning.tracks import sample_tracks
from observatory.planning.windows import SiteConstraints, TaskConstraints, observable_passes, windows_in
from observatory.records.task import Request, Task
from skymodel import Catalog, format_utc, view_from
from skymodel.arrays import angle_between_rad, rotate
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals, sun_elevation_deg
from tests.orbits import DAY, EPOCH_TAI_S, FAR_SIDE_GEO, GEO, LOW, MOLNIYA, SITE, VERY_LOW
from tests.passes import CULMINATION_TAI_S, overhead

LIMITS = SiteConstraints(SITE, ObservingConfig(), DEFAULT_LIMITS)
SITE_LOCATION = EarthLocation.from_geodetic(SITE.longitude_deg, SITE.latitude_deg)
FALLEN = replace(
    VERY_LOW, norad_id=9, epoch_tai_s=EPOCH_TAI_S - 3e7, mean_motion_rev_day=16.1, bstar_per_earth_radius=0.002
)
UNLIT = replace(LOW, norad_id=8, ascending_node_deg=150.0)
CATALOG = Catalog([LOW, GEO, MOLNIYA, FAR_SIDE_GEO, FALLEN, UNLIT])
FIRST_PASS = observable_passes([LOW], DAY, LIMITS)[0][0]


def plan(*requests, limits=LIMITS, catalog=CATALOG):
    return plan_night([Task(id=index, request=request) for index, request in enumerate(requests)], catalog, DAY, limits)


@settings(max_examples=25)
@given(
    st.lists(
        st.builds(
            Request,
            norad_id=st.sampled_from([LOW.norad_id, GEO.norad_id, MOLNIYA.norad_id]),
            priority=st.integers(0, 3),
            not_before_tai_s=st.none() | st.floats(*DAY),
            not_after_tai_s=st.none() | st.floats(*DAY),
            duration_s=st.floats(1, 20000),
        ),
        max_size=12,
    )
)
def test_every_slot_is_observable_and_every_other_task_has_a_reason(requests):
    result = plan(*requests)
    assert sorted([*(slot.task.id for slot in result.slots), *result.waiting, *result.expired]) == list(
        range(len(requests))
    )
    for a, b in pairwise(result.slots):
        left = view_from(SITE, a.elements, a.span.end_tai_s).astrometric_direction
        met = view_from(SITE, b.elements, b.span.start_tai_s).astrometric_direction
        moved_deg = np.degrees(
            angle_between_rad(*rotate(itrs_from_gcrs([a.span[1], b.span[0]]), np.array([left, met])))
        )
        assert b.span.start_tai_s - a.span.end_tai_s >= DEFAULT_LIMITS.slew_s(moved_deg) + 3
    for slot in result.slots:
        request, tai_s = slot.task.request, np.linspace(*slot.span, 9)
        view = view_from(SITE, slot.elements, tai_s)
        assert (view.azimuth_elevation_deg[1] > 19.99).all()
        assert (view.sunlit_fraction > 0.49).all()
        assert (sun_elevation_deg(SITE, tai_s) < -8.99).all()
        assert (
            (request.not_before_tai_s or 0) - 1e-3 <= tai_s[0] < tai_s[-1] <= (request.not_after_tai_s or np.inf) + 1e-3
        )


def test_the_higher_priority_gets_a_contested_pass_at_its_highest():
    only_this_pass = Request(
        LOW.norad_id, not_after_tai_s=FIRST_PASS.end_tai_s, duration_s=FIRST_PASS.interval.duration_s - 10
    )
    result = plan(only_this_pass, replace(only_this_pass, priority=5))
    assert [(slot.task.id, slot.span.holds(FIRST_PASS.culmination_tai_s)) for slot in result.slots] == [(1, True)]
    assert "higher priority" in result.waiting[0]


def test_a_task_that_can_wait_gives_way_to_one_that_cannot():
    patient = Request(GEO.norad_id, not_before_tai_s=FIRST_PASS.start_tai_s, duration_s=1800)
    result = plan(patient, Request(LOW.norad_id, not_after_tai_s=FIRST_PASS.end_tai_s))
    assert [(slot.task.id, round(slot.span.duration_s)) for slot in result.slots] == [(1, 180), (0, 1800)]


@pytest.mark.parametrize(
    ("wish", "reason"),
    [
        (Request(1), "no element set"),
        (Request(FAR_SIDE_GEO.norad_id), "does not rise above 20"),
        (Request(UNLIT.norad_id), "shadow"),
        (Request(FALLEN.norad_id), "decayed"),
        (Request(GEO.norad_id, not_before_tai_s=EPOCH_TAI_S + 3 * 86400), "not start before 2026-02-14"),
    ],
)
def test_a_task_that_waits_says_why(wish, reason):
    assert reason in plan(wish).waiting[0]


def test_stale_elements_are_used_with_a_warning():
    old = replace(GEO, epoch_tai_s=EPOCH_TAI_S - 40 * 86164)
    assert "40 days" in plan(Request(GEO.norad_id), catalog=Catalog([old])).slots[0].warning


def test_a_slow_mount_is_given_only_the_part_of_a_pass_that_it_can_follow():
    slow = replace(LIMITS, mount=replace(DEFAULT_LIMITS, max_tracking_rate_deg_s=0.2))
    fastest_deg_s = []
    for limits in (LIMITS, slow):
        directions = view_from(
            SITE, LOW, np.arange(*plan(Request(LOW.norad_id), limits=limits).slots[0].span)
        ).astrometric_direction
        fastest_deg_s.append(np.degrees(angle_between_rad(directions[1:], directions[:-1])).max())
    assert fastest_deg_s[1] < 0.2 < fastest_deg_s[0]


@pytest.mark.parametrize("early_s", [0, 1e-5, 1e-4, 5e-4])
def test_a_plan_can_begin_at_the_very_moment_of_dawn(early_s):
    start_tai_s = dark_intervals(SITE, DAY, -9.0)[0].end_tai_s - early_s
    task = Task(id=0, request=Request(GEO.norad_id))
    assert plan_night([task], CATALOG, Interval(start_tai_s, start_tai_s + 86400), LIMITS).slots


def windows_of(elements, **mount):
    limits = replace(LIMITS, mount=replace(DEFAULT_LIMITS, **mount))
    span = Interval(elements.epoch_tai_s - 400, elements.epoch_tai_s + 400)
    (visible,) = observable_passes([elements], span, limits)[0]
    tracks = sample_tracks(limits.site, [visible], [elements], limits.fast_step_s)
    return visible, windows_in(tracks, [TaskConstraints(visible.interval)], limits)[0][0]


def test_a_pass_is_split_where_a_german_mount_must_flip():
    elements = overhead(SITE, CULMINATION_TAI_S, 800, 180, 60, 90)
    _, (first, second) = windows_of(elements, geometry="german", past_meridian_deg=5)
    times = Time([format_utc(tai_s) for tai_s in (*first.span, *second.span)], location=SITE_LOCATION)
    ra_deg = view_from(SITE, elements, [*first.span, *second.span]).geometric_ra_dec_deg[0]
    hour_angles_deg = (times.sidereal_time("apparent").deg - ra_deg + 180) % 360 - 180
    assert hour_angles_deg[0] > 30
    assert -5 < hour_angles_deg[1] < -3
    assert hour_angles_deg[3] < -30 < hour_angles_deg[2] < -2


def test_an_alt_azimuth_mount_leaves_out_the_zenith_and_a_fork_does_not():
    elements = overhead(SITE, CULMINATION_TAI_S, 800, 180, 88, 90)
    _, (rising, setting) = windows_of(elements, geometry="alt-az")
    assert rising.span.end_tai_s < CULMINATION_TAI_S - 3 < CULMINATION_TAI_S + 3 < setting.span.start_tai_s
    visible, (whole,) = windows_of(elements, geometry="fork")
    assert whole.span == visible.interval


def test_a_mount_too_slow_for_all_of_a_pass_waits_ahead_instead():
    visible, (window,) = windows_of(overhead(SITE, CULMINATION_TAI_S, 800, 180, 60, 90), max_tracking_rate_deg_s=0.02)
    assert (window.span, window.waits_ahead) == (visible.interval, True)


def test_what_is_behind_the_horizon_is_not_planned():
    def behind(*horizon_deg):
        return plan(Request(GEO.norad_id), limits=replace(LIMITS, observing=ObservingConfig(horizon_deg=horizon_deg)))

    assert "behind the horizon" in behind((90, 20), (180, 70), (270, 20)).waiting[0]
    assert behind((90, 20), (0, 70), (270, 20)).slots
