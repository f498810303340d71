"""One object's measurements from several sites, and the workers that share the objects."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from estimator import Assessor
from observatory.processing.crew import owner_of
from observatory.processing.ordering import Merger
from observatory.simulation.demo import DEFAULT_SITE
from observatory.simulation.network import prepare_network
from skymodel import Measurement, view_from
from tests.networks import MIDNIGHT_TAI_S, PLACES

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
