"""Which way to solve a frame: by its header's WCS, the last frame's plate, a search, or blind."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from pipeline.detect.sources import Sources
from pipeline.frames.frame import FrameInfo
from pipeline.solve.blind import solve_blind
from pipeline.solve.offsets import commonest_offset
from pipeline.solve.plate import POWERS, Plate
from pipeline.solve.refine import Solution, refine, unverified
from pipeline.solve.search import guesses, search_reach_px
from skymodel.sky.directions import Direction
from skymodel.sky.stars import StarCatalog, Stars

HINT_ERROR_DEG = 2.0
_FALSE_MATCH = 1e-5
_FEWEST_STARS = 4
_STARS_TO_CONTRADICT = 8
_SURE_SNR = 7.0
_STARS_EXPECTED = 30
_MATCHED_SHARE = 0.4
_UNKNOWN_SCALES_ARCSEC_PX = np.geomspace(0.25, 100, 25)
_WIDEST_RADIUS_DEG = 20.0
_REMEDY = "use a deeper catalogue (--stars with a Tycho-2 index or your own table, or --gaia)"


@dataclass(frozen=True)
class Solved:
    """`method` is `header`, `unverified-header`, `previous`, `search` or `blind`; `note` explains a failure."""

    solution: Solution | None
    method: str | None = None
    note: str | None = None


@dataclass
class FieldSolver:
    info: FrameInfo
    sources: Sources
    catalog: StarCatalog
    _stars_in_field: float = field(default=0.0, init=False)

    def solve(self, header: Plate | None, previous: Plate | None, allow_blind: bool) -> Solved:
        if header and (solution := self._checked(header, 1, is_trusted=True)):
            # A header's distortion was often fitted to a handful of stars; it is kept only if it earns its place.
            afresh = self._checked(solution.plate, 1)
            is_as_good = afresh and len(afresh.source_rows) >= len(solution.source_rows)
            return Solved(
                afresh if afresh and is_as_good and afresh.rms_arcsec < 1.3 * solution.rms_arcsec else solution,
                "header",
            )
        if header and self._stars_in_field < _STARS_TO_CONTRADICT:
            # Too few stars to call it wrong, but they may still show where the frame really is.
            if solution := self._search(header.centre, _around(header.scale_arcsec_px, 1.025), 0.0, 8):
                return Solved(solution, "search")
            note = f"{self.catalog.name} has too few stars here to check the header's WCS; {_REMEDY}"
            return Solved(unverified(header), "unverified-header", note)
        if len(self.sources) < _FEWEST_STARS:
            return Solved(None, note="too few stars were detected for a plate solution")
        hints = (*self.info.hints, *((header.centre,) if header else ())) or ((previous.centre,) if previous else ())
        if previous and (solution := self._like(previous, hints[0])):
            return Solved(solution, "previous")
        known = (self.info.scale_arcsec_px, *(plate.scale_arcsec_px for plate in (previous, header) if plate))
        scale_arcsec_px = next((scale for scale in known if scale), None)
        for scales, radius_deg, anchors in _search_stages(scale_arcsec_px):
            for hint in hints:
                if solution := self._search(hint, scales, radius_deg, anchors):
                    return Solved(solution, "search")
        if allow_blind and (
            plate := solve_blind(self.sources, self.info.width_px, self.info.height_px, scale_arcsec_px)
        ):
            return Solved(self._checked(plate, 1, is_trusted=True) or unverified(plate), "blind")
        return Solved(None, note=self._why_not(hints, scale_arcsec_px))

    def _stars(self, centre: Direction, radius_deg: float) -> Stars:
        return self.catalog.around(centre, radius_deg, self.info.tai_s)

    def _checked(self, rough: Plate, trials: int, is_trusted: bool = False) -> Solution | None:
        stars = self._stars(rough.centre, 1.03 * rough.radius_deg)
        self._stars_in_field = float(rough.holds(rough.to_pixels(stars.vectors)).sum())
        solution = refine(rough, self.sources, stars, search_reach_px(rough), is_trusted)
        if solution is None or solution.chance * trials > _FALSE_MATCH:
            return None
        # Luck matches a few stars of many, and a turned field only those near its middle.
        expected = min(self._stars_in_field, int((self.sources.snr > _SURE_SNR).sum()), _STARS_EXPECTED)
        is_whole = len(solution.source_rows) >= max(_FEWEST_STARS, _MATCHED_SHARE * expected)
        return solution if is_trusted or is_whole else None

    def _like(self, previous: Plate, hint: Direction) -> Solution | None:
        """The same camera at the same angle, somewhere near the hint: only the shift is unknown."""
        moved = replace(previous, centre=hint)
        predicted_px = moved.to_pixels(self._stars(hint, 1.2 * moved.radius_deg).vectors[:40])
        offset_px, votes = commonest_offset(self.sources.positions_px[:20], predicted_px, 2 * search_reach_px(moved))
        if votes < _FEWEST_STARS:
            return None
        anchors_px = moved.centre_px + moved.radius_px * np.array([0, 0.5, 0.5j, -0.5, -0.5j])
        vectors = moved.to_sky(anchors_px + offset_px)
        shifted = Plate.through(moved.width_px, moved.height_px, anchors_px, vectors, Direction.of(vectors[0]), 3)
        return self._checked(shifted, 800)

    def _search(self, hint: Direction, scales: tuple[float, float], error_deg: float, anchors: int) -> Solution | None:
        blank = Plate(hint, self.info.width_px, self.info.height_px, np.zeros(len(POWERS), complex))
        field_deg = blank.radius_px * scales[1] / 3600
        if field_deg > _WIDEST_RADIUS_DEG:
            return None
        radius_deg = field_deg + (error_deg or field_deg / 3)
        # The catalogue is asked about the field itself first: an online one is costly over a wide cone.
        if len(self._stars(hint, 1.5 * field_deg)) < _FEWEST_STARS:
            return None
        stars = self._stars(hint, radius_deg)
        for guess in guesses(blank, self.sources.positions_px, stars, radius_deg, scales, anchors):
            if solution := self._checked(guess.plate, guess.trials):
                return solution
        return None

    def _why_not(self, hints: tuple[Direction, ...], scale_arcsec_px: float | None) -> str:
        if not hints:
            return "the header does not say where the telescope pointed; add RA and DEC, or install astrometry.net"
        if scale_arcsec_px is None:
            return f"the stars match no field near the header's pointing; give --scale, or {_REMEDY}"
        field_deg2 = self.info.width_px * self.info.height_px * (scale_arcsec_px / 3600) ** 2
        cone_deg = max(0.5, field_deg2**0.5 / 2)
        expected = len(self._stars(hints[0], cone_deg)) * field_deg2 / (np.pi * cone_deg**2)
        if expected < _STARS_TO_CONTRADICT:
            return f"{self.catalog.name} is too thin for this field, with about {expected:.0f} stars in it; {_REMEDY}"
        return f"the stars match no field within {HINT_ERROR_DEG:g} degrees of the header's RA and DEC; check them"


def _around(scale_arcsec_px: float, factor: float) -> tuple[float, float]:
    return scale_arcsec_px / factor, scale_arcsec_px * factor


def _search_stages(scale_arcsec_px: float | None) -> Iterator[tuple[tuple[float, float], float, int]]:
    """Scale range, pointing error (0: a third of the field) and sources to build on; cheapest first."""
    if scale_arcsec_px:
        near = _around(scale_arcsec_px, 1.025)
        wide = _around(scale_arcsec_px, 1.15)
        yield from ((near, 0.0, 6), (near, HINT_ERROR_DEG, 12), (wide, 0.0, 12), (wide, HINT_ERROR_DEG, 6))
    # Headers forget reducers and binning, so even a stated scale may be far off.
    ranges = list(pairwise(_UNKNOWN_SCALES_ARCSEC_PX.tolist()))
    ranges.sort(key=lambda scales: abs(np.log(scales[0] / (scale_arcsec_px or 2.0))))
    yield from ((scales, 0.0, 8) for scales in ranges[: 8 if scale_arcsec_px else None])
    if not scale_arcsec_px:
        yield from ((scales, HINT_ERROR_DEG, 5) for scales in ranges)
