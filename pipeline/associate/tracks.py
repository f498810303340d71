"""The tracking of points and streaks from frame to frame.

Detections are assigned to tracks by global nearest neighbour, in pixels and within a gate. A track is tentative until
it holds a detection that is certain by itself, or until its faint detections are too well lined up to be noise. It
then reports its earlier detections too, so that a track confirms points that are too faint to stand alone.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from scipy.optimize import linear_sum_assignment

from pipeline.detect.sources import Detection
from pipeline.photometry.target import Flux
from pipeline.reduce.reduction import Reduction

# After a longer gap between exposures, the telescope may have been pointed at something else.
_MAX_GAP_S = 120.0
# A track ends after this many frames without a detection. A confirmed one may outlast a fade or a star's trail; a
# tentative one ends sooner, or it would collect noise.
_MAX_MISSED_FRAMES = 8
_MAX_MISSED_FRAMES_TENTATIVE = 2
# A tentative track is confirmed once noise is expected to make fewer than this many like it in a frame.
_MAX_EXPECTED_FALSE_TRACKS = 1e-4
# The gate for a faint point while its motion is unknown. It allows for the drift of a mount that is following.
_DRIFT_GATE_PX = 12.0
# Between certain detections the gate is this fraction of the frame's width, for a mount that is re-pointed.
_REPOINTING_GATE_FRACTION = 0.08
# A detection this many times brighter than a tentative track's last one is taken for a different object.
_NEW_OBJECT_FLUX_RATIO = 5.0
# Successive streaks of one object are parallel to within this sine, about 6 degrees.
_MAX_STREAK_TURN_SINE = 0.1
# The rate is measured over this many detections, which averages their noise but still follows a change.
_RATE_HISTORY = 6
# A track that is confirmed late reports at most this many detections.
_MAX_UNREPORTED = 12
# A track predicts up to this many positions, any of which noise may happen to be near.
_PREDICTIONS_PER_TRACK = 3
# This stands for infinity in the assignment.
_FORBIDDEN_COST = 1e6


@dataclass(frozen=True)
class TrackPoint:
    """One detection of a track, with its frame.

    Attributes:
        reduction: The frame that it is in.
        detection: Its position and shape.
        flux: Its photometry.
    """

    reduction: Reduction
    detection: Detection
    flux: Flux


@dataclass
class _Track:
    """The state of one track.

    Attributes:
        points: Its latest detections, oldest first.
        unreported: Those that wait for it to be confirmed.
        number: Its number, or None while it is tentative.
        expected_false: How many tracks as good as this one noise is expected to make in a frame.
        missed_frames: How many frames have come since its last detection.
    """

    points: deque[TrackPoint] = field(default_factory=lambda: deque(maxlen=_RATE_HISTORY))
    unreported: deque[TrackPoint] = field(default_factory=lambda: deque(maxlen=_MAX_UNREPORTED))
    number: int | None = None
    expected_false: float = 1.0
    missed_frames: int = 0

    def predicted_px(self, reduction: Reduction) -> list[complex]:
        """List where it may be in a new frame, whether the telescope is following it or it is crossing the sky."""
        first = self.points[0]
        last = self.points[-1]
        last_px = last.detection.position_px
        first_tai_s = first.reduction.info.tai_s
        last_tai_s = last.reduction.info.tai_s

        # It may have stayed where it was.
        positions_px = [last_px]
        if reduction.info.tai_s is None or last_tai_s is None:
            return positions_px
        elapsed_s = reduction.info.tai_s - last_tai_s

        # It may have gone on at its mean rate.
        if first_tai_s is not None and first_tai_s < last_tai_s:
            drift_px = last_px - first.detection.position_px
            positions_px.append(last_px + drift_px * elapsed_s / (last_tai_s - first_tai_s))

        # A streak shows its own rate, but not which way it went.
        exposure_s = last.reduction.info.exposure_s
        if last.detection.kind == "streak" and exposure_s:
            either_way_px = last_px + np.array([1, -1]) * last.detection.trail_px * elapsed_s / exposure_s
            before = last.reduction.plate
            now = reduction.plate
            if before and now and before.centre.separation_deg(now.centre) < 2 * before.radius_deg:
                field_shift_px = now.to_pixels(before.centre.vector[None]) - before.centre_px
                either_way_px = either_way_px + field_shift_px
            positions_px += list(either_way_px)
        return positions_px

    def residual_px(self, point: TrackPoint) -> float:
        """Return the distance from a detection to the nearest of the predicted positions."""
        return min(abs(point.detection.position_px - predicted) for predicted in self.predicted_px(point.reduction))

    def is_alive(self, reduction: Reduction) -> bool:
        """Say whether it can continue into a new frame."""
        last = self.points[-1].reduction.info
        now = reduction.info
        if last.tai_s is None or now.tai_s is None or abs(now.tai_s - last.tai_s) > _MAX_GAP_S + (now.exposure_s or 0):
            return False
        is_same_setup = (last.width_px, last.height_px, last.target_id) == (now.width_px, now.height_px, now.target_id)
        max_missed = _MAX_MISSED_FRAMES_TENTATIVE if self.number is None else _MAX_MISSED_FRAMES
        return is_same_setup and self.missed_frames < max_missed

    def cost(self, point: TrackPoint) -> float:
        """Return the cost, in pixels, of continuing with a detection. It is infinite outside the gate."""
        last = self.points[-1].detection
        new = point.detection
        if last.kind != new.kind:
            return np.inf
        if new.kind == "streak" and abs(np.sin(np.angle(new.trail_px / last.trail_px))) > _MAX_STREAK_TURN_SINE:
            return np.inf

        if new.is_certain and last.is_certain:
            gate_px = _REPOINTING_GATE_FRACTION * point.reduction.info.width_px + abs(new.trail_px) / 2
        elif new.is_certain or len(self.points) < 2:
            gate_px = _DRIFT_GATE_PX
        else:
            gate_px = 1.5 + 4 * np.hypot(new.sigma_px, last.sigma_px)  # the mount's jitter, and four sigma

        residual_px = self.residual_px(point)
        # A confirmed track has the first claim on a detection.
        handicap_px = 0 if self.number else _DRIFT_GATE_PX
        return residual_px + handicap_px if residual_px < gate_px else np.inf

    def weigh(self, point: TrackPoint, clutter_per_px2: float) -> None:
        """Update the evidence for the track with a detection that is about to join it."""
        detection = point.detection
        radius_px = self.residual_px(point) + 2 * detection.sigma_px
        expected_clutter = _PREDICTIONS_PER_TRACK * self.missed_frames * clutter_per_px2 * np.pi * radius_px**2
        if not detection.may_be_starlight:
            self.expected_false *= min(expected_clutter, 1)

        # A bright object that the mount has just brought here is no evidence for a faint peak that was nearby.
        is_much_brighter = detection.flux_adu > _NEW_OBJECT_FLUX_RATIO * self.points[-1].detection.flux_adu
        may_be_coincidence = expected_clutter > _MAX_EXPECTED_FALSE_TRACKS
        if self.number is None and detection.is_certain and is_much_brighter and may_be_coincidence:
            self.points.clear()
            self.unreported.clear()


class Tracker:
    """Links the points and streaks of successive frames into numbered tracks."""

    def __init__(self) -> None:
        self._numbers = count(1)
        self._tracks: list[_Track] = []

    def add(self, reduction: Reduction) -> list[tuple[int, TrackPoint]]:
        """Take in the next frame in time order.

        Returns:
            Each newly confirmed detection, in this frame or the few before it, after the number of its track.
        """
        self._tracks = [track for track in self._tracks if track.is_alive(reduction)]
        points = [TrackPoint(reduction, detection, flux) for detection, flux in reduction.detections]
        track_of_point = self._assign(points)
        for track in self._tracks:
            track.missed_frames += 1

        # The uncertain detections are taken for clutter. One is added, so that its density is never zero.
        info = reduction.info
        clutter_count = 1 + sum(not point.detection.is_certain for point in points)
        clutter_per_px2 = clutter_count / (info.width_px * info.height_px)

        confirmed = []
        for index, point in enumerate(points):
            if index in track_of_point:
                track = track_of_point[index]
                track.weigh(point, clutter_per_px2)
            else:
                track = _Track(expected_false=clutter_per_px2 * info.width_px * info.height_px)
                self._tracks.append(track)
            track.points.append(point)
            track.unreported.append(point)
            track.missed_frames = 0

            is_convincing = point.detection.is_certain or track.expected_false < _MAX_EXPECTED_FALSE_TRACKS
            if track.number is None and is_convincing:
                track.number = next(self._numbers)
            if track.number is not None:
                confirmed += [(track.number, waiting) for waiting in track.unreported]
                track.unreported.clear()
        return confirmed

    def _assign(self, points: list[TrackPoint]) -> dict[int, _Track]:
        """Solve the assignment, and map the index of each point that continues a track to that track."""
        costs = np.empty((len(self._tracks), len(points)))
        for row, track in enumerate(self._tracks):
            costs[row] = [track.cost(point) for point in points]
        rows, columns = linear_sum_assignment(np.minimum(costs, _FORBIDDEN_COST))
        pairs = zip(rows, columns, strict=True)
        return {column: self._tracks[row] for row, column in pairs if np.isfinite(costs[row, column])}
