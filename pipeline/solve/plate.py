"""A plate solution: a polynomial from pixels to the plane tangent to the sky."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from skymodel.arrays import Array
from skymodel.sky.directions import Direction, unit_vectors

_DEGREE = 5
# Terms are z^a conj(z)^b of the complex pixel position, so that z alone is a rotation and a scale.
POWERS = np.array([(degree - b, b) for degree in range(_DEGREE + 1) for b in range(degree + 1)])


@dataclass(frozen=True)
class Plate:
    """Pixels are complex, x + iy. The tangent plane at `centre` is east + i north, in arcseconds."""

    centre: Direction
    width_px: int
    height_px: int
    coefficients: Array

    @classmethod
    def through(
        cls, width_px: int, height_px: int, positions_px: Array, vectors: Array, centre: Direction, terms: int
    ) -> "Plate":
        """The least-squares plate with the first `terms` terms."""
        blank = cls(centre, width_px, height_px, np.zeros(len(POWERS), complex))
        blank.coefficients[:terms] = np.linalg.lstsq(
            blank.terms(positions_px)[:, :terms], blank.on_plane_arcsec(vectors), rcond=None
        )[0]
        return blank

    @property
    def centre_px(self) -> complex:
        return complex(self.width_px - 1, self.height_px - 1) / 2

    @property
    def radius_px(self) -> float:
        return abs(complex(self.width_px, self.height_px)) / 2

    @property
    def is_mirrored(self) -> bool:
        return bool(abs(self.coefficients[2]) > abs(self.coefficients[1]))

    @property
    def scale_arcsec_px(self) -> float:
        return float(np.sqrt(abs(abs(self.coefficients[1]) ** 2 - abs(self.coefficients[2]) ** 2))) / self.radius_px

    @property
    def radius_deg(self) -> float:
        return self.radius_px * self.scale_arcsec_px / 3600

    def terms(self, positions_px: Array) -> Array:
        powers = np.vander((positions_px - self.centre_px) / self.radius_px, _DEGREE + 1, increasing=True)
        return np.asarray(powers[:, POWERS[:, 0]] * powers[:, POWERS[:, 1]].conjugate())

    def on_plane_arcsec(self, vectors: Array) -> Array:
        return np.asarray(self.centre.project_arcsec(vectors) @ [1, 1j])

    def to_sky(self, positions_px: Array) -> Array:
        plane_arcsec = self.terms(positions_px) @ self.coefficients
        return self.centre.deproject(np.stack([plane_arcsec.real, plane_arcsec.imag], axis=-1))

    def to_pixels(self, vectors: Array) -> Array:
        """Exact within the frame. Far outside it the distortion means nothing, and is left out."""
        wanted_arcsec = self.on_plane_arcsec(vectors)
        positions_px = self.centre_px + self._linear_inverse_px(wanted_arcsec - self.coefficients[0])
        near = np.abs(positions_px - self.centre_px) < 1.2 * self.radius_px
        for _ in range(5 if self.coefficients[3:].any() else 0):
            miss_arcsec = wanted_arcsec[near] - self.terms(positions_px[near]) @ self.coefficients
            positions_px[near] += self._linear_inverse_px(miss_arcsec)
        return np.asarray(positions_px)

    def linear_arcsec(self, step_px: complex) -> complex:
        """A small step in pixels, as east + i north."""
        return complex(self.coefficients[1] * step_px + self.coefficients[2] * step_px.conjugate()) / self.radius_px

    def holds(self, positions_px: Array, margin_px: float = 0.0) -> Array:
        offset_px = positions_px - self.centre_px
        inside_x = np.abs(offset_px.real) < self.width_px / 2 - margin_px
        return np.asarray(inside_x & (np.abs(offset_px.imag) < self.height_px / 2 - margin_px))

    def corrected(self, change: Array) -> "Plate":
        return replace(self, coefficients=self.coefficients + change)

    def _linear_inverse_px(self, plane_arcsec: Array) -> Array:
        direct, mirror = self.coefficients[1:3]
        unscaled = direct.conjugate() * plane_arcsec - mirror * plane_arcsec.conjugate()
        return np.asarray(self.radius_px * unscaled / (abs(direct) ** 2 - abs(mirror) ** 2))


def plate_from_header(header: fits.Header, width_px: int, height_px: int) -> Plate | None:
    """The header's WCS, whatever its projection and distortion; None if it has no usable one."""
    if not any(key in header for key in ("CD1_1", "CD1_2", "CDELT1")) or "CRVAL1" not in header:
        return None
    from astropy.wcs import WCS  # slow to import, and frames straight from a camera never need it

    x, y = np.meshgrid(np.linspace(0, width_px - 1, 9), np.linspace(0, height_px - 1, 9))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header, naxis=2)
            if (wcs.wcs.lngtyp, wcs.wcs.lattyp) != ("RA", "DEC"):
                return None
            world_deg = wcs.all_pix2world(x.ravel(), y.ravel(), 0)
            vectors = unit_vectors(world_deg[wcs.wcs.lng], world_deg[wcs.wcs.lat])
            if wcs.wcs.radesys in ("FK4", "FK5") and wcs.wcs.equinox != 2000:
                icrs = wcs.pixel_to_world(x.ravel(), y.ravel()).icrs
                vectors = unit_vectors(icrs.ra.deg, icrs.dec.deg)
    except (ValueError, KeyError, TypeError, MemoryError, fits.VerifyError):
        return None
    if not np.isfinite(vectors).all() or (vectors @ vectors[len(vectors) // 2]).min() < 0.3:
        return None
    centre = Direction.of(vectors[len(vectors) // 2])
    plate = Plate.through(width_px, height_px, (x + 1j * y).ravel(), vectors, centre, len(POWERS))
    return plate if plate.scale_arcsec_px > 1e-3 else None
