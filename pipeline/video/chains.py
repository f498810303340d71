"""Joining tracklets and glints across the gaps between them, as a flasher is seen only now and then.

Each possible link between two pieces has a log-likelihood ratio: that of a source which has wandered from one to the
other, against that of clutter. The chains with the highest sums are found by dynamic programming. Chains of frames and
chains of stacks are built apart, and those that then lie on one path are merged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.video.detection import STACK_FRAMES, positions_px
from pipeline.video.survey import FAST_PX_PER_FRAME, Survey, Tracklet
from skymodel.arrays import Array

# The error of a prediction: a fixed part, the wander of a mount that is following, and a part of any steady motion.
_SIGMA_PX = 1.5
_WANDER_PX_S = 8.0
_MAX_WANDER_PX = 25.0
_SIGMA_PER_TRAVEL = 0.08
_MAX_GAP_S = 30.0
# What moves faster than this is taken to keep its velocity. What is slower may as well have turned back.
_STEADY_PX_S = 60.0
# Within a tracklet each further detection counts for this much, so that a run of glints does not outweigh it.
_EVIDENCE_PER_DETECTION = 6.0
# A piece's velocity is measured over this many detections, if they span enough frames to give one.
_RATE_DETECTIONS = 24
_MIN_RATE_SPAN_FRAMES = 6
_GATE_PX = 6.0
# Two chains are compared wherever they are seen within this time, and are one if they mostly agree there.
_COMPARED_WITHIN_S = 0.7
_MIN_AGREEING_FRACTION = 0.6
# One that agrees for only this part has passed from the object to a star, and the rest of it is dropped.
_MIN_CONFUSED_FRACTION = 0.2
# A source that goes this far, nearly in a straight line, is crossing the field.
_MIN_CROSSING_PX = 60.0
_MAX_CROSSING_BEND = 0.1


@dataclass(frozen=True)
class Track:
    """The detections of one source.

    Attributes:
        in_frames, in_stacks: Its `DETECTION` records, in order. A frame or a stack has at most one.
        longest_frames: The most frames through which it was followed without a break.
        log_odds: The sum of its links' log-likelihood ratios against clutter.
    """

    in_frames: Array
    in_stacks: Array
    longest_frames: float
    log_odds: float

    @cached_property
    def detections(self) -> Array:
        """Its detections in frames, and those in the stacks of whose frames none has one, in order."""
        numbers = self.in_frames["number"]
        first = np.searchsorted(numbers, self.in_stacks["number"] - STACK_FRAMES / 2)
        last = np.searchsorted(numbers, self.in_stacks["number"] + STACK_FRAMES / 2)
        together = np.concatenate([self.in_frames, self.in_stacks[first == last]])
        return np.asarray(together[np.argsort(together["number"])])

    @property
    def span(self) -> tuple[float, float]:
        """The numbers of the first and the last frame in which it is seen."""
        return float(self.detections["number"][0]), float(self.detections["number"][-1])

    @cached_property
    def corners_px(self) -> Array:
        """The least and the greatest (x, y) that it comes near, shape (2, 2)."""
        points_px = np.column_stack([self.detections["x"], self.detections["y"]])
        return np.array([points_px.min(axis=0) - 2 * _GATE_PX, points_px.max(axis=0) + 2 * _GATE_PX])

    @cached_property
    def velocity_px(self) -> complex:
        """Its mean motion in a frame."""
        return Tracklet(self.detections, False).velocity_px

    @property
    def is_followed(self) -> bool:
        """Whether it stays about where it is, and does not sweep across the field."""
        return abs(self.velocity_px) < FAST_PX_PER_FRAME

    @property
    def is_crossing(self) -> bool:
        """Whether it goes steadily across the field, however slowly, and so will go on when it is no longer seen."""
        numbers = self.detections["number"]
        points_px = positions_px(self.detections)
        off_line_px = np.abs(points_px - points_px[0] - self.velocity_px * (numbers - numbers[0]))
        travel_px = abs(points_px[-1] - points_px[0])
        is_straight = travel_px > _MIN_CROSSING_PX and np.median(off_line_px) < _MAX_CROSSING_BEND * travel_px
        return bool(is_straight or not self.is_followed)

    def merged(self, other: "Track") -> "Track":
        """Return one track with the detections of this and the `other`."""
        in_frames = _one_for_each_image(np.concatenate([self.in_frames, other.in_frames]))
        in_stacks = _one_for_each_image(np.concatenate([self.in_stacks, other.in_stacks]))
        longest_frames = max(self.longest_frames, other.longest_frames)
        return Track(in_frames, in_stacks, longest_frames, max(self.log_odds, other.log_odds))


# A piece's first and last frame, time and position; its velocity at each end, or NaN; and the clutter that is like it.
_PIECE = np.dtype(
    [(name, float) for name in ("first", "last", "first_s", "last_s", "clutter_per_frame_px2")]
    + [(name, complex) for name in ("first_px", "last_px", "first_px_s", "last_px_s")]
)


def joined_tracks(surveys: Sequence[Survey], elapsed_s: Array, area_px2: int) -> list[Track]:
    """Join the candidates of some stretches into tracks, of which some may be chance.

    Args:
        surveys: What each stretch shows, in order.
        elapsed_s: Each frame's time from the first, by its number.
        area_px2: The number of pixels in a frame.
    """
    tracks = [*_chains(surveys, False, elapsed_s, area_px2), *_chains(surveys, True, elapsed_s, area_px2)]
    tracks.sort(key=lambda track: track.log_odds + track.longest_frames / STACK_FRAMES, reverse=True)
    # A track that has grown may cover another that it did not before.
    while len(merged := _merged(tracks, elapsed_s)) < len(tracks):
        tracks = merged
    return merged


def _merged(tracks: list[Track], elapsed_s: Array) -> list[Track]:
    """Merge each track into the first before it on whose path it lies."""
    merged: list[Track] = []
    for track in tracks:
        for index, host in enumerate(merged):
            if agreeing := _part_on_path(track, host, elapsed_s):
                merged[index] = host.merged(agreeing)
                break
        else:
            merged.append(track)
    return merged


def _chains(surveys: Sequence[Survey], is_stacked: bool, elapsed_s: Array, area_px2: int) -> Iterator[Track]:
    """Yield the best chain among the pieces of one kind, then the best among the rest, and so on."""
    tracklets: list[Tracklet] = []
    rows = []
    for survey in surveys:
        own = [tracklet for tracklet in survey.candidates if tracklet.is_stacked == is_stacked]
        own.sort(key=lambda tracklet: tracklet.detections["number"][0])
        peaks = np.array([tracklet.detections["snr"].max() for tracklet in own])
        for tracklet, peak in zip(own, peaks, strict=True):
            # Clutter competes only with a piece that is not much brighter. The faintest also meet what was not kept.
            rivals = np.sum(peaks > peak / 2) + survey.unlisted_glints * (peak < 2 * peaks.min())
            rows.append(_piece(tracklet, rivals / survey.frame_count / area_px2, elapsed_s))
        tracklets += own
    pieces = np.array(rows, _PIECE)

    scores = _EVIDENCE_PER_DETECTION * np.array([len(tracklet.detections) - 1.0 for tracklet in tracklets])
    previous = np.full(len(pieces), -1)
    link_log_odds = np.zeros(len(pieces))
    velocities_px_s = np.nan_to_num(pieces["last_px_s"])
    latest_ends_s = np.maximum.accumulate(pieces["last_s"])
    for index, piece in enumerate(pieces):
        earlier = slice(int(np.searchsorted(latest_ends_s, piece["first_s"] - _MAX_GAP_S)), index)
        log_odds = _link_log_odds(pieces[earlier], velocities_px_s[earlier], piece)
        if not (log_odds > 0).any():
            continue
        best = int(np.argmax(np.where(log_odds > 0, scores[earlier] + log_odds, -np.inf)))
        previous[index] = earlier.start + best
        link_log_odds[index] = log_odds[best]
        scores[index] += scores[previous[index]] + log_odds[best]
        # A short flash has no velocity of its own, and takes that of the step to it.
        before = pieces[previous[index]]
        if np.isnan(piece["last_px_s"]):
            step_s = max(piece["last_s"] - before["last_s"], _GATE_PX / _STEADY_PX_S)
            velocities_px_s[index] = (piece["last_px"] - before["last_px"]) / step_s

    is_taken = np.zeros(len(pieces), bool)
    for index in np.argsort(-scores):
        chain: list[int] = []
        while index >= 0 and not is_taken[index]:
            is_taken[index] = True
            chain.append(index)
            index = previous[index]
        detections = [tracklets[member].detections for member in reversed(chain)]
        if sum(map(len, detections)) > 1:
            joined = np.concatenate(detections)
            in_frames, in_stacks = (joined[:0], joined) if is_stacked else (joined, joined[:0])
            longest_frames = max(tracklets[member].span_frames for member in chain)
            yield Track(in_frames, in_stacks, longest_frames, float(link_log_odds[chain[:-1]].sum()))


def _piece(tracklet: Tracklet, clutter_per_frame_px2: float, elapsed_s: Array) -> tuple[complex, ...]:
    """Return the fields of a tracklet's `_PIECE` record."""
    reach = min(_RATE_DETECTIONS, len(tracklet.detections) - 1)
    ends = tracklet.detections[[0, reach, -1 - reach, -1]]
    times_s = _seconds(ends, elapsed_s)
    points_px = positions_px(ends)
    velocities_px_s = [np.nan, np.nan]
    if tracklet.span_frames >= _MIN_RATE_SPAN_FRAMES or abs(points_px[-1] - points_px[0]) > _GATE_PX:
        velocities_px_s = list(np.diff(points_px)[::2] / np.diff(times_s)[::2])
    return (*ends["number"][::3], *times_s[::3], clutter_per_frame_px2, *points_px[::3], *velocities_px_s)


def _link_log_odds(earlier: Array, velocities_px_s: Array, piece: Any) -> Array:
    """Weigh a piece against clutter as the sequel of each `earlier` one, which last moved at `velocities_px_s`."""
    gaps_s = piece["first_s"] - earlier["last_s"]
    frames = piece["first"] - earlier["last"]
    steps_px = piece["first_px"] - earlier["last_px"]
    travels_px = velocities_px_s * gaps_s
    is_steady = np.abs(velocities_px_s) > _STEADY_PX_S

    wander_px = np.minimum(_WANDER_PX_S * gaps_s, _MAX_WANDER_PX)
    variances_px2 = _SIGMA_PX**2 + wander_px**2 + is_steady * np.abs(_SIGMA_PER_TRAVEL * travels_px) ** 2
    misses_px = np.abs(steps_px - travels_px)
    misses_px = np.where(is_steady, misses_px, np.minimum(misses_px, np.abs(steps_px)))
    log_densities = -0.5 * misses_px**2 / variances_px2 - np.log(2 * np.pi * variances_px2)

    turns_px_s = np.nan_to_num(np.abs(piece["first_px_s"] - velocities_px_s))
    is_possible = (frames > 0) & (turns_px_s < 1.5 * _STEADY_PX_S + 2 * _SIGMA_PER_TRAVEL * np.abs(velocities_px_s))
    return np.where(
        is_possible, log_densities - np.log(piece["clutter_per_frame_px2"] * np.maximum(frames, 1)), -np.inf
    )


def _part_on_path(track: Track, host: Track, elapsed_s: Array) -> Track | None:
    """If a track lies on the path of a `host`, return what it has to add to that, and otherwise None."""
    if np.any(track.corners_px[0] > host.corners_px[1]) or np.any(host.corners_px[0] > track.corners_px[1]):
        return None
    host_s = _seconds(host.detections, elapsed_s)
    compared = agreeing = 0
    kept = []
    for detections in (track.in_frames, track.in_stacks):
        times_s = _seconds(detections, elapsed_s)
        after = np.clip(np.searchsorted(host_s, times_s), 0, len(host_s) - 1)
        apart_s = np.minimum(np.abs(host_s[after] - times_s), np.abs(host_s[np.maximum(after - 1, 0)] - times_s))
        distances_px = np.abs(positions_px(detections) - np.interp(times_s, host_s, positions_px(host.detections)))
        # A flash is anywhere within its stack, which for a moving source is a stretch of its path.
        blur_px = detections["length_px"] + abs(host.velocity_px) * STACK_FRAMES / 2 * (detections is track.in_stacks)
        agrees = distances_px < _GATE_PX + blur_px + _WANDER_PX_S * apart_s
        is_compared = apart_s < _COMPARED_WITHIN_S
        compared += is_compared.sum()
        agreeing += (agrees & is_compared).sum()
        kept.append(detections[agrees | ~is_compared])
    if not compared or agreeing < _MIN_CONFUSED_FRACTION * compared:
        return None
    if agreeing < _MIN_AGREEING_FRACTION * compared:
        return Track(track.in_frames[:0], track.in_stacks[:0], 0, 0)
    return Track(kept[0], kept[1], track.longest_frames, track.log_odds)


def _seconds(detections: Array, elapsed_s: Array) -> Array:
    """The times of some detections. A stack's is between two frames."""
    numbers = detections["number"]
    return np.asarray((elapsed_s[np.floor(numbers).astype(int)] + elapsed_s[np.ceil(numbers).astype(int)]) / 2)


def _one_for_each_image(detections: Array) -> Array:
    ordered = detections[np.lexsort((-detections["snr"], detections["number"]))]
    return np.asarray(ordered[np.unique(ordered["number"], return_index=True)[1]])
