"""Real tracks of constellation satellites, and how well a signature forecasts the satellites that it has not seen."""

from dataclasses import replace

import numpy as np

from estimator.signature.learning import learn_signature
from skymodel import Site, read_catalog, read_measurements, view_from

SITE = Site(43.649861, 41.431417, 2030)
NAMES = ("iridium", "oneweb", "starlink")


def track_files(cases, name):
    """Each has its own element set beside it."""
    return sorted((cases / "lightcurves" / "constellations").glob(f"{name}*.txt"))


def points_of(path):
    points = read_measurements(path).measurements
    return [replace(point, site=SITE) for point in points if point.magnitude is not None and not point.flags]


def left_out_errors(paths, folds):
    """For each track, with its satellite left out: the mean error of the signature and of a quadratic phase curve,
    and the share of its points within one sigma."""
    catalog = read_catalog(*(path.with_suffix(".tle") for path in paths))
    tracks = [points for path in paths if (points := points_of(path))]
    views = [view_from(SITE, catalog.nearest(own[0].norad_id, own[0].tai_s), [p.tai_s for p in own]) for own in tracks]
    magnitudes = [np.array([point.magnitude for point in track]) for track in tracks]
    reduced = [own - 5 * np.log10(view.range_km / 1000) for own, view in zip(magnitudes, views, strict=True)]
    fold_of = np.unique([track[0].norad_id for track in tracks], return_inverse=True)[1] % folds
    rows = []
    for fold in np.unique(fold_of):
        learned = np.flatnonzero(fold_of != fold)
        forecaster = learn_signature([point for n in learned for point in tracks[n]], catalog).signature.forecaster()
        angles_deg = np.concatenate([views[n].phase_angle_deg for n in learned])
        curve = np.polynomial.Polynomial.fit(angles_deg, np.concatenate([reduced[n] for n in learned]), 2)
        for n in np.flatnonzero(fold_of == fold):
            forecast = forecaster.brightness(views[n][::5])
            errors = np.abs(magnitudes[n][::5] - forecast.magnitudes)
            by_phase = np.abs(reduced[n] - curve(views[n].phase_angle_deg))
            rows.append((errors.mean(), by_phase.mean(), np.mean(errors < forecast.sigmas_magnitude)))
    return np.array(rows)
