"""For plots: the latest pass against its forecast, the laws pass by pass, and the geometries seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimator.signature.findings import Findings
from estimator.signature.forecasting import Forecaster
from estimator.signature.laws import LAWS
from estimator.signature.mixture import LawMixture
from estimator.signature.particles import frame_expert
from estimator.signature.passes import ObservedPass
from skymodel.arrays import Array, rotate, unit
from skymodel.sky.directions import ra_dec_deg
from skymodel.time.utc import format_utc_all
from skymodel.visibility.view import View

_BAND_TIMES = 60
_DRAWN_POINTS = 400


@dataclass(frozen=True, eq=False)
class Display:
    """Nothing is worked out until it is asked for.

    Attributes:
        view, magnitudes: The measurements of the latest pass.
        others: The passes from which that one is forecast. `others_mixture` is theirs, if it has been fitted.
    """

    norad_id: int
    findings: Findings
    view: View
    magnitudes: Array
    others: tuple[ObservedPass, ...]
    others_mixture: LawMixture | None

    @cached_property
    def document(self) -> dict[str, Any]:
        """In columns, as JSON would hold it."""
        return {"latest_pass": self._latest_pass(), **signature_columns(self.findings)}

    def _latest_pass(self) -> dict[str, Any]:
        drawn = _spread(len(self.magnitudes), _DRAWN_POINTS)
        measured = {
            "time": format_utc_all(self.view.tai_s[drawn]),
            "magnitude": self.magnitudes[drawn].round(3).tolist(),
        }
        if not self.others:
            return {**measured, "forecast": None}
        whole = self.findings.mixture
        mixture = self.others_mixture or LawMixture(self.others, whole.model, whole.others)
        view = self.view[_spread(len(self.magnitudes), _BAND_TIMES)]
        brightness = Forecaster(mixture).brightness(view, self.norad_id)
        forecast = {
            "time": format_utc_all(view.tai_s),
            "magnitude": brightness.magnitudes.round(3).tolist(),
            "sigma_magnitude": brightness.sigmas_magnitude.round(3).tolist(),
        }
        return {**measured, "forecast": forecast}


def signature_columns(findings: Findings) -> dict[str, Any]:
    """The laws' probabilities after each pass, and the bisector of the Sun and the site at each normal point.

    A facet whose normal lies along the bisector glints, so a forecast is good near the bisectors already seen.
    """
    mixture = findings.mixture
    geometry = mixture.points.geometry
    expert = frame_expert(mixture).expert
    bisectors = rotate(expert.body_from_gcrs(geometry.view), unit(geometry.to_sun + geometry.to_site))
    longitudes_deg, latitudes_deg = ra_dec_deg(bisectors)
    chances = mixture.law_probabilities.round(4)
    return {
        "passes": {
            "time": format_utc_all([observed.start_tai_s for observed in mixture.passes]),
            "norad_id": [observed.norad_id for observed in mixture.passes],
            "laws": [{"name": law, "probability": chances[:, number].tolist()} for number, law in enumerate(LAWS)],
        },
        "geometries": {
            "frame": expert.mode.name if expert.mode else expert.law,
            "pass": geometry.pass_of.tolist(),
            "longitude_deg": longitudes_deg.round(1).tolist(),
            "latitude_deg": latitudes_deg.round(1).tolist(),
            "phase_angle_deg": np.degrees(geometry.phase_angles_rad).round(1).tolist(),
        },
    }


def _spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
