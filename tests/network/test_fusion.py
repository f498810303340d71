"""One object's measurements from several sites, and the workers that share the objects."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from drivers.simulated.satellite import integrated_orbit, true_orbit
from estimator import Assessor
from estimator.attitude.follower import ParticleBudget
from observatory.processing.membership import owner_of
from observatory.processing.ordering import Merger
from observatory.simulation.demo import DEFAULT_SITE
from observatory.simulation.network import prepare_network
from observatory.simulation.targets import boxy_satellite, pointing_satellite
from skymodel import Measurement, Site, view_from
from skymodel.time.interval import Interval
from tests.angles import observed
from tests.networks import MIDNIGHT_TAI_S, OVER, PLACES
from tests.orbits import LOW, SITE, best_pass

SITES = list(PLACES.values())


def stream(delays_s, count=300):
    """Each site measures once a second, and its points arrive so much later."""
    arrivals = [(n + own / 3 + delay_s, n + own / 3, own) for own, delay_s in enumerate(delays_s) for n in range(count)]
    return [Measurement(tai_s=MIDNIGHT_TAI_S + t, magnitude=9.0, site=SITES[own]) for _, t, own in sorted(arrivals)]


def fuse(points):
    """As the service does. Returns what the filters hold at the end, and how many points they were fed in all."""
    merger, held, fed = Merger(), [], 0
    for number, new in enumerate([*([point] for point in points), []], start=1):
        if merger.needs_replay(new, is_final=not new):
            merger, held, new = Merger(), [], sorted(points[:number], key=lambda point: point.tai_s)
        released = merger.release(new, is_final=number > len(points))
        held, fed = held + released, fed + len(released)
    return held, fed


@given(st.lists(st.floats(0, 400), min_size=1, max_size=3))
def test_whatever_the_delays_every_point_is_taken_once_and_in_time_order(delays_s):
    points = stream(delays_s, 40)
    assert fuse(points)[0] == sorted(points, key=lambda point: point.tai_s)


def test_slow_sites_cost_hardly_any_replay_and_one_that_is_always_late_a_bounded_amount():
    assert fuse(stream([0, 2, 7], 1000))[1] < 1.05 * 3000
    assert fuse(stream([0, 2, 100], 1000))[1] < 10 * 3000


def test_workers_share_the_objects_evenly_and_a_death_moves_only_the_dead_ones():
    before, after = ({n: owner_of(n, names) for n in range(3000)} for names in ("abc", "ab"))
    assert min(Counter(before.values()).values()) > 900
    assert all(before[n] in (after[n], "c") for n in before)


def test_sites_that_see_different_faces_do_not_make_a_steady_object_flicker():
    points = [
        Measurement(tai_s=MIDNIGHT_TAI_S + 6 * n + 2 * own, magnitude=9 + 0.6 * own, sigma_magnitude=0.02, site=site)
        for own, site in enumerate(SITES)
        for n in range(60)
    ]
    (assessor := Assessor()).add(points)
    assert assessor.assess().mode == "steady"


def test_simultaneous_views_all_count_and_resolve_the_plate():
    network, rng = prepare_network(3, DEFAULT_SITE, None, None, None, 11), np.random.default_rng(11)
    role = network.night.roles[-1]
    tai_s = role.requests[0].not_before_tai_s + np.arange(60, 1500, 13.0)
    points = [
        Measurement(tai_s=t + number / 5, magnitude=m, sigma_magnitude=0.05, site=config.location)
        for number, config in enumerate(network.sites)
        for t, m in zip(
            tai_s,
            rng.normal(role.truth.magnitudes(view_from(config.location, role.truth.orbit, tai_s + number / 5)), 0.05),
            strict=True,
        )
        if m < 13.5
    ]
    (assessor := Assessor(role.elements, role.model)).add(points)
    found = assessor.assess()
    error_deg = found.shape.attitude.error_deg(role.truth.attitude.state(found.shape.attitude.tai_s)[:4])
    assert (found.mode, found.shape.used, found.shape.attitude.is_converged) == ("rotating", len(points), True)
    assert error_deg < min(3 * found.shape.attitude.sigma_deg, 5)


@pytest.mark.parametrize("seed", range(101, 107))
def test_three_sites_with_their_own_zero_points_name_the_mode_of_a_low_pass(seed):
    rng, model, points = np.random.default_rng(seed), boxy_satellite(LOW, with_modes=True), []
    truth = pointing_satellite(LOW, model, mode := model.modes[seed % 3], rng)
    for number, site in enumerate([SITE, Site(33, -100, 500), Site(40, -111, 1500)]):
        tai_s = best_pass(LOW).culmination_tai_s + np.arange(-120, 120, 3.0) + number
        magnitudes = rng.normal(truth.magnitudes(view_from(site, truth.orbit, tai_s)) + rng.normal(0, 0.05), 0.03)
        points += [
            Measurement(tai_s=t, magnitude=m, sigma_magnitude=0.03, site=site)
            for t, m in zip(tai_s, magnitudes, strict=True)
        ]
    (assessor := Assessor(LOW, model, effort=ParticleBudget(particles=1024))).add(points)
    assert (assessor.assess().mode, assessor.assess().changes) == (mode.name, ())


@pytest.mark.parametrize("is_reviewed", [False, True])
def test_each_sites_own_bias_does_not_seem_to_average_away(is_reviewed):
    squares, runs = [], 12
    for seed in range(runs):
        rng, elements = np.random.default_rng(seed), OVER["all"]
        truth = integrated_orbit(true_orbit(elements, rng), Interval(MIDNIGHT_TAI_S, MIDNIGHT_TAI_S + 200), rng)
        tracks = (
            observed(truth, MIDNIGHT_TAI_S + n + np.arange(0, 150, 3.0), rng, site=own, shared_arcsec=0.5)
            for n, own in enumerate(SITES)
        )
        (assessor := Assessor(elements)).add(point for track in tracks for point in track)
        orbit = (assessor.assess() if is_reviewed else assessor.standing()).orbit
        miss_km = np.subtract((found := orbit.to_json())["position_gcrs_km"], truth.state_gcrs(orbit.tai_s)[0])
        squares.append(miss_km @ np.linalg.solve(np.array(found["covariance_gcrs"])[:3, :3], miss_km))
    low, high = chi2.ppf([0.001, 0.999], 3 * runs)
    assert low < sum(squares) < high
