"""The plate model: a polynomial from pixels to the plane tangent to the sky.

A pixel position is made into z = (x + iy - centre) / radius, so that |z| is about 1 in the corners. The standard
coordinates on the gnomonic (TAN) plane are then

    east + i north = sum over a, b of  c[a, b] z^a conj(z)^b

In this form each term has a plain meaning: z is a rotation and a scale, conj(z) is the same in a mirror, and
z^2 conj(z) is radial distortion. `astropy.wcs` is used only to read headers, since the fit needs these terms singly.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from skymodel.arrays import Array
from skymodel.sky.directions import Direction, unit_vectors

# The highest term that is ever fitted is fifth-order radial distortion.
_DEGREE = 5
# The exponents (a, b) of each term, in order of degree.
POWERS = np.array([(degree - b, b) for degree in range(_DEGREE + 1) for b in range(degree + 1)])
# The first coefficients are those of 1, z and conj(z). All that follow are distortion.
SHIFT = 0
DIRECT = 1
MIRRORED = 2
AFFINE_TERMS = 3

# Distortion is inverted by fixed-point iteration, which converges quickly because distortion is small.
_INVERSE_ITERATIONS = 5
# Beyond this many half-diagonals from the centre, the polynomial is an extrapolation and may diverge.
_DISTORTION_VALID_RADII = 1.2
# A header's WCS is sampled on a square grid with this many points a side. It is odd, so that one is the centre.
_WCS_GRID_POINTS = 9
# A WCS is taken for nonsense if a corner is more than 72 degrees from the centre, or a pixel is under a milliarcsecond.
_MIN_CORNER_COSINE = 0.3
_MIN_SCALE_ARCSEC_PX = 1e-3


@dataclass(frozen=True)
class Plate:
    """A mapping between a frame's pixels, x + iy, and ICRS directions.

    Attributes:
        centre: The tangent point, which is at or near the middle of the frame.
        width_px: The frame's width.
        height_px: The frame's height.
        coefficients: The complex coefficient of each term in `POWERS`, in arcseconds.
    """

    centre: Direction
    width_px: int
    height_px: int
    coefficients: Array

    @classmethod
    def fitted(
        cls, width_px: int, height_px: int, positions_px: Array, vectors: Array, centre: Direction, term_count: int
    ) -> "Plate":
        """Fit a plate to matched points by unweighted least squares.

        Args:
            width_px: The frame's width.
            height_px: The frame's height.
            positions_px: The points in the frame, x + iy, shape (n,).
            vectors: Their ICRS unit vectors, shape (n, 3).
            centre: The tangent point.
            term_count: How many of the terms in `POWERS` to fit, from the first. The rest are zero.
        """
        plate = cls(centre, width_px, height_px, np.zeros(len(POWERS), complex))
        design = plate.terms(positions_px)[:, :term_count]
        plate.coefficients[:term_count] = np.linalg.lstsq(design, plate.on_plane_arcsec(vectors), rcond=None)[0]
        return plate

    @property
    def centre_px(self) -> complex:
        """The middle of the frame, x + iy."""
        return complex(self.width_px - 1, self.height_px - 1) / 2

    @property
    def radius_px(self) -> float:
        """Half of the frame's diagonal."""
        return abs(complex(self.width_px, self.height_px)) / 2

    @property
    def is_mirrored(self) -> bool:
        """The parity: whether (x, y) has the opposite handedness to (east, north)."""
        return bool(abs(self.coefficients[MIRRORED]) > abs(self.coefficients[DIRECT]))

    @property
    def scale_arcsec_px(self) -> float:
        """The plate scale at the centre, as the square root of a pixel's area on the sky."""
        return float(np.sqrt(abs(self._determinant))) / self.radius_px

    @property
    def radius_deg(self) -> float:
        """Half of the frame's diagonal on the sky."""
        return self.radius_px * self.scale_arcsec_px / 3600

    def terms(self, positions_px: Array) -> Array:
        """Evaluate every term of the polynomial at n positions (x + iy), giving shape (n, len(POWERS))."""
        powers_of_z = np.vander((positions_px - self.centre_px) / self.radius_px, _DEGREE + 1, increasing=True)
        return np.asarray(powers_of_z[:, POWERS[:, 0]] * powers_of_z[:, POWERS[:, 1]].conjugate())

    def on_plane_arcsec(self, vectors: Array) -> Array:
        """Project ICRS unit vectors of shape (n, 3) to standard coordinates, east + i north."""
        return np.asarray(self.centre.project_arcsec(vectors) @ [1, 1j])

    def to_sky(self, positions_px: Array) -> Array:
        """Convert n positions in the frame (x + iy) to ICRS unit vectors, shape (n, 3)."""
        plane_arcsec = self.terms(positions_px) @ self.coefficients
        return self.centre.deproject(np.stack([plane_arcsec.real, plane_arcsec.imag], axis=-1))

    def to_pixels(self, vectors: Array) -> Array:
        """Convert ICRS unit vectors of shape (n, 3) to positions in the frame, x + iy.

        This is exact within the frame. Far outside it the distortion means nothing, and is left out.
        """
        plane_arcsec = self.on_plane_arcsec(vectors)
        positions_px = self.centre_px + self._linear_inverse_px(plane_arcsec - self.coefficients[SHIFT])
        if self.coefficients[AFFINE_TERMS:].any():
            is_near = np.abs(positions_px - self.centre_px) < _DISTORTION_VALID_RADII * self.radius_px
            for _ in range(_INVERSE_ITERATIONS):
                residual_arcsec = plane_arcsec[is_near] - self.terms(positions_px[is_near]) @ self.coefficients
                positions_px[is_near] += self._linear_inverse_px(residual_arcsec)
        return np.asarray(positions_px)

    def linear_arcsec(self, step_px: complex) -> complex:
        """Convert a small step in the frame (x + iy) to east + i north, without distortion."""
        direct = self.coefficients[DIRECT]
        mirrored = self.coefficients[MIRRORED]
        return complex(direct * step_px + mirrored * step_px.conjugate()) / self.radius_px

    def contains(self, positions_px: Array, margin_px: float = 0.0) -> Array:
        """Say whether each position (x + iy) is in the frame, more than `margin_px` from its edges."""
        offset_px = positions_px - self.centre_px
        is_inside_x = np.abs(offset_px.real) < self.width_px / 2 - margin_px
        is_inside_y = np.abs(offset_px.imag) < self.height_px / 2 - margin_px
        return np.asarray(is_inside_x & is_inside_y)

    def corrected(self, change_arcsec: Array) -> "Plate":
        """Return this plate with `change_arcsec` added to its coefficients."""
        return replace(self, coefficients=self.coefficients + change_arcsec)

    def recentred(self, offset_px: complex = 0j) -> "Plate":
        """Return an affine plate that is tangent to the sky at the middle of its own frame.

        Args:
            offset_px: Where the new frame's origin is in this one, if the telescope has moved.
        """
        cross_px = self.centre_px + self.radius_px * np.array([0, 0.5, 0.5j, -0.5, -0.5j])
        vectors = self.to_sky(cross_px + offset_px)
        return Plate.fitted(self.width_px, self.height_px, cross_px, vectors, Direction.of(vectors[0]), AFFINE_TERMS)

    @property
    def _determinant(self) -> float:
        """The Jacobian determinant of the linear part, w = p z + q conj(z), which is |p|^2 - |q|^2."""
        determinant: float = abs(self.coefficients[DIRECT]) ** 2 - abs(self.coefficients[MIRRORED]) ** 2
        return determinant

    def _linear_inverse_px(self, plane_arcsec: Array) -> Array:
        """Invert the linear part: z = (conj(p) w - q conj(w)) / (|p|^2 - |q|^2)."""
        direct = self.coefficients[DIRECT]
        mirrored = self.coefficients[MIRRORED]
        numerator = direct.conjugate() * plane_arcsec - mirrored * plane_arcsec.conjugate()
        return np.asarray(self.radius_px * numerator / self._determinant)


def plate_from_header(header: fits.Header, width_px: int, height_px: int) -> Plate | None:
    """Fit a plate to a header's WCS, whatever its projection and distortion.

    Args:
        header: The frame's FITS header.
        width_px: The frame's width.
        height_px: The frame's height.

    Returns:
        The plate, or None if the header has no usable WCS in right ascension and declination.
    """
    has_scale = any(keyword in header for keyword in ("CD1_1", "CD1_2", "CDELT1"))
    if not has_scale or "CRVAL1" not in header:
        return None
    from astropy.wcs import WCS  # slow to import, and frames straight from a camera never need it

    x, y = np.meshgrid(np.linspace(0, width_px - 1, _WCS_GRID_POINTS), np.linspace(0, height_px - 1, _WCS_GRID_POINTS))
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

    centre_vector = vectors[len(vectors) // 2]
    if not np.isfinite(vectors).all() or (vectors @ centre_vector).min() < _MIN_CORNER_COSINE:
        return None
    plate = Plate.fitted(width_px, height_px, (x + 1j * y).ravel(), vectors, Direction.of(centre_vector), len(POWERS))
    return plate if plate.scale_arcsec_px > _MIN_SCALE_ARCSEC_PX else None
