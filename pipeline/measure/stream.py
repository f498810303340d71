"""Reduced frames in, in time order; sightings out. The live service and `measure` share it."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

from pipeline.associate.identify import Identifier, Query
from pipeline.associate.mover_fit import measure_mover
from pipeline.associate.movers import MoverLinker
from pipeline.associate.tracks import Stop, Tracker
from pipeline.frames.frame import Frame
from pipeline.frames.read import read_frame
from pipeline.measure.sighting import Sighting, sighting_of
from pipeline.photometry.transparency import Transparency
from pipeline.reduce.reduction import Reduction, scene_of
from pipeline.reduce.settings import Settings
from skymodel.elements.catalog import Catalog
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc

_REMEMBERED = 200
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class FrameReport:
    """How a frame fared, whether or not anything was found in it."""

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
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__ if name not in ("tai_s", "centre")}
        where = {"ra_deg": self.centre and self.centre.ra_deg, "dec_deg": self.centre and self.centre.dec_deg}
        return {**fields, **where, "time": self.tai_s and format_utc(self.tai_s, 6)}


class SightingStream:
    def __init__(
        self, settings: Settings, catalog: Catalog | None = None, reload: Callable[[str], Frame] | None = None
    ) -> None:
        """`reload` fetches a frame by name: a mover is known only frames later, when its pixels are gone."""
        self._settings = settings
        self._reload = reload or (lambda name: read_frame(Path(name), settings.timing))
        self._tracker = Tracker()
        self._linker = MoverLinker()
        self.transparency = Transparency(settings.extinction_magnitude)
        self.use_catalog(catalog or Catalog())
        self._frame_flags: OrderedDict[str, tuple[str, ...]] = OrderedDict()
        self._track_names: OrderedDict[tuple[str, int], str] = OrderedDict()
        self._last_ids: OrderedDict[str, int] = OrderedDict()

    def use_catalog(self, catalog: Catalog) -> None:
        self._identifier = Identifier(catalog)

    def add(self, reduction: Reduction) -> tuple[FrameReport, list[Sighting]]:
        """The sightings may include some from earlier frames that this one confirms."""
        report = self._report(reduction)
        _remember(self._frame_flags, report.frame, report.flags)
        entries = [(("tracked", number), stop, _rate_px_s(stop)) for number, stop in self._tracker.add(reduction)]
        entries += [
            (
                ("moving", mover.chain),
                measure_mover(mover, scene_of(self._reload(mover.reduction.info.name), self._settings)[0]),
                mover.rate_px_s,
            )
            for mover in self._linker.add(reduction)
        ]
        entries.sort(key=lambda entry: (entry[1].reduction.info.tai_s or 0, entry[1].reduction.info.name))
        sightings = []
        for name, in_frame in groupby(entries, key=lambda entry: entry[1].reduction.info.name):
            keys, stops, rates_px_s = zip(*in_frame, strict=True)
            flags = self._frame_flags.get(name, ())
            seen = [
                sighting_of(stop, self._track_name(key, stop), flags) for key, stop in zip(keys, stops, strict=True)
            ]
            sightings += self._identified(seen, stops[0].reduction, rates_px_s)
        return report, sightings

    def _track_name(self, key: tuple[str, int], stop: Stop) -> str:
        """From where and when the track began, so that it is the same each time the frames are measured."""
        tai_s = stop.reduction.info.tai_s
        start_px = stop.found.position_px
        when = (
            format_utc(tai_s, 0).translate({ord(mark): None for mark in "-:Z"})
            if tai_s
            else Path(stop.reduction.info.name).stem
        )
        name = self._track_names.get(key, f"{when}-{start_px.real:.0f}-{start_px.imag:.0f}")
        return _remember(self._track_names, key, name)

    def _report(self, reduction: Reduction) -> FrameReport:
        info = reduction.info
        solved = reduction.solved
        zero_point = reduction.zero_point
        plate = reduction.plate
        is_cloudy = zero_point is not None and self.transparency.is_cloudy(info, zero_point, reduction.airmass)
        is_unverified = solved.solution is not None and not len(solved.solution.source_rows)
        return FrameReport(
            info.name,
            info.tai_s,
            reduction.shape.sets_points_apart,
            len(reduction.around.stars),
            reduction.shape.fwhm_px,
            solved.method,
            len(solved.solution.source_rows) if solved.solution else 0,
            plate.centre if plate else None,
            plate.scale_arcsec_px if plate else None,
            solved.solution.rms_arcsec if solved.solution and not is_unverified else None,
            zero_point.magnitude if zero_point else None,
            reduction.limiting_magnitude,
            reduction.calibrated_with,
            ("cloud",) * is_cloudy + ("unverified-wcs",) * is_unverified + ("unsolved",) * (plate is None),
            info.notes + ((solved.note,) if solved.note else ()),
        )

    def _identified(
        self, sightings: list[Sighting], reduction: Reduction, rates_px_s: tuple[complex | None, ...]
    ) -> list[Sighting]:
        info = reduction.info
        plate = reduction.plate
        if plate is None or info.site is None or info.tai_s is None:
            return sightings
        queries = [
            Query(
                Direction(sighting.ra_deg or 0.0, sighting.dec_deg or 0.0),
                sighting.sigma_arcsec or 1.0,
                None if rate_px_s is None else plate.linear_arcsec(rate_px_s),
                self._last_ids.get(sighting.track),
            )
            for sighting, rate_px_s in zip(sightings, rates_px_s, strict=True)
        ]
        named = []
        for sighting, identity in zip(
            sightings, self._identifier.identify(queries, info.site, info.tai_s, info.target_id), strict=True
        ):
            if identity:
                _remember(self._last_ids, sighting.track, identity.norad_id)
            named.append(
                replace(sighting, norad_id=identity.norad_id, range_km=identity.range_km) if identity else sighting
            )
        return named


def _rate_px_s(stop: Stop) -> complex | None:
    """Motion against the stars, up to its sign, where the frame shows it."""
    exposure_s = stop.reduction.info.exposure_s
    shape = stop.reduction.shape
    if not exposure_s or "leaves-frame" in stop.found.flags:
        return None
    if stop.found.kind == "point":
        return shape.trail_px / exposure_s
    return None if shape.sets_points_apart else stop.found.trail_px / exposure_s


def _remember(recent: OrderedDict[_Key, _Value], key: _Key, value: _Value) -> _Value:
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > _REMEMBERED:
        recent.popitem(last=False)
    return value
