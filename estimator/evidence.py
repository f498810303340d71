"""Why an estimate is what it is: the course of the probabilities, the particles, and the orbit's residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from estimator.attitude.cloud import Cloud
from estimator.mode.mixture import Moment
from estimator.orbit.tracker import Residual
from skymodel.arrays import Array
from skymodel.time.utc import format_utc

_Item = TypeVar("_Item")
_LATEST, _EARLIER = 400, 800


@dataclass(frozen=True)
class Grounds:
    """A snapshot, so another thread may read it while the estimators go on."""

    names: list[str]
    moments: list[Moment]
    cloud: Cloud | None
    residuals: list[Residual]

    @cached_property
    def document(self) -> dict[str, Any]:
        """In columns. The latest points are all there, and the earlier ones are thinned."""
        moments, residuals = _thinned(self.moments), _thinned(self.residuals)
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
