"""The counts of one satellite, with the stars that reach into its aperture taken out."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, Sources, StarShape, distance_to_segments_px
from pipeline.detect.trail_model import taken_out
from pipeline.photometry.apertures import aperture_reach_px, aperture_sums
from skymodel.arrays import robust_sigma

_BLENDED_SHARE = 0.05
_MODEL_ERROR = 0.15  # of the starlight taken out
# Below this the sky in a wide aperture outweighs what a fitted profile may get wrong.
_APERTURE_SNR = 30.0
_PROFILE_ERROR = 0.015
_RIDGE_ERROR = 0.03
_SHAPE_ERROR = 0.005


@dataclass(frozen=True)
class Counts:
    flux_adu: float
    sigma_adu: float
    flags: tuple[str, ...]


@dataclass(frozen=True)
class Surroundings:
    """`profile_loss` is aperture over fitted flux for the frame's stars: the light in their wings."""

    shape: StarShape
    stars: Sources
    noise_excess: float
    profile_loss: float


def measure_counts(scene: Scene, found: Detection, around: Surroundings) -> Counts:
    """By aperture, or for a faint object by its fitted profile."""
    # A round star's fit misses wings in two directions, a streak's in one.
    is_ridge_among_points = found.kind == "streak" and not around.shape.is_trailed
    profile_adu = found.flux_adu * around.profile_loss ** (0.5 if is_ridge_among_points else 1)
    counts = Counts(
        profile_adu,
        profile_adu * math.hypot(1 / found.snr, _RIDGE_ERROR if found.kind == "streak" else _PROFILE_ERROR),
        (),
    )
    if found.snr > _APERTURE_SNR:
        counts = _by_aperture(scene, found, around, counts)
    variance = counts.sigma_adu**2 + counts.flux_adu / scene.gain_e_adu + (found.flux_doubt * counts.flux_adu) ** 2
    if found.kind == "streak":
        # Its ends are uncertain, and its aperture does not lose quite the same wings as the stars' does.
        variance += counts.flux_adu**2 * ((2.8 * found.sigma_px / abs(found.trail_px)) ** 2 + _SHAPE_ERROR**2)
    return replace(counts, sigma_adu=math.sqrt(variance))


def _by_aperture(scene: Scene, found: Detection, around: Surroundings, by_profile: Counts) -> Counts:
    position_px = np.array([found.position_px])
    shape = around.shape
    gap_px = distance_to_segments_px(around.stars.positions_px, found.position_px, found.trail_px)
    near = around.stars[gap_px < 3 * aperture_reach_px(found.width_sigma_px) + abs(shape.trail_px) / 2]
    with_stars_adu, area_px = _above_sky(scene, found)
    flux_adu = with_stars_adu
    if len(near):
        with taken_out(scene.residual, near.positions_px, near.flux_adu, shape.sigma_px, shape.trail_px):
            flux_adu = _above_sky(scene, found)[0]
    starlight_adu = with_stars_adu - flux_adu
    sky_adu = float(scene.noise_at(position_px)[0]) * around.noise_excess * area_px**0.5
    sigma_adu = math.hypot(sky_adu, _MODEL_ERROR * starlight_adu)
    # A star on a streak cannot be fitted apart from it, but the streak's profile was measured between stars.
    crosses_star = found.kind == "streak" and flux_adu > (1 + _BLENDED_SHARE) * by_profile.flux_adu + 3 * sigma_adu
    is_blended = crosses_star or starlight_adu > _BLENDED_SHARE * abs(flux_adu)
    is_saturated = scene.is_saturated(position_px, found.trail_px)[0]
    flags = ("blended",) * bool(is_blended) + ("saturated",) * bool(is_saturated)
    if crosses_star or not flux_adu > 10 * sigma_adu:
        return Counts(by_profile.flux_adu, math.hypot(by_profile.sigma_adu, _MODEL_ERROR * starlight_adu / 2), flags)
    return Counts(flux_adu, sigma_adu, flags)


def _above_sky(scene: Scene, found: Detection) -> tuple[float, float]:
    """The aperture's sum, and the number of pixels whose noise it carries."""
    sums_adu, area_px = aperture_sums(
        scene.residual, np.array([found.position_px]), found.width_sigma_px, found.trail_px
    )
    if found.kind != "streak":
        return float(sums_adu[0]), area_px
    # A streak lifts the sky model along itself, which its large aperture would feel; so measure the flanks.
    reach_px = aperture_reach_px(found.width_sigma_px)
    across_px = np.outer([-1, 1], np.arange(1.8 * reach_px, 4 * reach_px)).ravel()
    along = np.linspace(-0.5, 0.5, int(abs(found.trail_px)))[:, None]
    flanks_px = (found.position_px + found.trail_px * (along + 1j * across_px / abs(found.trail_px))).ravel()
    flanks = map_coordinates(scene.residual, [flanks_px.imag, flanks_px.real], order=0, mode="mirror")
    middle = np.median(flanks)
    spread = robust_sigma(flanks)
    sky_adu = float(flanks[np.abs(flanks - middle) <= 3 * spread].mean())
    return float(sums_adu[0]) - sky_adu * area_px, area_px * (1 + area_px / len(flanks))


def profile_loss(scene: Scene, shape: StarShape, stars: Sources) -> float:
    bright = stars[:25]
    bright = bright[~scene.is_saturated(bright.positions_px, shape.trail_px)][:7]
    if len(bright) < 3:
        return 1.0
    flux_adu, _ = aperture_sums(scene.residual, bright.positions_px, shape.sigma_px, shape.trail_px)
    return float(np.clip(np.median(flux_adu / bright.flux_adu), 0.8, 1.6))
