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

# A curve that bends sharply between normal points is in a glint or a fade, which no few facets draw exactly.
_BEND_SHARE = 0.2
# Shadows and fittings add or take this share of the usual flux in any view, which matters where it is faint.
_FLUX_FLOOR_SHARE = 0.02
_MOST_FLOOR_MAGNITUDE = 1.5
SOURCES = ("object", "site", "band", "camera")


@dataclass(frozen=True, eq=False)
class Geometry:
    """Rows of one pass are together and in time order.

    Attributes:
        pass_of: Each row's pass, counted from 0.
        sources: For each row, a number for each of `SOURCES`. Rows with the same number share that offset.
    """

    view: View
    pass_of: Array
    sources: Array

    def __len__(self) -> int:
        return len(self.pass_of)

    @cached_property
    def to_sun(self) -> Array:
        return unit(self.view.sun_gcrs_km - self.view.position_gcrs_km)

    @cached_property
    def to_site(self) -> Array:
        return unit(-self.view.offset_gcrs_km)

    @cached_property
    def phase_angles_rad(self) -> Array:
        return angle_between_rad(self.to_sun, self.to_site)

    @cached_property
    def first_rows(self) -> Array:
        """Of each pass."""
        return np.flatnonzero(np.diff(self.pass_of, prepend=-1))

    @classmethod
    def ahead(cls, view: View, norad_id: int | None, band: str | None) -> "Geometry":
        """For the times of `view`, taken as one pass by a camera that has not been used before."""
        sources = _source_numbers(norad_id, str(view.site), band, "?")
        return cls(view, np.zeros(len(view.tai_s), int), np.tile(sources, (len(view.tai_s), 1)))


@dataclass(frozen=True, eq=False)
class NormalPoints:
    """`magnitudes` are at 1,000 km, and `variances` are what each point has wrong by itself."""

    passes: tuple[ObservedPass, ...]
    geometry: Geometry
    magnitudes: Array
    variances: Array

    @classmethod
    def of(cls, passes: Sequence[ObservedPass], usual_magnitude: float | None = None) -> "NormalPoints":
        """`usual_magnitude` is the object's, at 1,000 km; by default the median of these passes."""
        tai_s, position_km, velocity_km_s, apparent, sigmas = (
            np.concatenate([getattr(observed, name) for observed in passes])
            for name in ("tai_s", "position_gcrs_km", "velocity_gcrs_km_s", "magnitudes", "sigmas_magnitude")
        )
        sites_km = np.concatenate([observed.sites_gcrs_km for observed in passes])
        view = MixedView(passes[-1].site, tai_s, position_km, velocity_km_s, sites_km)
        sources = [
            _source_numbers(observed.norad_id, str(observed.site), observed.band, camera)
            for observed in passes
            for camera in observed.cameras
        ]
        pass_of = np.repeat(np.arange(len(passes)), [len(observed) for observed in passes])
        geometry = Geometry(view, pass_of, np.array(sources))
        magnitudes = magnitude_at_1000_km(apparent, view.range_km)
        bends = np.concatenate([_bends(part) for part in np.split(magnitudes, geometry.first_rows[1:])])
        faintness = magnitudes - (np.median(magnitudes) if usual_magnitude is None else usual_magnitude)
        floors = np.minimum(_FLUX_FLOOR_SHARE * 10 ** (0.4 * faintness), _MOST_FLOOR_MAGNITUDE)
        return cls(tuple(passes), geometry, magnitudes, sigmas**2 + (_BEND_SHARE * bends) ** 2 + floors**2)


def _bends(magnitudes: Array) -> Array:
    return np.pad(np.abs(np.diff(magnitudes, 2)), 1, "edge") if len(magnitudes) > 2 else np.zeros(len(magnitudes))


def _source_numbers(norad_id: int | None, site: str, band: str | None, camera: str) -> list[int]:
    return [zlib.crc32(name.encode()) for name in (str(norad_id), site, str(band), f"{site}/{camera}")]
