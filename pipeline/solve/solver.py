"""The choice of how to solve a frame: by its header's WCS, by the last frame's plate, by a search, or blind."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.detect.sources import Sources
from pipeline.frames.frame import FrameInfo
from pipeline.solve.blind import solve_blind
from pipeline.solve.offsets import commonest_offset
from pipeline.solve.plate import POWERS, Plate
from pipeline.solve.refine import PlateSolution, refine, unverified
from pipeline.solve.search import match_radius_px, plate_candidates
from skymodel.sky.directions import Direction
from skymodel.sky.stars import StarCatalog, Stars

# The search allows for this much error in the header's pointing. Its cost grows with the area.
HINT_ERROR_DEG = 2.0
# A solution is accepted only if chance would give one as good less than once in 100,000 searches.
_MAX_FALSE_MATCH_PROBABILITY = 1e-5
# Two stars place a plate, and two more are the fewest that make a match convincing.
_MIN_STARS = 4
# With fewer catalogue stars in the field, a failure to match is blamed on the catalogue and not on the header.
_MIN_STARS_TO_CONTRADICT = 8
# A solution must match this fraction of the stars that it could: those in both the catalogue and the frame, where a
# source counts from this SNR on, and up to a limit beyond which the two lists differ too much in depth.
_MIN_MATCHED_FRACTION = 0.4
_RELIABLE_SNR = 7.0
_MAX_EXPECTED_MATCHES = 30
# A fresh fit replaces the header's own distortion unless its rms is worse by this factor.
_MAX_REFIT_RMS_RATIO = 1.3
# The shift from the last frame's plate is voted on by every pairing of this many sources and stars.
_SHIFT_SOURCES = 20
_SHIFT_STARS = 40
# A stated scale is first searched within the narrow factor, which is quick, and then within the wide one.
_NARROW_SCALE_FACTOR = 1.025
_WIDE_SCALE_FACTOR = 1.15
# An unknown scale is searched in these bands, each 28 % wide, outward from a scale typical of small telescopes.
_SCALE_BAND_EDGES_ARCSEC_PX = np.geomspace(0.25, 100, 25)
_TYPICAL_SCALE_ARCSEC_PX = 2.0
# Around a stated scale this many bands are searched, which reach a factor of two or three either way.
_BANDS_AROUND_STATED_SCALE = 8
# In a wider field, the projection and the lens distort too much for a similarity transform to match the stars.
_MAX_FIELD_RADIUS_DEG = 20.0
_REMEDY = "use a deeper catalogue (run `ravenwatch stars fetch`, install a Tycho-2 index, or give --stars or --gaia)"


@dataclass(frozen=True)
class SolveResult:
    """The outcome of trying to solve a frame.

    Attributes:
        solution: The plate solution, or None if there is none.
        method: How it was found: `header`, `unverified-header`, `previous`, `search` or `blind`.
        note: For the user, why the frame is unsolved or unverified and what to do about it.
    """

    solution: PlateSolution | None
    method: str | None = None
    note: str | None = None


class _SearchStage(NamedTuple):
    """The limits of one search.

    Attributes:
        scales_arcsec_px: The lowest and the highest plate scale.
        pointing_error_deg: How far the field may be from the hint. None allows a third of the field's radius.
        anchor_count: How many of the brightest sources to form pairs from.
    """

    scales_arcsec_px: tuple[float, float]
    pointing_error_deg: float | None
    anchor_count: int


@dataclass
class FieldSolver:
    """The plate solver for one frame.

    Attributes:
        info: The frame's size and time, and its header's pointing hints and scale.
        sources: The stars detected in it.
        catalog: The reference stars.
    """

    info: FrameInfo
    sources: Sources
    catalog: StarCatalog
    _stars_in_field: float = field(default=0.0, init=False)  # of the catalogue, under the plate last verified

    def solve(self, header: Plate | None, previous: Plate | None, allow_blind: bool) -> SolveResult:
        """Try each method in order of cost, and return the first solution that the stars confirm.

        Args:
            header: The plate from the frame's own WCS, if it has one.
            previous: The plate of the frame before, if that was solved.
            allow_blind: Whether astrometry.net may be called when all else fails.
        """
        if header and (result := self._solve_from_header(header)):
            return result
        if len(self.sources) < _MIN_STARS:
            return SolveResult(None, note="too few stars were detected for a plate solution")

        hints = self.info.hints
        if header:
            hints = (*hints, header.centre)
        if previous and not hints:
            hints = (previous.centre,)
        if previous and (solution := self._shift_previous(previous, hints[0])):
            return SolveResult(solution, "previous")

        known_scales = [self.info.scale_arcsec_px] + [plate.scale_arcsec_px for plate in (previous, header) if plate]
        scale_arcsec_px = next((scale for scale in known_scales if scale), None)
        for stage in _search_stages(scale_arcsec_px):
            for hint in hints:
                if solution := self._search(hint, stage):
                    return SolveResult(solution, "search")

        if allow_blind:
            plate = solve_blind(self.sources, self.info.width_px, self.info.height_px, scale_arcsec_px)
            if plate:
                return SolveResult(self._verify(plate, trials=1, is_trusted=True) or unverified(plate), "blind")
        return SolveResult(None, note=self._failure_note(hints, scale_arcsec_px))

    def _solve_from_header(self, header: Plate) -> SolveResult | None:
        """Refine the header's WCS, or accept it where it cannot be checked. Return None if the stars contradict it."""
        solution = self._verify(header, trials=1, is_trusted=True)
        if solution:
            # A header's distortion was often fitted to a handful of stars, so it must beat a fresh fit to be kept.
            refit = self._verify(solution.plate, trials=1)
            if (
                refit
                and len(refit.source_rows) >= len(solution.source_rows)
                and refit.rms_arcsec < _MAX_REFIT_RMS_RATIO * solution.rms_arcsec
            ):
                solution = refit
            return SolveResult(solution, "header")
        if self._stars_in_field >= _MIN_STARS_TO_CONTRADICT:
            return None

        # There are too few stars to call it wrong, but they may still show where the frame really is.
        scales = _scale_range(header.scale_arcsec_px, _NARROW_SCALE_FACTOR)
        solution = self._search(header.centre, _SearchStage(scales, None, anchor_count=8))
        if solution:
            return SolveResult(solution, "search")
        note = f"{self.catalog.name} has too few stars here to check the header's WCS; {_REMEDY}"
        return SolveResult(unverified(header), "unverified-header", note)

    def _stars(self, centre: Direction, radius_deg: float) -> Stars:
        return self.catalog.around(centre, radius_deg, self.info.tai_s)

    def _verify(self, rough: Plate, trials: int, is_trusted: bool = False) -> PlateSolution | None:
        """Refine a plate that was the best of `trials` hypotheses, and return it unless it may be a false match."""
        stars = self._stars(rough.centre, 1.03 * rough.radius_deg)
        self._stars_in_field = float(rough.contains(rough.to_pixels(stars.vectors)).sum())
        solution = refine(rough, self.sources, stars, match_radius_px(rough), is_trusted)
        if solution is None or solution.false_match_probability * trials > _MAX_FALSE_MATCH_PROBABILITY:
            return None

        # Chance matches a few stars of many, and a slightly rotated plate matches only those near its middle.
        reliable_sources = int((self.sources.snr > _RELIABLE_SNR).sum())
        expected_matches = min(self._stars_in_field, reliable_sources, _MAX_EXPECTED_MATCHES)
        matches_enough = len(solution.source_rows) >= max(_MIN_STARS, _MIN_MATCHED_FRACTION * expected_matches)
        return solution if is_trusted or matches_enough else None

    def _shift_previous(self, previous: Plate, hint: Direction) -> PlateSolution | None:
        """Solve for the same camera at the same angle, somewhere near the hint, so that only a shift is unknown."""
        moved = replace(previous, centre=hint)
        predicted_px = moved.to_pixels(self._stars(hint, 1.2 * moved.radius_deg).vectors[:_SHIFT_STARS])
        brightest_px = self.sources.positions_px[:_SHIFT_SOURCES]
        offset_px, votes = commonest_offset(brightest_px, predicted_px, 2 * match_radius_px(moved))
        if votes < _MIN_STARS:
            return None
        return self._verify(moved.recentred(offset_px), trials=_SHIFT_SOURCES * _SHIFT_STARS)

    def _search(self, hint: Direction, stage: _SearchStage) -> PlateSolution | None:
        """Search around one hint, at any rotation and parity."""
        blank = Plate(hint, self.info.width_px, self.info.height_px, np.zeros(len(POWERS), complex))
        _, max_scale_arcsec_px = stage.scales_arcsec_px
        field_radius_deg = blank.radius_px * max_scale_arcsec_px / 3600
        if field_radius_deg > _MAX_FIELD_RADIUS_DEG:
            return None
        # The catalogue is asked about the field itself first: an online one is costly over a wide cone.
        if len(self._stars(hint, 1.5 * field_radius_deg)) < _MIN_STARS:
            return None

        radius_deg = field_radius_deg + (stage.pointing_error_deg or field_radius_deg / 3)
        stars = self._stars(hint, radius_deg)
        candidates = plate_candidates(
            blank, self.sources.positions_px, stars, radius_deg, stage.scales_arcsec_px, stage.anchor_count
        )
        for candidate in candidates:
            if solution := self._verify(candidate.plate, candidate.trials):
                return solution
        return None

    def _failure_note(self, hints: tuple[Direction, ...], scale_arcsec_px: float | None) -> str:
        """Name the likeliest reason that the frame was not solved, and its remedy."""
        if not hints:
            return "the header does not say where the telescope pointed; add RA and DEC, or install astrometry.net"
        if scale_arcsec_px is None:
            return f"the stars match no field near the header's pointing; give --scale, or {_REMEDY}"
        field_deg2 = self.info.width_px * self.info.height_px * (scale_arcsec_px / 3600) ** 2
        cone_deg = max(0.5, field_deg2**0.5 / 2)
        expected = len(self._stars(hints[0], cone_deg)) * field_deg2 / (np.pi * cone_deg**2)
        if expected < _MIN_STARS_TO_CONTRADICT:
            return f"{self.catalog.name} is too thin for this field, with about {expected:.0f} stars in it; {_REMEDY}"
        return f"the stars match no field within {HINT_ERROR_DEG:g} degrees of the header's RA and DEC; check them"


def _scale_range(scale_arcsec_px: float, factor: float) -> tuple[float, float]:
    return scale_arcsec_px / factor, scale_arcsec_px * factor


def _search_stages(scale_arcsec_px: float | None) -> Iterator[_SearchStage]:
    """Yield the searches to try, cheapest first. The costliest of them build on fewer sources."""
    if scale_arcsec_px:
        narrow = _scale_range(scale_arcsec_px, _NARROW_SCALE_FACTOR)
        wide = _scale_range(scale_arcsec_px, _WIDE_SCALE_FACTOR)
        yield _SearchStage(narrow, None, anchor_count=6)
        yield _SearchStage(narrow, HINT_ERROR_DEG, anchor_count=12)
        yield _SearchStage(wide, None, anchor_count=12)
        yield _SearchStage(wide, HINT_ERROR_DEG, anchor_count=6)

    likeliest_scale = scale_arcsec_px or _TYPICAL_SCALE_ARCSEC_PX
    bands = list(pairwise(_SCALE_BAND_EDGES_ARCSEC_PX.tolist()))
    bands.sort(key=lambda band: abs(np.log(band[0] / likeliest_scale)))
    if scale_arcsec_px:
        # Headers forget focal reducers and binning, so even a stated scale may be far off.
        for band in bands[:_BANDS_AROUND_STATED_SCALE]:
            yield _SearchStage(band, None, anchor_count=8)
    else:
        for band in bands:
            yield _SearchStage(band, None, anchor_count=8)
        for band in bands:
            yield _SearchStage(band, HINT_ERROR_DEG, anchor_count=5)
