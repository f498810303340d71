from dataclasses import replace

import numpy as np
import pytest

from drivers.simulated.satellite import true_orbit
from estimator import Assessor
from estimator.observations.observation import observations_of
from estimator.orbit.determination import determine_orbits
from estimator.orbit.element_history import burns_in_history
from estimator.orbit.screening import tracks_of
from estimator.orbit.tracker import OrbitTracker
from skymodel import Catalog, Site, format_utc, parse_utc, read_catalog, read_measurements, view_from
from skymodel.arrays import angle_between_rad, length
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.dynamics.element_fit import fit_elements
from skymodel.elements.propagation import Propagator
from skymodel.measurements.stations import Stations
from skymodel.sky.directions import Direction
from skymodel.targets.model import parse_model
from skymodel.time.interval import Interval
from tests.angles import NIGHT_TAI_S, flown, observed, pass_times
from tests.orbits import EPOCH_TAI_S, GEO, LOW, MOLNIYA, SITE, VERY_LOW, best_pass

BURN_TAI_S = EPOCH_TAI_S + 7200 + 3.4 * 5400
FACET = {"normal": "+x", "area_m2": 1, "material": "black-plastic"}


def tracked(elements, points):
    tracker = OrbitTracker(Propagator(elements))
    return tracker, [tracker.update(observation) for observation in observations_of(points)]


def determined(points, *element_sets):
    (found,), _ = determine_orbits(points, Catalog(element_sets))
    return found


def squared_error(estimate, truth):
    error_km = estimate.state_gcrs[:3] - truth.state_gcrs(estimate.tai_s)[0]
    return error_km @ np.linalg.solve(estimate.covariance_gcrs[:3, :3], error_km)


def test_on_an_orbit_from_sgp4_the_filter_beats_the_elements_and_its_errors_are_honest():
    rng, tai_s = np.random.default_rng(1), best_pass(LOW).culmination_tai_s + np.linspace(-120, 120, 40)
    gains, mahalanobis_squared, innovations2 = [], [], []
    for _ in range(15):
        truth = true_orbit(LOW, rng)
        tracker, own = tracked(LOW, observed(truth, tai_s, rng, shared_arcsec=0.5))
        true_km = truth.state_gcrs(tai_s[-1])[0]
        gains.append(
            length(Propagator(LOW).state_gcrs(tai_s[-1])[0] - true_km)
            / length(tracker.estimate.state_gcrs[:3] - true_km)
        )
        mahalanobis_squared.append(squared_error(tracker.estimate, truth))
        innovations2 += own
    assert np.median(gains) > 4
    assert 1.3 < np.mean(innovations2) < 2.6
    assert 1.2 < np.mean(mahalanobis_squared) < 5


def test_a_wild_point_is_refused_and_a_lost_object_is_found_again():
    tai_s, rng = best_pass(LOW).culmination_tai_s + np.arange(40.0), np.random.default_rng(2)
    points = observed(LOW, tai_s[:20], rng)
    tracker, _ = tracked(LOW, [*points[:10], replace(points[10], dec_deg=points[10].dec_deg + 0.05), *points[11:]])
    assert (tracker.estimate.used, tracker.estimate.refused, tracker.estimate.restarts) == (19, 1, 0)
    for observation in observations_of(observed(replace(LOW, mean_anomaly_deg=10.05), tai_s[20:], rng)):
        tracker.update(observation)
    assert (tracker.estimate.restarts, tracker.estimate.manoeuvres) == (1, ())
    assert tracker.estimate.from_elements_km[1] == pytest.approx(6.6, abs=1.5)


@pytest.mark.parametrize("change_m_s", [(0.3, 0, 0), (0, -1, 0), (0, 0, 2), (4, 3, 0)])
def test_a_burn_between_tracks_is_dated_and_sized_live_and_no_point_is_lost(change_m_s):
    rng = np.random.default_rng(3)
    truth, assessor = flown(GEO, rng, (BURN_TAI_S, np.array(change_m_s))), Assessor(GEO)
    for point in observed(truth, NIGHT_TAI_S, rng, 0.3):
        assessor.add([point])
        assessor.assess(thorough=False)
    orbit = assessor.assess().orbit
    (burn,) = orbit.manoeuvres
    assert abs(burn.tai_s - BURN_TAI_S) < 3.5 * burn.sigma_s < 5400
    assert (np.abs(burn.change_m_s - change_m_s) < 3.5 * burn.sigma_change_m_s).all()
    assert (orbit.used, orbit.restarts, squared_error(orbit, truth) < 16) == (42, 0, True)


def test_a_low_objects_burn_is_found_from_passes_days_apart():
    rng, span = np.random.default_rng(4), Interval(EPOCH_TAI_S, EPOCH_TAI_S + 3 * 86400)
    truth = flown(LOW, rng, (EPOCH_TAI_S + 1.3 * 86400, np.array([0.2, 0, 0])), days=3)
    (burn,) = determined(observed(truth, pass_times(LOW, span=span), rng, norad_id=LOW.norad_id), LOW).fit.burns
    assert (burn.change_m_s[0], burn.tai_s) == (
        pytest.approx(0.2, abs=0.02),
        pytest.approx(EPOCH_TAI_S + 1.3 * 86400, abs=1500),
    )


@pytest.mark.parametrize("elements", [GEO, LOW, VERY_LOW])
def test_forces_that_the_model_lacks_are_not_taken_for_burns(elements):
    """SGP4 departs from real motion by kilometres in a high orbit, and has other air in a low one."""
    rng, tai_s = np.random.default_rng(5), NIGHT_TAI_S if elements is GEO else pass_times(elements)
    for _ in range(4):
        found = determined(observed(true_orbit(elements, rng), tai_s, rng, norad_id=elements.norad_id), elements)
        assert (found.fit.burns, found.fit.arc.is_used.all(), found.fit.rms_arcsec < 1.3) == ((), True, True)


def test_a_track_of_another_object_and_a_wild_point_are_left_out_and_are_no_burns():
    rng = np.random.default_rng(6)
    points = observed(flown(GEO, rng), NIGHT_TAI_S, rng, 0.5, norad_id=GEO.norad_id)
    points[18:24] = observed(replace(GEO, mean_anomaly_deg=38.05), NIGHT_TAI_S[18:24], rng, 0.5, norad_id=GEO.norad_id)
    points[32] = replace(points[32], dec_deg=points[32].dec_deg + 0.004)
    fit = determined(points, GEO).fit
    assert (np.flatnonzero(~fit.arc.is_used).tolist(), fit.burns) == ([18, 19, 20, 21, 22, 23, 32], ())


@pytest.mark.parametrize(("first", "other"), [(0, GEO), (10, replace(LOW, mean_anomaly_deg=15)), (30, VERY_LOW)])
def test_a_pass_of_a_quite_different_object_is_named_and_spoils_nothing(first, other):
    rng, tai_s = np.random.default_rng(1), pass_times(LOW)
    points = observed(LOW, tai_s, rng, norad_id=LOW.norad_id)
    points[first : first + 10] = observed(other, tai_s[first : first + 10], rng, norad_id=LOW.norad_id)
    found = determined(points, LOW)
    assert (np.flatnonzero(~found.fit.arc.is_used).tolist(), found.fit.burns) == ([*range(first, first + 10)], ())
    assert found.fit.rms_arcsec < 1.3
    assert found.note.startswith(f"10 points, the first at {format_utc(tai_s[first], 0)}, lie far")


def test_two_objects_in_equal_parts_give_no_orbit_at_all():
    rng, tai_s = np.random.default_rng(1), pass_times(LOW)
    points = observed(LOW, tai_s[:20], rng, norad_id=LOW.norad_id) + observed(
        GEO, tai_s[20:], rng, norad_id=LOW.norad_id
    )
    found = determined(points, LOW)
    assert (found.fit, found.note.count("no orbit fits")) == (None, 1)


def test_a_large_burn_is_followed_though_the_object_ends_far_from_its_elements():
    rng, span = np.random.default_rng(4), Interval(EPOCH_TAI_S + 86400, EPOCH_TAI_S + 2.6 * 86400)
    truth = flown(LOW, rng, (EPOCH_TAI_S + 1.3 * 86400, np.array([30.0, 0, 0])), days=3)
    found = determined(observed(truth, pass_times(LOW, span=span), rng, norad_id=LOW.norad_id), LOW)
    (burn,) = found.fit.burns
    assert (burn.change_m_s[0], found.fit.arc.is_used.all()) == (pytest.approx(30, abs=0.1), True)


def test_two_sites_a_late_delivery_and_days_of_silence_change_nothing_but_the_errors():
    rng, far = np.random.default_rng(7), Site(-30.2, -70.8, 2200)
    truth = flown(GEO, rng, days=5)
    home, away = observed(truth, NIGHT_TAI_S[:12], rng), observed(truth, NIGHT_TAI_S[:12] + 5, rng, site=far)
    alone, in_order, late = Assessor(GEO), Assessor(GEO), Assessor(GEO)
    for assessor, batches in ((alone, [home]), (in_order, [home + away]), (late, [home, away])):
        for batch in batches:
            assessor.add(batch)
    assert late.assess().to_json() == in_order.assess().to_json()
    # Each of two tracks gives the range by parallax, from six points at each site and the half sigma that they share.
    first, second = (view_from(own, GEO, NIGHT_TAI_S[0]) for own in (SITE, far))
    parallax_arcsec = ARCSEC_PER_RAD * angle_between_rad(first.offset_gcrs_km, second.offset_gcrs_km)
    by_parallax_km = first.range_km * np.sqrt(2 * (1 / 6 + 0.5**2)) / parallax_arcsec
    both_km, last_km = ((n * by_parallax_km**-2 + alone.assess().orbit.sigma_km[0] ** -2) ** -0.5 for n in (2, 1))
    assert both_km < late.assess().orbit.sigma_km[0] < last_km
    late.add(observed(truth, NIGHT_TAI_S[:6] + 4 * 86400, rng))
    orbit = late.assess().orbit
    assert (orbit.used, orbit.manoeuvres, squared_error(orbit, truth) < 14) == (30, (), True)


@pytest.mark.parametrize(("late_s", "count", "is_applied"), [(0.0, 4, False), (2.0, 4, True), (2.0, 1, False)])
def test_a_wrong_clock_is_measured_and_allowed_for_once_several_objects_agree(late_s, count, is_applied):
    rng, points, sets = (
        np.random.default_rng(8),
        [],
        [replace(LOW, norad_id=n + 1, mean_anomaly_deg=9.0 * n) for n in range(count)],
    )
    for elements in sets:
        points += observed(
            true_orbit(elements, rng), pass_times(elements)[:10], rng, norad_id=elements.norad_id, late_s=late_s
        )
    found, (clock,) = determine_orbits(points, Catalog(sets))
    assert abs(clock.offset_s - late_s) < 3 * clock.sigma_s < 1.2
    assert (clock.is_applied, found[-1].fit.burns) == (is_applied, ())
    seen, last = found[-1].prediction(SITE, points[-1].tai_s), points[-1]
    assert 3600 * Direction(seen["ra_deg"], seen["dec_deg"]).separation_deg(Direction(last.ra_deg, last.dec_deg)) < 5


def test_one_sites_clock_is_checked_against_anothers_to_a_millisecond_or_two():
    rng, near, tai_s = np.random.default_rng(8), Site(33.8, -104.0, 1500), pass_times(LOW)[:10]
    truth = true_orbit(LOW, rng)
    points = observed(truth, tai_s, rng) + observed(truth, tai_s[1:] - 2, rng, site=near, late_s=0.04)
    (found,), (clock,) = determine_orbits(points, Catalog())
    assert (clock.site, clock.against, clock.is_applied, found.fit.rms_arcsec < 1.3) == (near, SITE, True, True)
    assert abs(clock.offset_s - 0.04) < 3 * clock.sigma_s < 0.006


@pytest.mark.parametrize("elements", [GEO, LOW, MOLNIYA])
def test_an_unknown_object_gets_an_orbit_from_its_angles_alone(elements):
    rng = np.random.default_rng(9)
    truth, tai_s = flown(elements, rng), pass_times(LOW)[:20] if elements is LOW else NIGHT_TAI_S[:24]
    points = observed(truth, tai_s, rng)
    found = determined(points)
    assert found.is_determined
    assert (found.fit.burns, squared_error(found.estimate, truth) < 16) == ((), True)
    assert "the range is barely known" in determined(points[:4]).note
    assert "takes three angles" in determined(points[:2]).note


def test_declared_burns_and_ballistic_coefficients_are_weighed():
    rng, times = np.random.default_rng(10), [format_utc(BURN_TAI_S + shift_s) for shift_s in (-5400, 0)]
    burns = [{"time": time, "delta_v_m_s": [[0, 0.2, 0], [0, 0.5, 0], [0.5, 0, 0]]} for time in times]
    assessor = Assessor(GEO, parse_model({"facet": [FACET], "bank": {"manoeuvre": burns}}, "m"))
    assessor.add(observed(flown(GEO, rng, (BURN_TAI_S, np.array([0, 0.5, 0]))), NIGHT_TAI_S, rng, 0.3))
    early, right = assessor.assess().banks
    assert (early["chosen"], right["chosen"], right["weight"] > 0.9) == (None, 2, True)
    truth, span = flown(VERY_LOW, rng, days=3), Interval(EPOCH_TAI_S, EPOCH_TAI_S + 3 * 86400)
    bank = {"ballistic_m2_kg": (truth.states[0, 7] * np.array([0.3, 1, 3])).tolist()}
    assessor = Assessor(VERY_LOW, parse_model({"facet": [FACET], "bank": bank}, "m"))
    assessor.add(observed(truth, pass_times(VERY_LOW, span=span)[::3], rng))
    light, right, heavy = (choice["probability"] for choice in assessor.assess().banks[0]["choices"])
    assert right > 2 * light > 100 * heavy


def test_on_real_angles_earlier_tracks_predict_the_last_to_three_and_a_half_arcseconds(real_data):
    folder, site = real_data / "angles" / "geo-night", Site(48.5635505, 22.453751, 231.13)
    catalog = read_catalog(folder / "celestrak_geo_2025-09-10.3le")
    points, misses_arcsec = read_measurements(folder / "derenivka-2025-09-12.csv", Stations(site)).measurements, []
    for norad_id in {point.norad_id for point in points} & set(catalog.norad_ids):
        own = [point for point in points if point.norad_id == norad_id]
        if first := tracks_of(observations_of(own))[-1][0]:
            found = determined(own[:first], *catalog.history(norad_id))
            seen = ((found.prediction(site, point.tai_s), point) for point in own[first:])
            rotation_angles_deg = [
                Direction(p["ra_deg"], p["dec_deg"]).separation_deg(Direction(q.ra_deg, q.dec_deg)) for p, q in seen
            ]
            misses_arcsec.append(3600 * np.sqrt(np.mean(np.square(rotation_angles_deg))))
    assert len(misses_arcsec) >= 13
    assert np.median(misses_arcsec) <= 3.5


def test_real_angles_alone_give_the_orbit_that_the_catalogue_has(real_data):
    """GPS BIIR-8 from ten minutes at one telescope, and a rocket's tank from two passes timed by an amateur."""
    gps = read_measurements(next((real_data / "angles").glob("*.tdm")), Stations(Site(32.90306, -105.52956, 2225)))
    tank = read_measurements(real_data / "angles" / "iod" / "23908_20200316.txt", Stations(Site(52.8344, 6.3785, 10)))
    for file, axis_km, inclination_deg in ((gps, 26560, 55.5), (tank, 7470, 63.4)):
        ellipse = determined(file.measurements).to_json()["osculating"]
        assert ellipse["semi_major_axis_km"] == pytest.approx(axis_km, rel=0.02)
        assert ellipse["inclination_deg"] == pytest.approx(inclination_deg, abs=1)


def test_the_operators_manoeuvres_are_found_in_ten_years_of_real_elements(real_data):
    folder = real_data / "elements" / "history"
    true_tai_s = [
        parse_utc(line.split('"')[1].replace(" CST", "+08:00"))
        for line in (folder / "manFY2F.txt.fy").read_text().splitlines()
    ]
    found_tai_s = [burn.tai_s for burn in burns_in_history(read_catalog(folder / "Fengyun-2F.tle").history(38049))]
    matched = (np.abs(np.subtract.outer(true_tai_s, found_tai_s)).min(axis=1) < 2 * 86400).sum()
    assert 2 * matched / (len(true_tai_s) + len(found_tai_s)) >= 0.85


def test_in_a_low_objects_history_a_reboost_is_found_and_a_bad_set_is_not():
    rng, burn_tai_s = np.random.default_rng(11), EPOCH_TAI_S + 4.2 * 86400
    truth = flown(VERY_LOW, rng, (burn_tai_s, np.array([0.8, 0, 0])), days=9)
    epochs_tai_s = [t for t in EPOCH_TAI_S + np.arange(16) * 43200.0 if not t < burn_tai_s < t + 86400]
    history = [fit_elements(truth, replace(VERY_LOW, epoch_tai_s=t), 86400)[0] for t in epochs_tai_s]
    history[3] = replace(history[3], mean_motion_rev_day=history[3].mean_motion_rev_day + 0.01)
    (burn,) = burns_in_history(history)
    assert (burn.tai_s, burn.size_m_s) == (pytest.approx(burn_tai_s, abs=20000), pytest.approx(0.8, abs=0.2))
