"""The normal points of many passes as one table, and the same table for times that are to be forecast."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.curve.photometry import MixedView
from estimator.signature.passes import ObservedPass
from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.targets.brightness import magnitude_at_1000_km
from skymodel.visibility.view import View

# A curve that bends sharply between normal points is in a glint or a fade, which no few facets reproduce exactly. This
# share of its second difference is added to a point's error.
_CURVATURE_SHARE = 0.2
# Shadows and fittings add or take this share of the typical flux in any view, which matters where the object is faint.
_FLUX_FLOOR_SHARE = 0.02
# As an error in magnitudes, that floor would grow without limit in a deep fade.
_MAX_FLOOR_MAGNITUDE = 1.5

# The columns of `ViewingGeometry.offset_ids`: each of these has a zero-point offset of its own.
OFFSET_SOURCES = ("object", "site", "band", "camera")
CAMERA_COLUMN = OFFSET_SOURCES.index("camera")


@dataclass(frozen=True, eq=False)
class ViewingGeometry:
    """The circumstances of n points, one to a row. The rows of one pass are together and in time order.

    Attributes:
        view: The object as seen at each row's time.
        pass_of: Each row's pass, counted from 0, shape (n,).
        offset_ids: For each row, a number for each of `OFFSET_SOURCES`, shape (n, 4). Rows with the same number in a
            column share that offset.
    """

    view: View
    pass_of: Array
    offset_ids: Array

    def __len__(self) -> int:
        return len(self.pass_of)

    @cached_property
    def to_sun(self) -> Array:
        """Unit vectors from the object to the Sun in GCRS, shape (n, 3)."""
        return unit(self.view.sun_gcrs_km - self.view.position_gcrs_km)

    @cached_property
    def to_site(self) -> Array:
        """Unit vectors from the object to the site in GCRS, shape (n, 3)."""
        return unit(-self.view.offset_gcrs_km)

    @cached_property
    def phase_angles_rad(self) -> Array:
        """The angles between the Sun and the site as seen from the object, shape (n,)."""
        return angle_between_rad(self.to_sun, self.to_site)

    @cached_property
    def first_rows(self) -> Array:
        """The row at which each pass begins, shape (passes,)."""
        return np.flatnonzero(np.diff(self.pass_of, prepend=-1))

    def split_by_pass(self, column: Array) -> list[Array]:
        """Cut an array with one entry for each row into one array for each pass."""
        return np.split(column, self.first_rows[1:])

    def sum_by_pass(self, column: Array) -> Array:
        """Add up an array of shape (n,) within each pass."""
        return np.asarray(np.add.reduceat(column, self.first_rows))

    @classmethod
    def for_forecast(cls, view: View, norad_id: int | None, band: str | None) -> "ViewingGeometry":
        """Return the geometry at the times of `view`, taken as one pass by a camera that has not been used before."""
        count = len(view.tai_s)
        offset_ids = _offset_ids(norad_id, str(view.site), band, camera="?")
        return cls(view, np.zeros(count, int), np.tile(offset_ids, (count, 1)))


@dataclass(frozen=True, eq=False)
class NormalPoints:
    """The data to which a signature is fitted.

    Attributes:
        passes: The passes from which the rows come, in the same order.
        geometry: The circumstances of each row.
        magnitudes: Reduced to a range of 1,000 km, shape (n,).
        variances: Of each point's independent error, in square magnitudes, shape (n,).
    """

    passes: tuple[ObservedPass, ...]
    geometry: ViewingGeometry
    magnitudes: Array
    variances: Array

    @classmethod
    def of(cls, passes: Sequence[ObservedPass], typical_magnitude: float | None = None) -> "NormalPoints":
        """Join passes into one table, and add to each point's variance what facets cannot be expected to fit.

        Args:
            passes: At least one.
            typical_magnitude: The object's, at 1,000 km. By default it is the median of these passes.
        """
        geometry = _joined_geometry(passes)
        apparent_magnitudes = np.concatenate([observed.magnitudes for observed in passes])
        magnitudes = magnitude_at_1000_km(apparent_magnitudes, geometry.view.range_km)

        sigmas = np.concatenate([observed.sigmas_magnitude for observed in passes])
        curvatures = np.concatenate([_curvatures(part) for part in geometry.split_by_pass(magnitudes)])
        faintness = magnitudes - (np.median(magnitudes) if typical_magnitude is None else typical_magnitude)
        floors = np.minimum(_FLUX_FLOOR_SHARE * 10 ** (0.4 * faintness), _MAX_FLOOR_MAGNITUDE)
        variances = sigmas**2 + (_CURVATURE_SHARE * curvatures) ** 2 + floors**2
        return cls(tuple(passes), geometry, magnitudes, variances)


def _joined_geometry(passes: Sequence[ObservedPass]) -> ViewingGeometry:
    view = MixedView(
        passes[-1].site,
        np.concatenate([observed.tai_s for observed in passes]),
        np.concatenate([observed.position_gcrs_km for observed in passes]),
        np.concatenate([observed.velocity_gcrs_km_s for observed in passes]),
        np.concatenate([observed.sites_gcrs_km for observed in passes]),
    )
    offset_ids = [
        _offset_ids(observed.norad_id, str(observed.site), observed.band, camera)
        for observed in passes
        for camera in observed.cameras
    ]
    pass_numbers = np.repeat(np.arange(len(passes)), [len(observed) for observed in passes])
    return ViewingGeometry(view, pass_numbers, np.array(offset_ids))


def _curvatures(magnitudes: Array) -> Array:
    """Return the size of the second difference at each point of one pass. The ends take their neighbours'."""
    if len(magnitudes) <= 2:
        return np.zeros(len(magnitudes))
    return np.pad(np.abs(np.diff(magnitudes, 2)), 1, "edge")


def _offset_ids(norad_id: int | None, site: str, band: str | None, camera: str) -> list[int]:
    """Number each of `OFFSET_SOURCES` by a checksum of its name, so that separate tables agree with no shared list."""
    return [zlib.crc32(name.encode()) for name in (str(norad_id), site, str(band), f"{site}/{camera}")]
