"""The data for a signature's plots: the latest pass against its forecast, the laws by pass, and the geometries seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimator.signature.findings import SignatureFindings
from estimator.signature.forecasting import Forecaster
from estimator.signature.laws import LAWS
from estimator.signature.mixture import LawMixture
from estimator.signature.particles import frame_expert
from estimator.signature.passes import ObservedPass
from skymodel.arrays import Array, rotate, unit
from skymodel.sky.directions import ra_dec_deg
from skymodel.time.utc import format_utc_all
from skymodel.visibility.view import View

# These are enough for a smooth plot, and keep the document small.
_MAX_FORECAST_TIMES = 60
_MAX_PLOTTED_POINTS = 400


@dataclass(frozen=True, eq=False)
class SignatureDisplay:
    """What is needed to plot an object's signature. Nothing is computed until `document` is asked for.

    Attributes:
        norad_id: The object's catalogue number.
        findings: What the signature says.
        view: The geometry at each measurement of the latest pass.
        magnitudes: The apparent magnitudes of those measurements, shape (n,).
        other_passes: The passes from which the latest is forecast.
        other_passes_mixture: The fit to those, if one is at hand.
    """

    norad_id: int
    findings: SignatureFindings
    view: View
    magnitudes: Array
    other_passes: tuple[ObservedPass, ...]
    other_passes_mixture: LawMixture | None

    @cached_property
    def document(self) -> dict[str, Any]:
        """The data of all three plots as JSON, in columns."""
        return {"latest_pass": self._latest_pass(), **signature_columns(self.findings)}

    def _latest_pass(self) -> dict[str, Any]:
        plotted = _evenly_spaced_rows(len(self.magnitudes), _MAX_PLOTTED_POINTS)
        return {
            "time": format_utc_all(self.view.tai_s[plotted]),
            "magnitude": self.magnitudes[plotted].round(3).tolist(),
            "forecast": self._latest_pass_forecast() if self.other_passes else None,
        }

    def _latest_pass_forecast(self) -> dict[str, Any]:
        full_mixture = self.findings.mixture
        mixture = self.other_passes_mixture or LawMixture(self.other_passes, full_mixture.model, full_mixture.others)
        view = self.view[_evenly_spaced_rows(len(self.magnitudes), _MAX_FORECAST_TIMES)]
        forecast = Forecaster(mixture).brightness(view, self.norad_id)
        return {
            "time": format_utc_all(view.tai_s),
            "magnitude": forecast.magnitudes.round(3).tolist(),
            "sigma_magnitude": forecast.sigmas_magnitude.round(3).tolist(),
        }


def signature_columns(findings: SignatureFindings) -> dict[str, Any]:
    """Return as JSON the laws' probabilities after each pass, and the phase-angle bisector at each normal point.

    A facet whose normal lies along the bisector glints, so a forecast is good near the bisectors already seen. They
    are given as longitude and latitude in the body frame.
    """
    mixture = findings.mixture
    geometry = mixture.points.geometry
    expert = frame_expert(mixture).expert
    bisectors_body = rotate(expert.body_from_gcrs(geometry.view), unit(geometry.to_sun + geometry.to_site))
    longitudes_deg, latitudes_deg = ra_dec_deg(bisectors_body)
    histories = mixture.law_probabilities.round(4).T.tolist()
    return {
        "passes": {
            "time": format_utc_all([observed.start_tai_s for observed in mixture.passes]),
            "norad_id": [observed.norad_id for observed in mixture.passes],
            "laws": [{"name": law, "probability": history} for law, history in zip(LAWS, histories, strict=True)],
        },
        "geometries": {
            "frame": expert.attitude_name,
            "pass": geometry.pass_of.tolist(),
            "longitude_deg": longitudes_deg.round(1).tolist(),
            "latitude_deg": latitudes_deg.round(1).tolist(),
            "phase_angle_deg": np.degrees(geometry.phase_angles_rad).round(1).tolist(),
        },
    }


def _evenly_spaced_rows(count: int, max_count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, max_count)).round().astype(int))
