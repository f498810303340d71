"""The part of the pipeline that needs frames in time order: linking, the test for cloud, and identification.

Reduced frames go in and sightings come out. The live service and `measure_files` share it.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

from pipeline.associate.identify import IdentificationQuery, Identifier
from pipeline.associate.mover_fit import measure_mover
from pipeline.associate.movers import MoverLinker
from pipeline.associate.tracks import Tracker, TrackPoint
from pipeline.frames.frame import Frame
from pipeline.frames.read import read_frame
from pipeline.measure.sighting import Sighting, sighting_of, track_name
from pipeline.photometry.transparency import Transparency
from pipeline.reduce.reduction import Reduction, scene_of
from pipeline.reduce.settings import Settings
from skymodel.elements.catalog import Catalog
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc

# Only this many recent frames and tracks are remembered, so that memory does not grow in a long run.
_MAX_REMEMBERED = 200

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_TrackKey = tuple[str, int]  # which linker made the track, and that linker's number for it


@dataclass(frozen=True)
class FrameReport:
    """The quality and the calibration of one frame, whether or not a satellite was found in it.

    Attributes:
        frame: The path of the frame's file.
        tai_s: The middle of the exposure in TAI seconds since 1970, or None if the header does not give it.
        stars_are_trailed: Whether the stars' trails are over 2.5 FWHM long, as when the mount follows a satellite.
        stars_detected: How many sources shaped like stars were measured. Of long trails, only the brightest are.
        fwhm_px: The full width at half maximum of the PSF in pixels, measured across any trail.
        solved_by: `header`, `unverified-header`, `previous`, `search` or `blind`; None if there is no plate solution.
        stars_matched: How many catalogue stars the plate solution rests on.
        centre: The ICRS direction of the middle of the frame, or None if it is unsolved.
        scale_arcsec_px: The fitted plate scale in arcseconds per pixel, or None if it is unsolved.
        rms_arcsec: The rms residual of the matched stars on each axis, or None if no stars were matched.
        zero_point_magnitude: The magnitude that gives one ADU in the whole exposure, or None with too few stars.
        limiting_magnitude: The five-sigma limit for a point source, or None if there is no zero point.
        calibrated_with: Which masters were applied, of `bias`, `dark` and `flat`.
        flags: Any of `cloud`, `unverified-wcs` and `unsolved`. The frame's sightings carry them too.
        notes: Messages that say what could not be read or solved, and what to do about it.
    """

    frame: str
    tai_s: float | None
    stars_are_trailed: bool
    stars_detected: int
    fwhm_px: float
    solved_by: str | None
    stars_matched: int
    centre: Direction | None
    scale_arcsec_px: float | None
    rms_arcsec: float | None
    zero_point_magnitude: float | None
    limiting_magnitude: float | None
    calibrated_with: tuple[str, ...]
    flags: tuple[str, ...]
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        """Return the fields as JSON values, with `ra_deg` and `dec_deg` for `centre` and `time` in UTC for `tai_s`."""
        document = {field.name: getattr(self, field.name) for field in fields(self)}
        del document["tai_s"], document["centre"]
        document["ra_deg"] = self.centre.ra_deg if self.centre else None
        document["dec_deg"] = self.centre.dec_deg if self.centre else None
        document["time"] = self.tai_s and format_utc(self.tai_s, 6)
        return document


@dataclass(frozen=True)
class _Confirmed:
    """A detection that a linker has confirmed.

    Attributes:
        track_key: Its track.
        point: The detection, with its flux and its frame.
        rate_px_s: Its motion against the stars, x + iy and of either sign, if that is known.
    """

    track_key: _TrackKey
    point: TrackPoint
    rate_px_s: complex | None

    @property
    def frame_name(self) -> str:
        return self.point.reduction.info.name


class SightingStream:
    """Turns reduced frames, given in time order, into sightings.

    Args:
        settings: The options with which the frames were reduced.
        catalog: The element sets by which to identify objects.
        reload: Fetches a frame by its name, by default from the file of that path. A mover is known only frames
            later, when its pixels are gone.

    Attributes:
        transparency: The record of the frames' zero points.
    """

    def __init__(
        self, settings: Settings, catalog: Catalog | None = None, reload: Callable[[str], Frame] | None = None
    ) -> None:
        self._settings = settings
        self._reload = reload or (lambda name: read_frame(Path(name), settings.timing))
        self._tracker = Tracker()
        self._mover_linker = MoverLinker()
        self.transparency = Transparency(settings.extinction_magnitude)
        self.use_catalog(catalog or Catalog())
        self._flags_by_frame: OrderedDict[str, tuple[str, ...]] = OrderedDict()
        self._track_names: OrderedDict[_TrackKey, str] = OrderedDict()
        self._last_id_by_track: OrderedDict[str, int] = OrderedDict()

    def use_catalog(self, catalog: Catalog) -> None:
        """Identify objects by these element sets from now on. The tracks carry on."""
        self._identifier = Identifier(catalog)

    def add(self, reduction: Reduction) -> tuple[FrameReport, list[Sighting]]:
        """Take in the next frame.

        Returns:
            The frame's report, and the new sightings. Some of those may be in earlier frames that this one confirms.
        """
        report = self._report(reduction)
        _remember(self._flags_by_frame, report.frame, report.flags)

        confirmed = self._link(reduction)
        confirmed.sort(key=lambda entry: (entry.point.reduction.info.tai_s or 0, entry.frame_name))
        sightings = []
        for _, in_one_frame in groupby(confirmed, key=lambda entry: entry.frame_name):
            sightings += self._sightings_in_frame(list(in_one_frame))
        return report, sightings

    def _link(self, reduction: Reduction) -> list[_Confirmed]:
        """Give a frame to both linkers, and gather what they confirm."""
        confirmed = []
        for number, point in self._tracker.add(reduction):
            confirmed.append(_Confirmed(("tracked", number), point, _rate_px_s(point)))
        for mover in self._mover_linker.add(reduction):
            scene, _ = scene_of(self._reload(mover.reduction.info.name), self._settings)
            confirmed.append(_Confirmed(("moving", mover.track_number), measure_mover(mover, scene), mover.rate_px_s))
            del scene  # so that two frames' pixels are never held at once
        return confirmed

    def _sightings_in_frame(self, confirmed: list[_Confirmed]) -> list[Sighting]:
        """Calibrate the confirmed detections of one frame, and identify them together if the frame allows."""
        reduction = confirmed[0].point.reduction
        info = reduction.info
        frame_flags = self._flags_by_frame.get(info.name, ())
        sightings = [sighting_of(entry.point, self._track_name(entry), frame_flags) for entry in confirmed]
        plate = reduction.plate
        if plate is None or info.site is None or info.tai_s is None:
            return sightings

        queries = [
            IdentificationQuery(
                direction=Direction(sighting.ra_deg or 0.0, sighting.dec_deg or 0.0),
                sigma_arcsec=sighting.sigma_arcsec or 1.0,
                rate_arcsec_s=None if entry.rate_px_s is None else plate.linear_arcsec(entry.rate_px_s),
                last_id=self._last_id_by_track.get(sighting.track),
            )
            for sighting, entry in zip(sightings, confirmed, strict=True)
        ]
        identities = self._identifier.identify(queries, info.site, info.tai_s, info.target_id)
        for index, identity in enumerate(identities):
            if identity:
                _remember(self._last_id_by_track, sightings[index].track, identity.norad_id)
                sightings[index] = replace(sightings[index], norad_id=identity.norad_id, range_km=identity.range_km)
        return sightings

    def _track_name(self, entry: _Confirmed) -> str:
        if_new = track_name(entry.point.reduction.info.tai_s, entry.frame_name, entry.point.detection.position_px)
        name = self._track_names.get(entry.track_key, if_new)
        _remember(self._track_names, entry.track_key, name)
        return name

    def _report(self, reduction: Reduction) -> FrameReport:
        """Summarise a frame, and add its zero point to the record of transparency."""
        info = reduction.info
        astrometry = reduction.solved
        solution = astrometry.solution
        plate = reduction.plate
        zero_point = reduction.zero_point
        stars_matched = len(solution.source_rows) if solution else 0

        flags = []
        if zero_point and self.transparency.is_cloudy(info, zero_point, reduction.airmass):
            flags.append("cloud")
        if solution is None:
            flags.append("unsolved")
        elif not stars_matched:
            flags.append("unverified-wcs")

        return FrameReport(
            frame=info.name,
            tai_s=info.tai_s,
            stars_are_trailed=reduction.shape.has_long_trails,
            stars_detected=len(reduction.star_field.stars),
            fwhm_px=reduction.shape.fwhm_px,
            solved_by=astrometry.method,
            stars_matched=stars_matched,
            centre=plate.centre if plate else None,
            scale_arcsec_px=plate.scale_arcsec_px if plate else None,
            rms_arcsec=solution.rms_arcsec if solution and stars_matched else None,
            zero_point_magnitude=zero_point.magnitude if zero_point else None,
            limiting_magnitude=reduction.limiting_magnitude,
            calibrated_with=reduction.calibrated_with,
            flags=tuple(flags),
            notes=(*info.notes, astrometry.note) if astrometry.note else info.notes,
        )


def _rate_px_s(point: TrackPoint) -> complex | None:
    """Return a point's or a streak's motion against the stars, up to its sign, where the frame shows it."""
    exposure_s = point.reduction.info.exposure_s
    shape = point.reduction.shape
    if not exposure_s or "leaves-frame" in point.detection.flags:
        return None
    if point.detection.kind == "point":
        return shape.trail_px / exposure_s
    # Among trailed stars the motion is the sum or the difference of two trails, and nothing tells which.
    return None if shape.has_long_trails else point.detection.trail_px / exposure_s


def _remember(recent: OrderedDict[_Key, _Value], key: _Key, value: _Value) -> None:
    """Store a value as the most recent, and forget the least recent if there are too many."""
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > _MAX_REMEMBERED:
        recent.popitem(last=False)
