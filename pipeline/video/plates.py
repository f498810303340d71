"""Plate solutions and zero points for a video, from a stack of its frames every few seconds."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from pipeline.frames.frame import Frame, FrameInfo
from pipeline.reduce.reduction import Reduction, reduce_frame
from pipeline.reduce.settings import Settings
from pipeline.solve.refine import PlateSolution
from pipeline.video.timeline import Timeline
from skymodel.arrays import Array, unit
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.errors import RavenwatchError
from skymodel.sky.directions import Direction

# Solving is slow beside the rest, and transparency changes little in this time. A long video has its stacks further
# apart, so that their number is bounded.
_INTERVAL_S = 5.0
_MAX_STACKS = 500
# A stack is shifted along with the stars, as far as their velocity can be trusted to keep them sharp.
_MAX_STACK_FRAMES = 48
_MAX_STACK_TRAVEL_PX = 40.0
# Between stacks, the stars' drift carries a plate to within this, and this fraction of the distance.
_CARRIED_SIGMA_PX = 0.3
_CARRIED_SIGMA_FRACTION = 0.02


@dataclass(frozen=True)
class StackPlate:
    """The reduction of one stack.

    Attributes:
        number: The frame whose pixels it is aligned with.
        reduction: Its plate and its zero point, which is for one frame's exposure, or the reason that it has none.
        offset_px: How far the stack lies from that frame, as its frames were shifted by whole pixels.
    """

    number: int
    reduction: Reduction
    offset_px: complex


class StackSolver:
    """Stacks and solves a video's frames as they are read.

    Args:
        info: The video's header.
        header: Its FITS header, for any WCS.
        timeline: Its frames' times.
        drifts_px: How far the stars move to each frame from the one before, or NaN where unknown, shape (frames,).
        settings: The options of the reduction.
        pointings: Where the telescope pointed in each frame, as ICRS unit vectors, if that is known.

    Attributes:
        plates: The stacks so far, solved or not.
    """

    def __init__(
        self,
        info: FrameInfo,
        header: fits.Header | None,
        timeline: Timeline,
        drifts_px: Array,
        settings: Settings,
        pointings: Array | None,
    ) -> None:
        self._info = info
        self._header = header
        self._timeline = timeline
        self._drifts_px = drifts_px
        self._settings = settings
        self._pointings = pointings
        self._interval_frames = max(round(_INTERVAL_S / timeline.interval_s), len(drifts_px) // _MAX_STACKS, 1)
        self._failures = 0
        self.plates: list[StackPlate] = []
        self._begin_stack(0)

    def add(self, block: Array, first_number: int) -> None:
        """Take the next `block` of frames, of which the first has the number `first_number`."""
        for number, frame in enumerate(block, start=first_number):
            if number < self._first:
                continue
            shift_px = self._shifts_px[number - self._first]
            _add_shifted(self._total, frame, int(shift_px.real), int(shift_px.imag))
            if number == self._first + len(self._shifts_px) - 1:
                self._solve()
                # A field that has failed is tried ever less often, as each try costs a whole search.
                self._begin_stack(max(self._first + self._interval_frames * 2**self._failures, number + 1))

    def _begin_stack(self, first: int) -> None:
        self._first = first
        drifts_px = self._drifts_px[first : first + _MAX_STACK_FRAMES]
        if not len(drifts_px):
            return
        travels_px = np.cumsum(drifts_px) - drifts_px[0]
        count = max(int(np.sum(np.abs(travels_px) < _MAX_STACK_TRAVEL_PX)), 1)
        wanted_px = np.nan_to_num(travels_px[count // 2] - travels_px[:count])
        # A mosaic keeps its colours only if it is shifted by an even number of pixels.
        step_px = 2 if self._info.is_bayer else 1
        self._shifts_px = step_px * np.round(wanted_px / step_px)
        self._offset_px = complex(np.mean(self._shifts_px - wanted_px))
        self._total = np.zeros((self._info.height_px, self._info.width_px), np.float32)

    def _solve(self) -> None:
        timeline = self._timeline
        number = self._first + len(self._shifts_px) // 2
        tai_s = float(timeline.tai_s[number])
        info = replace(
            self._info,
            tai_s=tai_s if np.isfinite(tai_s) and not timeline.is_undated else None,
            exposure_s=timeline.exposure_s,
            gain_e_adu=self._info.gain_e_adu and self._info.gain_e_adu * len(self._shifts_px),
        )
        if self._pointings is not None:
            info = replace(info, hints=(Direction.of(self._pointings[number]), *info.hints))
        previous = next((plate.reduction for plate in reversed(self.plates) if plate.reduction.plate), None)
        settings = replace(self._settings, blind=self._settings.blind and not self.plates)
        try:
            reduction = reduce_frame(Frame(info, self._total / len(self._shifts_px), self._header), settings, previous)
        except (RavenwatchError, ArithmeticError, ValueError):
            self._failures += 1
            return
        # A header's WCS is for one instant, and holds at others only if the stars bear it out.
        if reduction.solved.method == "unverified-header":
            reduction = replace(reduction, solved=replace(reduction.solved, solution=None, method=None))
        self._failures = 0 if reduction.plate else self._failures + 1
        self.plates.append(StackPlate(number, reduction, self._offset_px))


def _add_shifted(total: Array, frame: Array, right: int, down: int) -> None:
    """Add a `frame` to `total`, moved by whole pixels. The edge that it leaves bare becomes NaN."""
    total += np.roll(frame, (down, right), axis=(0, 1)) if right or down else frame
    total[: max(down, 0)] = np.nan
    total[len(total) + min(down, 0) :] = np.nan
    total[:, : max(right, 0)] = np.nan
    total[:, total.shape[1] + min(right, 0) :] = np.nan


def directions(plates: list[StackPlate], numbers: Array, positions_px: Array, shifts_px: Array) -> tuple[Array, Array]:
    """Read positions off the plates before and after their frames, carried there by the stars' drift.

    Args:
        plates: The stacks that are solved, in order.
        numbers: The frames, shape (n,).
        positions_px: A position in each, x + iy.
        shifts_px: How far the stars have moved by each frame of the video, or NaN where unknown, shape (frames,).

    Returns:
        ICRS unit vectors, shape (n, 3), and their errors in arcseconds. Both are NaN where no plate reaches.
    """
    plate_numbers = np.array([plate.number for plate in plates])
    following = np.searchsorted(plate_numbers, numbers)
    vectors = np.zeros((2, len(numbers), 3))
    variances_arcsec2 = np.full((2, len(numbers)), np.inf)
    for side, indices in enumerate((following - 1, following)):
        for index in np.unique(indices[(indices >= 0) & (indices < len(plates))]):
            plate = plates[index]
            solution: PlateSolution | None = plate.reduction.solved.solution
            assert solution
            rows = np.flatnonzero(indices == index)
            is_own_frame = numbers[rows] == plate.number
            moved_px = np.where(is_own_frame, 0, shifts_px[numbers[rows]] - shifts_px[plate.number])
            on_plate_px = positions_px[rows] - moved_px + plate.offset_px
            is_reached = solution.plate.contains(on_plate_px)
            if not is_reached.any():
                continue
            rows = rows[is_reached]
            carried_px = np.hypot(_CARRIED_SIGMA_PX, _CARRIED_SIGMA_FRACTION * np.abs(moved_px)) * ~is_own_frame
            carried_arcsec = carried_px[is_reached] * solution.plate.scale_arcsec_px
            vectors[side, rows] = solution.plate.to_sky(on_plate_px[is_reached])
            variances_arcsec2[side, rows] = (
                solution.sigma_arcsec(on_plate_px[is_reached].mean()) ** 2 + carried_arcsec**2
            )

    # The two are averaged by their weights. Their errors are not independent, and their difference adds to them.
    weights = 1 / variances_arcsec2
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = weights / weights.sum(axis=0)
        mean = unit((shares[..., None] * vectors).sum(axis=0))
    difference_arcsec2 = ((vectors[0] - vectors[1]) ** 2).sum(axis=-1) * ARCSEC_PER_RAD**2 / 2
    return mean, np.sqrt(variances_arcsec2.min(axis=0) + shares[0] * shares[1] * difference_arcsec2)
