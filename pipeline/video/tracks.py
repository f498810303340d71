"""Which of a video's tracks are objects, and not chance or the remains of stars.

Where the stars' motion is known, an object is whatever moves among them or flickers. Where too few stars are seen for
that, there is one object: the one that flickers, or else the one that the telescope seems to follow.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pipeline.video.chains import Track, joined_tracks
from pipeline.video.detection import STACK_FRAMES, THRESHOLD_SIGMAS, positions_px
from pipeline.video.survey import EPOCH_FRAMES, FAST_PX_PER_FRAME, Survey
from skymodel.arrays import Array, robust_sigma

# A track is real if it was followed through this many frames or stacks at a stretch.
_MIN_LINKED_FRAMES = 11
_MIN_LINKED_STACKS = 4
# Or else it must have flashed this often, in places that clutter would hit about once in a million tries.
_MIN_FLASHES = 3
_MIN_FLASH_SNR = 8.0
_MIN_LOG_ODDS = 14.0
# Near the edge, stars come and go as they twinkle or as they cut a corner.
_EDGE_PX = 10.0
# A track flickers if its high flux is this many times its low flux, or if it is bright and yet often absent.
_FLICKER_RATIO = 3.0
_MAX_FLICKER_COVERAGE = 0.7
# If its flux jitters from frame to frame as a star's does, the ratio must be this many sigma of that, up to a limit.
_TWINKLING_SIGMAS = 4.5
_SURE_FLICKER_RATIO = 8.0
# The centroid of a close pair of stars may shift by this, and by as much as their blend is long.
_MIN_MOTION_PX = 6.0
_MAX_ELONGATION = 2.0
# Among fast stars, what the telescope followed moves by less than this part of their speed.
_MAX_FOLLOWED_FRACTION = 0.3
_SAME_VELOCITY_FRACTION = 0.15
# How far the object may be from a position that the user gives.
_HINT_RADIUS_PX = 25.0


def find_tracks(surveys: Sequence[Survey], elapsed_s: Array, size_px: complex, hint_px: complex | None) -> list[Track]:
    """Find a video's objects, the most prominent first.

    Args:
        surveys: What each stretch of it shows, in order.
        elapsed_s: Each frame's time from the first, shape (frames,).
        size_px: A frame's width + i height.
        hint_px: Where the one object that is wanted first appears, if the user has said.
    """
    tracks = [_trimmed(track) for track in joined_tracks(surveys, elapsed_s, int(size_px.real * size_px.imag))]
    if hint_px is not None:
        near = [track for track in tracks if abs(positions_px(track.detections[0]) - hint_px) < _HINT_RADIUS_PX]
        return sorted(near, key=lambda track: abs(positions_px(track.detections[0]) - hint_px) / len(track.detections))[
            :1
        ]

    drifts_px = [survey.drift_px for survey in surveys if survey.drift_px is not None]
    are_stars_known = sum(map(len, drifts_px)) * EPOCH_FRAMES >= len(elapsed_s) / 2
    speed_px = float(np.median(np.abs(np.concatenate(drifts_px)))) if are_stars_known else 0.0
    tracks = [track for track in tracks if _is_real(track, size_px, _EDGE_PX + 2 * speed_px)]
    tracks.sort(key=lambda track: (flickers(track), len(track.detections)), reverse=True)
    if not are_stars_known:
        return _without_known_stars(tracks)
    tracks = [track for track in tracks if not _is_blend(track)]
    if speed_px > FAST_PX_PER_FRAME:
        return _rejoined([track for track in tracks if abs(track.velocity_px) < _MAX_FOLLOWED_FRACTION * speed_px])
    return _rejoined([track for track in tracks if flickers(track) or _moves_among_stars(track, surveys)])


def _trimmed(track: Track) -> Track:
    """Drop the faint pieces before and after a bright track. With nothing beyond to confirm them, they may be stars."""
    detections = track.detections
    groups = np.cumsum(np.diff(detections["number"], prepend=0) > 2 * STACK_FRAMES)
    is_strong = detections["snr"] >= min(3 * THRESHOLD_SIGMAS, detections["snr"].max() / 4)
    numbers = detections["number"][(groups >= groups[is_strong][0]) & (groups <= groups[is_strong][-1])]
    first, last = numbers[0] - STACK_FRAMES, numbers[-1] + STACK_FRAMES
    in_frames, in_stacks = (
        own[(own["number"] > first) & (own["number"] < last)] for own in (track.in_frames, track.in_stacks)
    )
    return replace(track, in_frames=in_frames, in_stacks=in_stacks)


def _is_real(track: Track, size_px: complex, margin_px: float) -> bool:
    detections = track.detections
    from_edge_px = np.min(
        [detections["x"], detections["y"], size_px.real - detections["x"], size_px.imag - detections["y"]], axis=0
    )
    if np.mean(from_edge_px > min(margin_px, size_px.imag / 4)) < 0.5:
        return False
    is_linked_in_frames = track.longest_frames >= _MIN_LINKED_FRAMES and len(track.in_frames) > _MIN_LINKED_FRAMES
    is_linked_in_stacks = track.longest_frames >= _MIN_LINKED_STACKS * STACK_FRAMES
    strong_numbers = track.in_frames["number"][track.in_frames["snr"] > _MIN_FLASH_SNR]
    flashes = np.sum(np.diff(strong_numbers, prepend=-np.inf) > 2)
    return bool(
        is_linked_in_frames or is_linked_in_stacks or (flashes >= _MIN_FLASHES and track.log_odds > _MIN_LOG_ODDS)
    )


def _is_blend(track: Track) -> bool:
    """Say whether a track is two stars that are sometimes seen as one, by an image that is long and yet no trail."""
    detections = track.detections
    elongation = np.median(detections["length_px"] / np.maximum(detections["sigma_px"], 1))
    return bool(track.is_followed and elongation > _MAX_ELONGATION)


def flickers(track: Track) -> bool:
    """Say whether a `track`'s brightness changes by more than a star's does."""
    if len(track.in_frames) < _MIN_FLASHES:
        return False
    low_adu, high_adu = np.percentile(track.in_frames["flux_adu"], [10, 97])
    is_often_absent = len(track.in_frames) < _MAX_FLICKER_COVERAGE * np.ptp(track.span)
    is_bright = np.percentile(track.in_frames["snr"], 90) > 2 * THRESHOLD_SIGMAS
    twinkling = robust_sigma(np.diff(np.log(track.in_frames["flux_adu"]))) / np.sqrt(2)
    ratio = np.clip(np.exp(_TWINKLING_SIGMAS * twinkling), _FLICKER_RATIO, _SURE_FLICKER_RATIO)
    return bool(is_bright and (is_often_absent or high_adu > ratio * low_adu))


def _moves_among_stars(track: Track, surveys: Sequence[Survey]) -> bool:
    """Say whether a track moves steadily among the stars. Faint stars that come and go stay, or else jump."""
    detections = track.in_stacks if len(track.in_stacks) >= _MIN_LINKED_STACKS else track.detections
    for survey in surveys:
        offsets = detections["number"] - survey.first_number
        within = detections[(offsets >= 0) & (offsets < survey.frame_count)]
        if len(within) < 2:
            continue
        shifts_px = survey.shift_px(within["number"])
        is_linked = np.diff(within["number"]) <= STACK_FRAMES
        moved_px = np.cumsum(np.diff(positions_px(within) - shifts_px) * is_linked)
        blend_px = 2 * (within["length_px"] - within["sigma_px"]).max()
        if np.abs(moved_px).max() > _MIN_MOTION_PX + blend_px + _SAME_VELOCITY_FRACTION * abs(
            shifts_px[-1] - shifts_px[0]
        ):
            return True
    return False


def _without_known_stars(tracks: list[Track]) -> list[Track]:
    crossing_px = np.array([track.velocity_px for track in tracks if not track.is_followed])
    candidates = []
    for track in tracks:
        # Sources that cross alike, one after another, are stars.
        is_alike = np.abs(crossing_px - track.velocity_px) < _SAME_VELOCITY_FRACTION * abs(track.velocity_px)
        if track.is_followed or is_alike.sum() < 2:
            candidates.append(track)

    def prominence(track: Track) -> tuple[bool, bool, float]:
        # Of two steady sources, the one that moves less is the one that was followed.
        return flickers(track), track.is_followed, np.ptp(track.span) / (1 + 20 * abs(track.velocity_px))

    return _rejoined(sorted(candidates, key=prominence, reverse=True))[:1]


def _rejoined(tracks: list[Track]) -> list[Track]:
    """Make one track of followed ones that are never seen together, as after a jump of the mount."""
    joined: list[Track] = []
    for track in tracks:
        for index, earlier in enumerate(joined):
            numbers = earlier.detections["number"]
            is_apart = not np.any((numbers > track.span[0]) & (numbers < track.span[1]))
            if is_apart and track.is_followed and earlier.is_followed and flickers(track) == flickers(earlier):
                joined[index] = earlier.merged(track)
                break
        else:
            joined.append(track)
    return joined
