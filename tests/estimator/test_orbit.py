from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from drivers.simulated.satellite import true_orbit
from estimator.filters.unscented import Gaussian, correct, predict
from estimator.orbit.filter import OrbitFilter
from skymodel import Measurement, Site, View, read_catalog, read_measurements, view_from
from skymodel.arrays import length, unit
from skymodel.sky.directions import Direction
from tests.forces import plain_derivative
from tests.orbits import EPOCH_TAI_S, GEO, LOW, SITE, best_pass


def observed(truth, rng, sigma_arcsec=1.0):
    points = []
    for moment, vector in zip(truth.tai_s, truth.astrometric_direction, strict=True):
        seen = Direction.of(Direction.of(vector).deproject(rng.normal(0, sigma_arcsec, 2)))
        points.append(
            Measurement(tai_s=moment, ra_deg=seen.ra_deg, dec_deg=seen.dec_deg, sigma_arcsec=sigma_arcsec, site=SITE)
        )
    return points


def true_view(elements, tai_s, rng):
    """Low, the truth is SGP4. High, SGP4 omits kilometres of daily tide, so it is integrated, with sunlight's push."""
    view = view_from(SITE, true_orbit(elements, rng), tai_s)
    if elements.is_low_orbit:
        return view
    push_km_s2 = np.concatenate([np.zeros(3), -rng.uniform(0.5e-10, 2e-10) * unit(view.sun_gcrs_km[0])])
    start, elapsed_s = np.concatenate([view.position_gcrs_km[0], view.velocity_gcrs_km_s[0]]), tai_s - EPOCH_TAI_S
    path = solve_ivp(
        lambda t, y: plain_derivative(t, y) + push_km_s2, elapsed_s[[0, -1]], start, "DOP853", elapsed_s, rtol=1e-10
    )
    return View(SITE, tai_s, path.y[:3].T, path.y[3:].T)


def test_on_a_linear_model_the_unscented_filter_is_the_kalman_filter():
    rng = np.random.default_rng(0)
    root, moves, sees = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    start = Gaussian(rng.normal(size=4), root @ root.T)
    result = correct(predict(start, lambda x: x @ moves.T, np.eye(4)), lambda x: x @ sees.T, np.ones(2), np.eye(2))
    mean, covariance = moves @ start.mean, moves @ start.covariance @ moves.T + np.eye(4)
    gain = covariance @ sees.T @ np.linalg.inv(sees @ covariance @ sees.T + np.eye(2))
    assert result.posterior.mean == pytest.approx(mean + gain @ (1 - sees @ mean))
    assert result.posterior.covariance == pytest.approx(covariance - gain @ sees @ covariance)


def test_a_covariance_that_has_lost_definiteness_leaves_the_filter_finite():
    broken = Gaussian(np.zeros(2), np.array([[1.0, 1.0001], [1.0001, 1.0]]))
    assert np.isfinite(correct(broken, lambda x: x[:, :1], np.ones(1), np.eye(1)).posterior.covariance).all()


@pytest.mark.parametrize(
    ("elements", "offsets_s"), [(LOW, np.linspace(-120, 120, 40)), (GEO, np.linspace(0, 30000, 40))]
)
def test_it_beats_the_elements_and_its_errors_are_honest(elements, offsets_s):
    visible, rng = best_pass(elements), np.random.default_rng(1)
    tai_s = (visible.culmination_tai_s if elements is LOW else visible.start_tai_s) + offsets_s
    before_km, after_km, distances2, innovations2 = [], [], [], []
    for _ in range(15):
        truth, orbit = true_view(elements, tai_s, rng), OrbitFilter(elements)
        innovations2 += [orbit.update(point).distance2 for point in observed(truth, rng)]
        true_km = truth.position_gcrs_km[-1]
        error_km = orbit.estimate.state_gcrs[:3] - true_km
        before_km.append(length(view_from(SITE, elements, tai_s[-1]).position_gcrs_km - true_km))
        after_km.append(length(error_km))
        distances2.append(error_km @ np.linalg.solve(orbit.estimate.covariance_gcrs[:3, :3], error_km))
    assert np.median(after_km) < np.median(before_km) / 4
    assert 1.3 < np.mean(innovations2) < 2.6
    assert 1.2 < np.mean(distances2) < 5


def test_a_wild_point_is_refused_and_a_lost_object_is_found_again():
    tai_s, rng = best_pass(LOW).culmination_tai_s + np.arange(40.0), np.random.default_rng(2)
    points, orbit = observed(view_from(SITE, LOW, tai_s), rng), OrbitFilter(LOW)
    for point in [*points[:10], replace(points[10], dec_deg=points[10].dec_deg + 0.05), *points[11:20]]:
        orbit.update(point)
    assert (orbit.estimate.used, orbit.estimate.refused, orbit.estimate.restarts) == (19, 1, 0)
    for point in observed(view_from(SITE, replace(LOW, mean_anomaly_deg=10.05), tai_s[20:]), rng):
        orbit.update(point)
    assert orbit.estimate.restarts == 1
    assert orbit.estimate.from_elements_km[1] == pytest.approx(6.6, abs=1.5)


def test_on_real_angles_earlier_tracks_predict_the_last_far_better_than_the_elements(real_data):
    folder, site = real_data / "angles" / "geo-night", Site(48.5635505, 22.453751, 231.13)
    catalog, points = (
        read_catalog(folder / "celestrak_geo_2025-09-10.3le"),
        read_measurements(folder / "derenivka-2025-09-12.csv").measurements,
    )
    misses_arcsec = []
    for norad_id in {point.norad_id for point in points} & set(catalog.norad_ids):
        own = [replace(point, site=site) for point in points if point.norad_id == norad_id]
        if len(breaks := np.flatnonzero(np.diff([point.tai_s for point in own]) > 600)):
            last, orbit = own[-1], OrbitFilter(elements := catalog.nearest(norad_id, own[0].tai_s))
            for point in own[: breaks[-1] + 1]:
                orbit.update(point)
            views = (
                view_from(site, elements, last.tai_s),
                View(site, last.tai_s, *np.split(orbit.predicted(last.tai_s).mean, 2)),
            )
            misses_arcsec.append(
                [length(Direction(last.ra_deg, last.dec_deg).project_arcsec(v.astrometric_direction)) for v in views]
            )
    by_elements, by_filter = np.median(misses_arcsec, axis=0)
    assert len(misses_arcsec) >= 12
    assert by_filter < 6 < 50 < by_elements
