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
_MAX_PASS_DURATION_S = 3600.0
_MAX_MEASUREMENTS_PER_PASS = 100_000  # bounds the memory, however fast the camera
# Elements that put the object under the horizon, or at another range than the file's, are not for this pass.
_MIN_ELEVATION_DEG = -2.0
_RELATIVE_RANGE_TOLERANCE = 0.1

# The layout of a row of `OpenPass.rows`.
_TAI_S = 0
_MAGNITUDE = 1
_SIGMA_MAGNITUDE = 2
_POSITION_GCRS_KM = slice(3, 6)
_VELOCITY_GCRS_KM_S = slice(6, 9)


@dataclass
class OpenPass:
    """The measurements of a pass that may still grow.

    Attributes:
        site: Where it is seen from.
        rows: For each measurement, the time, the magnitude and its error, and the object's position and velocity.
        cameras: The name of each measurement's camera, or an empty string.
        reduced_count: How many rows it had when it was last reduced to normal points.
    """

    site: Site
    rows: list[list[float]] = field(default_factory=list)
    cameras: list[str] = field(default_factory=list)
    reduced_count: int = 0

    @property
    def last_tai_s(self) -> float:
        """The time of the latest measurement."""
        return self.rows[-1][_TAI_S]

    @property
    def curve(self) -> tuple[View, Array, Array]:
        """The view, the apparent magnitudes and their errors."""
        table = np.array(self.rows)
        view = View(self.site, table[:, _TAI_S], table[:, _POSITION_GCRS_KM], table[:, _VELOCITY_GCRS_KM_S])
        return view, table[:, _MAGNITUDE], table[:, _SIGMA_MAGNITUDE]

    def is_over_at(self, tai_s: float) -> bool:
        """Tell whether a measurement at this time would belong to a new pass."""
        has_paused = tai_s - self.last_tai_s > PASS_GAP_S
        is_too_long = tai_s - self.rows[0][_TAI_S] > _MAX_PASS_DURATION_S
        return has_paused or is_too_long or len(self.rows) >= _MAX_MEASUREMENTS_PER_PASS


class PassCollector:
    """Keeps one open pass for each site, and reduces each to normal points when it ends or is asked for.

    Attributes:
        latest: The pass that had the last point.
        count: How many points have been accepted in all.
        misplaced: How many were left out because the elements cannot be right for them.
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
        """Take the next points. Upper limits and points with no site are ignored.

        Args:
            photometry: Points in time order, with their view.
            band: The band to which their magnitudes have been brought.
        """
        view = photometry.view
        assert view
        self._band = band
        columns = [view.tai_s, photometry.magnitudes, photometry.sigmas, view.position_gcrs_km, view.velocity_gcrs_km_s]
        rows = np.column_stack(columns).tolist()
        entries = zip(photometry.points, rows, view.range_km, _is_above_horizon(view), strict=True)
        for point, row, range_km, is_up in entries:
            if point.is_limit or point.site is None:
                continue
            stated_range_km = point.range_km or range_km
            if not is_up or abs(stated_range_km / range_km - 1) > _RELATIVE_RANGE_TOLERANCE:
                self.misplaced += 1
                continue

            for site, open_pass in list(self._open.items()):
                if open_pass.is_over_at(point.tai_s):
                    self._closed += self._reduce_if_grown(self._open.pop(site))
            self.latest = self._open.setdefault(point.site, OpenPass(point.site))
            self.latest.rows.append(row)
            self.latest.cameras.append(point.camera or "")
            self.count += 1

    def take(self) -> list[ObservedPass]:
        """Return the passes that have ended or grown since the last call."""
        passes = self._closed
        self._closed = []
        for open_pass in self._open.values():
            passes += self._reduce_if_grown(open_pass)
        return passes

    def _reduce_if_grown(self, open_pass: OpenPass) -> list[ObservedPass]:
        """Return a list of the one reduced pass, or an empty list if it is as it was when last reduced."""
        if open_pass.reduced_count == len(open_pass.rows):
            return []
        open_pass.reduced_count = len(open_pass.rows)
        return [reduce_pass(self._norad_id, self._band, *open_pass.curve, open_pass.cameras)]


def _is_above_horizon(view: View) -> Array:
    """Test the geocentric elevation, which needs only each point's own site vector and so suits a mix of sites."""
    sites_km = view.position_gcrs_km - view.offset_gcrs_km
    sin_elevations = (view.offset_gcrs_km * sites_km).sum(axis=1) / view.range_km / np.linalg.norm(sites_km, axis=1)
    return np.asarray(sin_elevations > np.sin(np.radians(_MIN_ELEVATION_DEG)))
