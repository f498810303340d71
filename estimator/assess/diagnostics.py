"""Why an estimate is what it is: the course of the probabilities, the particles, and the orbit's residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from estimator.attitude.cloud import Cloud
from estimator.mode.mixture import Moment
from estimator.orbit.tracker import Residual
from estimator.signature.display import Display
from estimator.signature.findings import Findings
from skymodel.arrays import Array
from skymodel.time.utc import format_utc

_Item = TypeVar("_Item")
_LATEST = 400
_EARLIER = 800
_SURELY_ACCURATE = 0.999


@dataclass(frozen=True)
class Course:
    """The modes' probabilities after each point. `by_model` are those of the model's own filters."""

    by_model: list[Moment]
    accuracy: float
    findings: Findings | None

    @property
    def moments(self) -> list[Moment]:
        return self.redrawn(self.by_model)

    def redrawn(self, moments: list[Moment]) -> list[Moment]:
        """With what is now known: as far as the model is rough, each has the signature's verdict after its pass."""
        if self.accuracy > _SURELY_ACCURATE or self.findings is None or not moments:
            return moments
        mixture = self.findings.mixture
        starts_tai_s = [observed.start_tai_s for observed in mixture.passes]
        by_pass = np.vstack([mixture.mode_probabilities[:-1], self.findings.mode_probabilities])
        passes = np.maximum(np.searchsorted(starts_tai_s, [moment.tai_s for moment in moments], "right") - 1, 0)
        chances = self.accuracy * np.array([moment.probabilities for moment in moments])
        chances += (1 - self.accuracy) * by_pass[passes]
        return [moment._replace(probabilities=row) for moment, row in zip(moments, chances, strict=True)]


@dataclass(frozen=True)
class Diagnostics:
    """A snapshot, so another thread may read it while the estimators go on."""

    names: list[str]
    moments: list[Moment]
    cloud: Cloud | None
    residuals: list[Residual]
    course: Course | None = None
    signature: Display | None = None

    @cached_property
    def document(self) -> dict[str, Any]:
        """In columns. The latest points are all there, and the earlier ones are thinned."""
        moments = _thinned(self.moments)
        residuals = _thinned(self.residuals)
        moments = self.course.redrawn(moments) if self.course else moments
        shape = len(moments), len(self.names)
        chances = np.array([moment.probabilities for moment in moments]).reshape(shape)
        expected = np.array([[*moment.expected_magnitudes, np.nan] for moment in moments]).reshape(shape)
        return {
            "time": [format_utc(moment.tai_s) for moment in moments],
            "modes": [
                {"name": name, "probability": _rounded(chances[:, n], 4), "magnitude": _rounded(expected[:, n], 3)}
                for n, name in enumerate(self.names)
            ],
            "particles": self.cloud.quaternions.round(3).tolist() if self.cloud else [],
            "signature": self.signature and self.signature.document,
            "residuals": {
                "time": [format_utc(own.tai_s) for own in residuals],
                "east_arcsec": _rounded(np.array([own.east_arcsec for own in residuals]), 2),
                "north_arcsec": _rounded(np.array([own.north_arcsec for own in residuals]), 2),
                "used": [own.is_used for own in residuals],
            },
        }


def _thinned(items: list[_Item]) -> list[_Item]:
    earlier = items[:-_LATEST]
    return earlier[:: len(earlier) // _EARLIER + 1] + items[-_LATEST:]


def _rounded(values: Array, decimals: int) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.round(decimals).tolist()]
