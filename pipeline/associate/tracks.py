"""Points and streaks followed from frame to frame. A track also vouches for a point too faint to stand alone."""

from collections import deque
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from scipy.optimize import linear_sum_assignment

from pipeline.detect.sources import Detection
from pipeline.photometry.target import Counts
from pipeline.reduce.reduction import Reduction

_LONGEST_GAP_S = 120.0
_MOST_MISSES = 8
_MISSES_WHILE_TENTATIVE = 2
_FALSE_TRACKS = 1e-4
_DRIFT_PX = 12.0
_NEWCOMER_RATIO = 5.0
_JUMP_SHARE = 0.08  # of the frame's width: a mount that is re-pointed between frames


@dataclass(frozen=True)
class Stop:
    """One detection in its frame."""

    reduction: Reduction
    found: Detection
    counts: Counts


@dataclass
class _Track:
    stops: deque[Stop] = field(default_factory=lambda: deque(maxlen=6))
    unreported: deque[Stop] = field(default_factory=lambda: deque(maxlen=12))
    number: int | None = None
    luck: float = 1.0
    misses: int = 0

    def expected_px(self, reduction: Reduction) -> list[complex]:
        """Where it would be if the telescope is following it, and where if it is crossing the sky."""
        last = self.stops[-1]
        tai_s = reduction.info.tai_s
        places_px = [last.found.position_px]
        times_s = [stop.reduction.info.tai_s for stop in self.stops]
        if tai_s is None or times_s[-1] is None:
            return places_px
        lead_s = tai_s - times_s[-1]
        if len(self.stops) > 1 and times_s[0] is not None and times_s[0] < times_s[-1]:
            drift_px = last.found.position_px - self.stops[0].found.position_px
            places_px.append(last.found.position_px + drift_px * lead_s / (times_s[-1] - times_s[0]))
        if last.found.kind == "streak" and last.reduction.info.exposure_s:
            ahead_px = (
                last.found.position_px
                + np.array([1, -1]) * last.found.trail_px * lead_s / last.reduction.info.exposure_s
            )
            before = last.reduction.plate
            now = reduction.plate
            if before and now and before.centre.separation_deg(now.centre) < 2 * before.radius_deg:
                ahead_px = ahead_px + (now.to_pixels(before.centre.vector[None]) - before.centre_px)
            places_px += list(ahead_px)
        return places_px


class Tracker:
    """Feed it frames in time order."""

    def __init__(self) -> None:
        self._numbers = count(1)
        self._tracks: list[_Track] = []

    def add(self, reduction: Reduction) -> list[tuple[int, Stop]]:
        """Track numbers and stops newly confirmed, in this frame and the few before it."""
        self._tracks = [track for track in self._tracks if _is_alive(track, reduction)]
        stops = [Stop(reduction, found, counts) for found, counts in reduction.found]
        doubtful_per_px2 = (1 + sum(not stop.found.is_certain for stop in stops)) / (
            reduction.info.width_px * reduction.info.height_px
        )
        costs = np.array([[_cost(track, stop) for stop in stops] for track in self._tracks]).reshape(
            len(self._tracks), len(stops)
        )
        pairs = [
            (row, column)
            for row, column in zip(*linear_sum_assignment(np.minimum(costs, 1e6)), strict=True)
            if np.isfinite(costs[row, column])
        ]
        for track in self._tracks:
            track.misses += 1
        owners = {column: self._tracks[row] for row, column in pairs}
        confirmed = []
        for column, stop in enumerate(stops):
            if column not in owners:
                track = _Track(luck=doubtful_per_px2 * reduction.info.width_px * reduction.info.height_px)
                self._tracks.append(track)
            else:
                track = owners[column]
                radius_px = _miss_px(track, stop) + 2 * stop.found.sigma_px
                chance = 3 * track.misses * doubtful_per_px2 * np.pi * radius_px**2
                track.luck *= 1 if stop.found.may_be_starlight else min(chance, 1)
                # A bright object that the mount has just brought here says nothing for a speck that was nearby.
                is_newcomer = stop.found.flux_adu > _NEWCOMER_RATIO * track.stops[-1].found.flux_adu
                if track.number is None and stop.found.is_certain and is_newcomer and chance > _FALSE_TRACKS:
                    track.stops.clear()
                    track.unreported.clear()
            track.stops.append(stop)
            track.unreported.append(stop)
            track.misses = 0
            if track.number is None and (stop.found.is_certain or track.luck < _FALSE_TRACKS):
                track.number = next(self._numbers)
            if track.number is not None:
                confirmed += [(track.number, waiting) for waiting in track.unreported]
                track.unreported.clear()
        return confirmed


def _is_alive(track: _Track, reduction: Reduction) -> bool:
    last = track.stops[-1].reduction.info
    now = reduction.info
    if last.tai_s is None or now.tai_s is None or abs(now.tai_s - last.tai_s) > _LONGEST_GAP_S + (now.exposure_s or 0):
        return False
    is_same_setup = (last.width_px, last.height_px, last.target_id) == (now.width_px, now.height_px, now.target_id)
    return is_same_setup and track.misses < (_MISSES_WHILE_TENTATIVE if track.number is None else _MOST_MISSES)


def _miss_px(track: _Track, stop: Stop) -> float:
    return min(abs(stop.found.position_px - place_px) for place_px in track.expected_px(stop.reduction))


def _cost(track: _Track, stop: Stop) -> float:
    """Infinite unless the stop could continue the track."""
    last = track.stops[-1].found
    found = stop.found
    if last.kind != found.kind:
        return np.inf
    if found.kind == "streak" and abs(np.sin(np.angle(found.trail_px / last.trail_px))) > 0.1:
        return np.inf
    if found.is_certain and last.is_certain:
        gate_px = _JUMP_SHARE * stop.reduction.info.width_px + abs(found.trail_px) / 2
    else:
        gate_px = (
            _DRIFT_PX if len(track.stops) < 2 or found.is_certain else 1.5 + 4 * np.hypot(found.sigma_px, last.sigma_px)
        )
    miss_px = _miss_px(track, stop)
    return miss_px + (0 if track.number else _DRIFT_PX) if miss_px < gate_px else np.inf
