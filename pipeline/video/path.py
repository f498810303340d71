"""Where an object is in every frame, those in which it cannot be seen included."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_smoothing_spline

from pipeline.video.chains import Track
from pipeline.video.detection import positions_px
from skymodel.arrays import Array

# The path is a smoothing spline, which is the best estimate for a white acceleration of this spectral density. It
# follows a mount's wander and bridges a minimum smoothly, and leaves faster shaking to each frame's own centroid.
_ACCELERATION_DENSITY_PX2_S3 = 20.0
# A centroid is good to this many pixels over its SNR, and no better than the seeing lets it be.
_CENTROID_PX = 4.0
_SEEING_PX = 0.3
_OUTLIER_PX = 3.0
# The spline goes through the means of a few detections at a time, which bounds its cost.
_FRAMES_PER_KNOT = 4
_MIN_KNOTS = 5
# Beyond its first and last detections, an object is taken to go on as it did over this many knots.
_END_KNOTS = 6
# A followed object is taken to come to rest after this long, as a mount that drifts is soon corrected.
_COASTING_S = 0.5


@dataclass(frozen=True)
class Path:
    """An object's way through a video. Each array has shape (frames,).

    Attributes:
        positions_px: Where it is, as x + iy, by the frame's own detection if it has one. This may be outside the frame.
        velocities_px_s: How it moves.
        sigma_px: A first estimate of its Gaussian width.
    """

    positions_px: Array
    velocities_px_s: Array
    sigma_px: float


def path_of(track: Track, elapsed_s: Array) -> Path:
    """Interpolate and extend a `track` to all the frames, whose times from the first are `elapsed_s`."""
    detections = track.detections
    times_s = np.interp(detections["number"], np.arange(len(elapsed_s)), elapsed_s)
    points_px = positions_px(detections)
    weights = 1 / (_SEEING_PX**2 + (_CENTROID_PX / detections["snr"]) ** 2)

    # A star that has passed for the object is far from the first fit, and hardly counts in the second.
    knots = detections["number"] // _FRAMES_PER_KNOT
    smooth_px = _smoothed_px(times_s, points_px, weights, knots, elapsed_s, track.is_crossing)
    residuals_px = np.abs(points_px - np.interp(times_s, elapsed_s, smooth_px))
    if residuals_px.max() > _OUTLIER_PX:
        weights = weights / (1 + (residuals_px / _OUTLIER_PX) ** 4)
        smooth_px = _smoothed_px(times_s, points_px, weights, knots, elapsed_s, track.is_crossing)
    velocities_px_s = np.gradient(smooth_px, elapsed_s) if len(elapsed_s) > 1 else np.zeros(1, complex)

    numbers = track.in_frames["number"].astype(int)
    smooth_px[numbers] = positions_px(track.in_frames)
    brightest = detections[detections["snr"] >= np.median(detections["snr"])]
    return Path(smooth_px, velocities_px_s, float(np.median(brightest["sigma_px"])))


def _smoothed_px(
    times_s: Array, points_px: Array, weights: Array, knots: Array, elapsed_s: Array, is_crossing: bool
) -> Array:
    """Fit weighted points, which are averaged by their `knots`, and evaluate the fit at `elapsed_s`."""
    firsts = np.unique(knots, return_index=True)[1]
    knot_weights = np.add.reduceat(weights, firsts)
    knots_s = np.add.reduceat(weights * times_s, firsts) / knot_weights
    knots_px = np.add.reduceat(weights * points_px, firsts) / knot_weights

    within_s = np.clip(elapsed_s, knots_s[0], knots_s[-1])
    if len(knots_s) < _MIN_KNOTS:
        path_px = np.interp(within_s, knots_s, knots_px)
    else:
        stiffness = 1 / _ACCELERATION_DENSITY_PX2_S3
        x, y = (
            make_smoothing_spline(knots_s, axis, knot_weights, stiffness) for axis in (knots_px.real, knots_px.imag)
        )
        path_px = x(within_s) + 1j * y(within_s)
    if len(knots_s) == 1:
        return np.asarray(path_px)

    beyond_s = elapsed_s - within_s
    if not is_crossing:
        beyond_s = _COASTING_S * np.tanh(beyond_s / _COASTING_S)
    inner = min(_END_KNOTS, len(knots_s) - 1)
    at_start_px_s = (knots_px[inner] - knots_px[0]) / (knots_s[inner] - knots_s[0])
    at_end_px_s = (knots_px[-1] - knots_px[-1 - inner]) / (knots_s[-1] - knots_s[-1 - inner])
    return np.asarray(path_px + beyond_s * np.where(beyond_s < 0, at_start_px_s, at_end_px_s))
