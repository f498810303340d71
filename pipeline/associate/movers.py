"""Moving-object detection, for things that look like stars in each frame but move steadily among them.

The method is the linking of tracklets, as in asteroid surveys, over a sliding window of frames:

1. Register each frame on the first of its series, by the stars alone, so that no plate solution is needed.
2. Keep the transients, which are the sources that the other frames lack.
3. Join each transient of an earlier frame to each of the newest, and look for transients along that line between.
4. Accept a tracklet if chance is very unlikely to have lined up one as good.
"""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import comb

from pipeline.detect.sources import Sources, as_xy
from pipeline.reduce.reduction import Reduction
from pipeline.solve.offsets import commonest_offset
from skymodel.arrays import Array

# A longer window confirms fainter and slower objects, but costs more and lets tracks bend away from a line.
_WINDOW_FRAMES = 9
# Any two points lie on a line, so a third is the first evidence of uniform motion.
_MIN_TRACKLET_POINTS = 3
# Only the brightest transients of a frame are kept, since the lines to try grow as the square of their number.
_MAX_TRANSIENTS = 80
# A tracklet is accepted if chance is expected to make fewer than this many like it in a frame.
_MAX_EXPECTED_FALSE_TRACKS = 2e-4
# A point may be off the line by this fraction of the whole travel, since frame times jitter and tracks bend.
_LINEARITY_TOLERANCE = 0.01
# An object that has travelled less than this cannot be told from a star.
_MIN_TRAVEL_FWHMS = 2
# The telescope is following an object if it has moved with it to within this fraction, between some two frames.
# Not all pairs need agree, since guiding moves the object now and then.
_FOLLOWING_TOLERANCE = 0.3
# After a longer gap, a new series begins.
_MAX_GAP_S = 600.0

# Registration needs this many stars in common. The brightest vote on a shift, and more then refine the transform.
_MIN_COMMON_STARS = 4
_SHIFT_STARS = 30
_REGISTRATION_STARS = 150
# With fewer matches than this, only a shift, a rotation and a scale are fitted.
_MIN_STARS_FOR_AFFINE = 12
# A transform holds the complex coefficients of 1, z and conj(z), where z is a position in the frame.
_SHIFT = 0
_ROTATION_SCALE = 1
# This is the row of a tracklet in a frame where it has no point.
_NO_POINT = -1


@dataclass(frozen=True)
class Mover:
    """A source in one frame that has been found to move.

    Attributes:
        reduction: The frame.
        row: Which of the frame's stars it is.
        track_number: The same for all movers that are one object.
        rate_px_s: Its motion against the stars, x + iy, in this frame's axes.
        background_stars: The stars near it as another frame shows them, since in its own they may be merged with it.
        is_followed: Whether the telescope moves with it, so that it stays at about one pixel.
    """

    reduction: Reduction
    row: int
    track_number: int
    rate_px_s: complex
    background_stars: Sources
    is_followed: bool


@dataclass
class _RegisteredFrame:
    """A frame of the series, registered on the star field of the series' first frame.

    Attributes:
        reduction: The frame.
        tai_s: The middle of its exposure.
        registered_px: Its sources' positions in the first frame's pixels, x + iy, shape (n,).
        transform: The affine map from its own pixels to those, shape (3,).
        track_numbers: The track of each of its sources that has been reported as a mover, by row.
    """

    reduction: Reduction
    tai_s: float
    registered_px: Array
    transform: Array
    track_numbers: dict[int, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tree = KDTree(as_xy(self.registered_px))

    @property
    def sources(self) -> Sources:
        return self.reduction.star_field.stars

    def covers(self, registered_px: Array) -> Array:
        """Say whether each registered position is in this frame, and not in the outer 1 % of it."""
        positions_px = (registered_px - self.transform[_SHIFT]) / self.transform[_ROTATION_SCALE]
        info = self.reduction.info
        is_inside_x = np.abs(positions_px.real / info.width_px - 0.5) < 0.49
        is_inside_y = np.abs(positions_px.imag / info.height_px - 0.5) < 0.49
        return np.asarray(is_inside_x & is_inside_y)

    def count_as_bright(self, rows: Array, snr: Array) -> Array:
        """Count the sources among `rows` that are about as significant as each `snr` or more so, and at least one."""
        ascending = np.sort(self.sources.snr[rows])
        return np.asarray(np.maximum(len(ascending) - np.searchsorted(ascending, 0.7 * snr), 1))


@dataclass(frozen=True)
class _Tracklet:
    """Transients that lie on one line, at a uniform rate.

    Attributes:
        expected_false: How many tracklets as good chance is expected to make in a frame.
        points: For each transient, its frame's index in the window and its row in that frame.
        rate_px_s: The rate in registered pixels, x + iy.
    """

    expected_false: float
    points: list[tuple[int, int]]
    rate_px_s: complex


class MoverLinker:
    """Finds the movers in a series of frames of one field."""

    def __init__(self) -> None:
        self._window: deque[_RegisteredFrame] = deque(maxlen=_WINDOW_FRAMES)
        self._track_count = 0

    def add(self, reduction: Reduction) -> list[Mover]:
        """Take in the next frame in time order. One with no time, long star trails or too few stars is ignored.

        Returns:
            The movers newly confirmed, in this frame and in the few before it.
        """
        tai_s = reduction.info.tai_s
        stars = reduction.star_field.stars
        if tai_s is None or reduction.shape.has_long_trails or len(stars) < _MIN_COMMON_STARS:
            return []
        if self._window and tai_s == self._window[-1].tai_s:
            return []

        frame = self._register(reduction, tai_s)
        if frame is None:
            self._window.clear()
            identity = np.array([0, 1, 0], complex)
            frame = _RegisteredFrame(reduction, tai_s, stars.positions_px, identity)
        self._window.append(frame)
        return self._link() if len(self._window) >= _MIN_TRACKLET_POINTS else []

    def _register(self, reduction: Reduction, tai_s: float) -> _RegisteredFrame | None:
        """Register a frame by way of the one before it, or return None if it does not continue the series."""
        if not self._window or not 0 < tai_s - self._window[-1].tai_s < _MAX_GAP_S:
            return None
        last = self._window[-1]
        positions_px = reduction.star_field.stars.positions_px
        tolerance_px = 2 * reduction.shape.fwhm_px
        offset_px, votes = commonest_offset(
            positions_px[:_SHIFT_STARS], last.sources.positions_px[:_SHIFT_STARS], tolerance_px
        )
        if votes < _MIN_COMMON_STARS:
            return None

        # Match nearest neighbours and fit the transform in turn, with a shrinking match radius.
        design = np.column_stack([np.ones(len(positions_px)), positions_px, positions_px.conjugate()])
        transform = last.transform + np.array([last.transform[_ROTATION_SCALE] * offset_px, 0, 0])
        min_matches = max(_MIN_COMMON_STARS, 0.25 * min(len(positions_px), len(last.registered_px), _SHIFT_STARS))
        for radius_factor in (1.5, 0.5, 0.3):
            distance_px, nearest = last.tree.query(as_xy(design[:_REGISTRATION_STARS] @ transform))
            matched = np.flatnonzero(distance_px < radius_factor * tolerance_px)
            if len(matched) < min_matches:
                return None
            terms = 3 if len(matched) >= _MIN_STARS_FOR_AFFINE else 2
            counterparts_px = last.registered_px[nearest[matched]]
            transform = np.zeros(3, complex)
            transform[:terms] = np.linalg.lstsq(design[matched, :terms], counterparts_px, rcond=None)[0]
        return _RegisteredFrame(reduction, tai_s, design @ transform, transform)

    def _transients(self, frame: _RegisteredFrame) -> Array:
        """Return the rows that have nothing of like brightness in the same place, in most frames that cover it."""
        times_seen = np.zeros(len(frame.registered_px))
        times_covered = np.zeros(len(frame.registered_px))
        shape = frame.reduction.shape
        radius_px = 0.6 * shape.fwhm_px + abs(shape.trail_px) / 4
        for other in self._window:
            if other is not frame:
                distance_px, nearest = other.tree.query(as_xy(frame.registered_px))
                is_there = distance_px < radius_px + 2 * frame.sources.sigma_px
                is_as_bright = other.sources.snr[nearest] > frame.sources.snr / 4
                times_seen += is_there & is_as_bright
                times_covered += other.covers(frame.registered_px)
        return np.flatnonzero((times_covered > 0) & (times_seen <= times_covered // 4))[:_MAX_TRANSIENTS]

    def _link(self) -> list[Mover]:
        """Accept tracklets, the most significant first, and report their points that have not been reported yet."""
        frames = list(self._window)
        transients = [self._transients(frame) for frame in frames]
        # Every tracklet runs to the newest frame: those that end earlier were tried when their end was new.
        tracklets = []
        for first in range(len(frames) - 1):
            tracklets += _find_tracklets(frames, transients, first)

        movers = []
        used_points: set[tuple[int, int]] = set()
        for tracklet in sorted(tracklets, key=lambda tracklet: tracklet.expected_false):
            if not used_points.isdisjoint(tracklet.points):
                continue
            used_points.update(tracklet.points)
            number = self._track_number(frames, tracklet)
            for index, row in tracklet.points:
                frame = frames[index]
                # A track has one point in a frame, and a point is in one track.
                if number not in frame.track_numbers.values() and row not in frame.track_numbers:
                    frame.track_numbers[row] = number
                    movers.append(self._mover(frame, row, number, tracklet.rate_px_s))
        return movers

    def _track_number(self, frames: list[_RegisteredFrame], tracklet: _Tracklet) -> int:
        """Return the number of a track that already has one of the tracklet's points, or else a new number."""
        for index, row in tracklet.points:
            if row in frames[index].track_numbers:
                return frames[index].track_numbers[row]
        self._track_count += 1
        return self._track_count

    def _mover(self, frame: _RegisteredFrame, row: int, track_number: int, rate_px_s: complex) -> Mover:
        return Mover(
            reduction=frame.reduction,
            row=row,
            track_number=track_number,
            rate_px_s=rate_px_s / frame.transform[_ROTATION_SCALE],
            background_stars=self._background_stars(frame, row, rate_px_s),
            is_followed=self._is_followed(frame, row, rate_px_s),
        )

    def _background_stars(self, frame: _RegisteredFrame, row: int, rate_px_s: complex) -> Sources:
        """Take the stars around a mover from the frame furthest away in time, where it has moved clear of them."""
        other = max(self._window, key=lambda candidate: abs(candidate.tai_s - frame.tai_s))
        offsets_px = other.registered_px - frame.registered_px[row]
        radius_px = 4 * frame.reduction.shape.fwhm_px
        mover_offset_px = rate_px_s * (other.tai_s - frame.tai_s)
        is_nearby_star = (np.abs(offsets_px) < radius_px) & (np.abs(offsets_px - mover_offset_px) > radius_px / 4)
        positions_px = frame.sources.positions_px[row] + offsets_px[is_nearby_star] / frame.transform[_ROTATION_SCALE]
        return replace(other.sources[is_nearby_star], positions_px=positions_px)

    def _is_followed(self, frame: _RegisteredFrame, row: int, rate_px_s: complex) -> bool:
        """Say whether the mover's pixel has crossed the star field as the mover has, between this frame and another."""
        position_px = frame.sources.positions_px[row]
        for other in self._window:
            pixel_travel_px = (other.transform - frame.transform) @ [1, position_px, position_px.conjugate()]
            mover_travel_px = rate_px_s * (other.tai_s - frame.tai_s)
            if abs(pixel_travel_px - mover_travel_px) < _FOLLOWING_TOLERANCE * abs(mover_travel_px):
                return True
        return False


def _find_tracklets(frames: list[_RegisteredFrame], transients: list[Array], first: int) -> list[_Tracklet]:
    """Try every line from a transient of one frame to a transient of the newest, and return the credible ones.

    Args:
        frames: The window, oldest first.
        transients: The rows of each frame's transients.
        first: The index of the frame in which the lines start.
    """
    last = len(frames) - 1
    oldest = frames[first]
    newest = frames[last]
    shape = newest.reduction.shape

    # From here on, each array has one entry for each line. Times count from the newest frame, and so are negative.
    start_rows, end_rows = (grid.ravel() for grid in np.meshgrid(transients[first], transients[last]))
    ends_px = newest.registered_px[end_rows]
    start_s = oldest.tai_s - newest.tai_s
    rates_px_s = (oldest.registered_px[start_rows] - ends_px) / start_s
    travel_px = np.abs(rates_px_s * start_s)
    # The faintest of a line's points sets how many other transients could have stood in for them.
    weakest_snr = np.minimum(oldest.sources.snr[start_rows], newest.sources.snr[end_rows])

    # Each point between the ends multiplies in the probability that chance would put one so near to the line.
    rows_by_frame = {first: start_rows, last: end_rows}
    expected_false = np.ones(len(start_rows))
    for index in range(first + 1, last):
        frame = frames[index]
        candidates = transients[index]
        if not len(candidates):
            continue
        predicted_px = ends_px + rates_px_s * (frame.tai_s - newest.tai_s)
        residual_px, nearest = KDTree(as_xy(frame.registered_px[candidates])).query(as_xy(predicted_px))
        nearest_rows = candidates[nearest]
        uncertainty_px = 0.3 * shape.sigma_px + 2 * frame.sources.sigma_px[nearest_rows]
        is_on_line = residual_px < 2 * uncertainty_px + _LINEARITY_TOLERANCE * travel_px
        rows_by_frame[index] = np.where(is_on_line, nearest_rows, _NO_POINT)

        clutter_count = frame.count_as_bright(candidates, np.minimum(weakest_snr, frame.sources.snr[nearest_rows]))
        area_px = frame.reduction.info.width_px * frame.reduction.info.height_px
        probability = np.minimum(clutter_count * np.pi * (residual_px + uncertainty_px) ** 2 / area_px, 1)
        expected_false *= np.where(is_on_line, probability, 1)

    # The trials are the choices of the two ends, of the frames between that have a point, and of the first frame.
    point_counts = sum(rows != _NO_POINT for rows in rows_by_frame.values())
    start_choices = oldest.count_as_bright(transients[first], weakest_snr)
    end_choices = newest.count_as_bright(transients[last], weakest_snr)
    expected_false *= start_choices * end_choices
    expected_false *= comb(last - first - 1, point_counts - 2) * last

    is_credible = expected_false < _MAX_EXPECTED_FALSE_TRACKS
    is_credible &= point_counts >= _MIN_TRACKLET_POINTS
    is_credible &= 2 * point_counts > last - first + 1  # it is seen in most of the frames that it spans
    is_credible &= travel_px > _MIN_TRAVEL_FWHMS * shape.fwhm_px
    tracklets = []
    for line in np.flatnonzero(is_credible):
        points = [(index, int(rows[line])) for index, rows in rows_by_frame.items() if rows[line] != _NO_POINT]
        tracklets.append(_Tracklet(float(expected_false[line]), points, complex(rates_px_s[line])))
    return tracklets
