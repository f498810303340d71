"""Gathers a stream of photometry into passes, site by site."""

from dataclasses import dataclass, field

import numpy as np

from estimator.curve.pass_orbits import PASS_GAP_S
from estimator.curve.photometry import Photometry
from estimator.signature.passes import ObservedPass, reduce_pass
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.visibility.view import View

# A high object may be watched all night. Its offset from the forecast does not hold for so long.
_LONGEST_PASS_S = 3600.0
_MOST_MEASUREMENTS = 100_000
# Elements that put the object under the horizon, or at another range than the file's, are not for this pass.
_LOWEST_ELEVATION_DEG = -2.0
_RANGE_TOLERANCE = 0.1


@dataclass
class OpenPass:
    """Each row is a time, a magnitude and its error, and the object's position and velocity in GCRS."""

    site: Site
    rows: list[list[float]] = field(default_factory=list)
    cameras: list[str] = field(default_factory=list)
    reduced_count: int = 0

    @property
    def curve(self) -> tuple[View, Array, Array]:
        """The view, the magnitudes and their errors."""
        table = np.array(self.rows)
        return View(self.site, table[:, 0], table[:, 3:6], table[:, 6:9]), table[:, 1], table[:, 2]


class PassCollector:
    """`misplaced` counts the points that were left out because the elements cannot be right for them.

    `latest` is the pass that had the last point, and `count` is of all the points taken.
    """

    def __init__(self, norad_id: int) -> None:
        self._norad_id = norad_id
        self._open: dict[Site, OpenPass] = {}
        self._closed: list[ObservedPass] = []
        self._band: str | None = None
        self.latest: OpenPass | None = None
        self.count = 0
        self.misplaced = 0

    def add(self, photometry: Photometry, band: str | None) -> None:
        """Points in time order, with their view. `band` is the one to which they have been brought."""
        view = photometry.view
        assert view
        self._band = band
        columns = [view.tai_s, photometry.magnitudes, photometry.sigmas, view.position_gcrs_km, view.velocity_gcrs_km_s]
        sites_km = view.position_gcrs_km - view.offset_gcrs_km
        upward = (view.offset_gcrs_km * sites_km).sum(axis=1) / view.range_km / np.linalg.norm(sites_km, axis=1)
        is_up = upward > np.sin(np.radians(_LOWEST_ELEVATION_DEG))
        rows = zip(photometry.points, np.column_stack(columns).tolist(), view.range_km, is_up, strict=True)
        for point, row, range_km, is_above_horizon in rows:
            if point.is_limit or point.site is None:
                continue
            if not is_above_horizon or abs((point.range_km or range_km) / range_km - 1) > _RANGE_TOLERANCE:
                self.misplaced += 1
                continue
            for site, current in list(self._open.items()):
                if _is_over(current, point.tai_s):
                    self._closed += self._reduced(self._open.pop(site))
            self.latest = self._open.setdefault(point.site, OpenPass(point.site))
            self.latest.rows.append(row)
            self.count += 1
            self.latest.cameras.append(point.camera or "")

    def take(self) -> list[ObservedPass]:
        """The passes that have ended or grown since it was last asked."""
        closed = self._closed
        self._closed = []
        return closed + [observed for current in self._open.values() for observed in self._reduced(current)]

    def _reduced(self, current: OpenPass) -> list[ObservedPass]:
        if current.reduced_count == len(current.rows):
            return []
        current.reduced_count = len(current.rows)
        return [reduce_pass(self._norad_id, self._band, *current.curve, current.cameras)]


def _is_over(current: OpenPass, tai_s: float) -> bool:
    has_paused = tai_s - current.rows[-1][0] > PASS_GAP_S
    return has_paused or tai_s - current.rows[0][0] > _LONGEST_PASS_S or len(current.rows) >= _MOST_MEASUREMENTS
