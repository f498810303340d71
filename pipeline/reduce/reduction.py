"""One frame, reduced as far as it can be without the others."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pipeline.detect.scene import Scene, prepare_scene
from pipeline.detect.sources import Detection, StarShape
from pipeline.detect.survey import survey_scene
from pipeline.frames.frame import Frame, FrameInfo
from pipeline.photometry.target import Counts, Surroundings, measure_counts, profile_loss
from pipeline.photometry.zero_point import ZeroPoint, fit_zero_point
from pipeline.reduce.settings import Settings
from pipeline.solve.plate import Plate, plate_from_header
from pipeline.solve.solver import FieldSolver, Solved
from skymodel.arrays import Array
from skymodel.radiometry import airmass
from skymodel.sky.stars import bundled_stars

_LIMIT_SNR = 5.0


@dataclass(frozen=True)
class Reduction:
    """It holds no pixels, so it is cheap to keep and to pass between processes."""

    info: FrameInfo
    around: Surroundings
    found: list[tuple[Detection, Counts]]
    solved: Solved
    zero_point: ZeroPoint | None
    limit_adu: float
    calibrated_with: tuple[str, ...]
    extinction_magnitude: float

    @property
    def shape(self) -> StarShape:
        return self.around.shape

    @property
    def plate(self) -> Plate | None:
        return self.solved.solution.plate if self.solved.solution else None

    @property
    def limiting_magnitude(self) -> float | None:
        """Of a point seen at five sigma: the upper limit for a tracked target that is not seen."""
        return self.zero_point.magnitude - 2.5 * float(np.log10(self.limit_adu)) if self.zero_point else None

    @property
    def airmass(self) -> float | None:
        if self.plate is None or self.info.site is None or self.info.tai_s is None:
            return None
        return float(airmass(self.info.site.azimuth_elevation_deg(self.plate.centre.vector, self.info.tai_s)[1]))

    def extra_dimming(self, positions_px: Array) -> Array:
        return _extra_dimming(self.info, self.plate, self.extinction_magnitude, positions_px)


def scene_of(frame: Frame, settings: Settings) -> tuple[Scene, tuple[str, ...]]:
    pixels, applied = settings.calibration.apply(frame)
    return prepare_scene(frame, pixels), applied


def reduce_frame(frame: Frame, settings: Settings, previous: Reduction | None = None) -> Reduction:
    """`previous` is only a head start: the stars' shape and the plate are checked and fitted afresh."""
    info = replace(
        frame.info,
        site=settings.site or frame.info.site,
        scale_arcsec_px=settings.scale_arcsec_px or frame.info.scale_arcsec_px,
    )
    if previous and (previous.info.width_px, previous.info.height_px) != (info.width_px, info.height_px):
        previous = None
    scene, calibrated_with = scene_of(frame, settings)
    survey = survey_scene(scene, previous.shape if previous else None)
    catalog = settings.stars or bundled_stars()
    header = None
    if frame.header is not None and not settings.ignore_wcs:
        header = plate_from_header(frame.header, info.width_px, info.height_px)
    # A blind solve is slow, and one that failed on the last frame would fail on this one too.
    allow_blind = settings.blind and (previous is None or previous.plate is not None)
    solved = FieldSolver(info, survey.sources, catalog).solve(header, previous.plate if previous else None, allow_blind)
    zero_point = None
    if solved.solution:
        dimming = partial(_extra_dimming, info, solved.solution.plate, settings.extinction_magnitude)
        zero_point = fit_zero_point(survey, solved.solution, catalog.band, dimming)
    loss = profile_loss(scene, survey.shape, survey.sources)
    around = Surroundings(survey.shape, survey.sources, survey.points.excess, loss)
    return Reduction(
        info,
        around,
        [(found, measure_counts(scene, found, around)) for found in survey.detections],
        solved,
        zero_point,
        _LIMIT_SNR * scene.noise * survey.points.noise_gain * loss,
        calibrated_with,
        settings.extinction_magnitude,
    )


def _extra_dimming(info: FrameInfo, plate: Plate | None, extinction_magnitude: float, positions_px: Array) -> Array:
    """The zero point takes out the extinction at the frame's centre; this is the rest, across the field."""
    if plate is None or info.site is None or info.tai_s is None:
        return np.zeros(len(positions_px))
    vectors = plate.to_sky(np.append(positions_px, plate.centre_px))
    airmasses = airmass(info.site.azimuth_elevation_deg(vectors, info.tai_s)[1])
    return np.asarray(extinction_magnitude * (airmasses[:-1] - airmasses[-1]))
