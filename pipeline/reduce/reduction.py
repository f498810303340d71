"""One frame, reduced as far as it can be without the others."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pipeline.detect.extraction import extract_sources
from pipeline.detect.scene import Scene, prepare_scene
from pipeline.detect.sources import Detection, StarShape
from pipeline.frames.frame import Frame, FrameInfo
from pipeline.photometry.target import Flux, StarField, aperture_correction, measure_flux
from pipeline.photometry.zero_point import ZeroPoint, fit_zero_point
from pipeline.reduce.settings import Settings
from pipeline.solve.catalogs import default_catalogs
from pipeline.solve.plate import Plate, plate_from_header
from pipeline.solve.solver import FieldSolver, SolveResult
from skymodel.arrays import Array
from skymodel.radiometry import airmass

# A limiting magnitude is quoted at five sigma, by convention.
_LIMITING_SNR = 5.0


@dataclass(frozen=True)
class Reduction:
    """What was measured in one frame. It holds no pixels, so it is cheap to keep and to pass between processes.

    Attributes:
        info: What the header says, with the user's site and scale in place of its own.
        star_field: The stars and their shape.
        detections: Each point and streak with its flux. Movers are still among the stars.
        solved: The plate solution, or the reason that there is none.
        zero_point: The photometric calibration, or None if too few catalogue stars could be measured.
        limiting_flux_adu: The flux of a point source that would be seen at five sigma.
        calibrated_with: Which masters were applied, of `bias`, `dark` and `flat`.
        extinction_magnitude: The assumed extinction per airmass.
    """

    info: FrameInfo
    star_field: StarField
    detections: list[tuple[Detection, Flux]]
    solved: SolveResult
    zero_point: ZeroPoint | None
    limiting_flux_adu: float
    calibrated_with: tuple[str, ...]
    extinction_magnitude: float

    @property
    def shape(self) -> StarShape:
        """The stars' PSF and trail."""
        return self.star_field.shape

    @property
    def plate(self) -> Plate | None:
        """The mapping from pixels to the sky, or None if the frame is unsolved."""
        return self.solved.solution.plate if self.solved.solution else None

    @property
    def limiting_magnitude(self) -> float | None:
        """The magnitude of a point seen at five sigma: the upper limit for a tracked target that is not seen."""
        if self.zero_point is None:
            return None
        return self.zero_point.magnitude - 2.5 * float(np.log10(self.limiting_flux_adu))

    @property
    def airmass(self) -> float | None:
        """The airmass at the frame's centre, or None without a plate, a site and a time."""
        if self.plate is None or self.info.site is None or self.info.tai_s is None:
            return None
        _, elevation_deg = self.info.site.azimuth_elevation_deg(self.plate.centre.vector, self.info.tai_s)
        return float(airmass(elevation_deg))

    def differential_extinction(self, positions_px: Array) -> Array:
        """Return the extinction at each position (x + iy) less that at the frame's centre, in magnitudes."""
        return _differential_extinction(self.info, self.plate, self.extinction_magnitude, positions_px)


def scene_of(frame: Frame, settings: Settings) -> tuple[Scene, tuple[str, ...]]:
    """Calibrate a frame with the masters in `settings` and subtract its sky. Also return which masters were used."""
    pixels, calibrated_with = settings.calibration.apply(frame)
    return prepare_scene(frame, pixels), calibrated_with


def reduce_frame(frame: Frame, settings: Settings, previous: Reduction | None = None) -> Reduction:
    """Calibrate a frame, detect its sources, solve its plate, and do its photometry.

    Args:
        frame: The raw pixels and the header.
        settings: The user's options.
        previous: The reduction of the frame before. It only saves searching: the stars' shape and the plate are
            checked and fitted afresh.
    """
    info = replace(
        frame.info,
        site=settings.site or frame.info.site,
        scale_arcsec_px=settings.scale_arcsec_px or frame.info.scale_arcsec_px,
    )
    if previous and (previous.info.width_px, previous.info.height_px) != (info.width_px, info.height_px):
        previous = None

    # Detection.
    scene, calibrated_with = scene_of(frame, settings)
    extraction = extract_sources(scene, previous.shape if previous else None)

    # Astrometry.
    header_plate = None
    if frame.header is not None and not settings.ignore_wcs:
        header_plate = plate_from_header(frame.header, info.width_px, info.height_px)
    previous_plate = previous.plate if previous else None
    # A blind solve is slow, and one that failed on the last frame would fail on this one too.
    allow_blind = settings.blind and (previous is None or previous_plate is not None)
    known_plate = header_plate or previous_plate
    pointing = next(iter([*info.hints, *([known_plate.centre] if known_plate else [])]), None)
    catalogs = [settings.stars] if settings.stars else default_catalogs(_field_deg2(info, known_plate), pointing)
    for catalog in catalogs:
        astrometry = FieldSolver(info, extraction.sources, catalog).solve(header_plate, previous_plate, allow_blind)
        if astrometry.solution and len(astrometry.solution.source_rows):
            break
        allow_blind &= astrometry.solution is not None

    # Photometry.
    zero_point = None
    if astrometry.solution:
        extinction = partial(_differential_extinction, info, astrometry.solution.plate, settings.extinction_magnitude)
        zero_point = fit_zero_point(extraction, astrometry.solution, catalog.band, extinction)
    correction = aperture_correction(scene, extraction.shape, extraction.sources)
    star_field = StarField(extraction.shape, extraction.sources, extraction.filtered.noise_excess, correction)
    detections = [(detection, measure_flux(scene, detection, star_field)) for detection in extraction.detections]

    return Reduction(
        info=info,
        star_field=star_field,
        detections=detections,
        solved=astrometry,
        zero_point=zero_point,
        limiting_flux_adu=_LIMITING_SNR * scene.noise * extraction.filtered.noise_gain * correction,
        calibrated_with=calibrated_with,
        extinction_magnitude=settings.extinction_magnitude,
    )


def _field_deg2(info: FrameInfo, plate: Plate | None) -> float | None:
    scale_arcsec_px = plate.scale_arcsec_px if plate else info.scale_arcsec_px
    return scale_arcsec_px and info.width_px * info.height_px * (scale_arcsec_px / 3600) ** 2


def _differential_extinction(
    info: FrameInfo, plate: Plate | None, extinction_magnitude: float, positions_px: Array
) -> Array:
    """Compute the extinction across the field, beyond that at the centre, which the zero point already holds."""
    if plate is None or info.site is None or info.tai_s is None:
        return np.zeros(len(positions_px))
    vectors = plate.to_sky(np.append(positions_px, plate.centre_px))
    _, elevations_deg = info.site.azimuth_elevation_deg(vectors, info.tai_s)
    airmasses = airmass(elevations_deg)
    return np.asarray(extinction_magnitude * (airmasses[:-1] - airmasses[-1]))
