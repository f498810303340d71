"""The counts of one satellite, with the stars that reach into its aperture taken out."""

from dataclasses import dataclass

import numpy as np

from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, Sources, StarShape
from pipeline.detect.trail_model import add_trails
from pipeline.photometry.apertures import aperture_reach_px, aperture_sums

_BLENDED_SHARE = 0.05
_MODEL_ERROR = 0.15  # of the starlight taken out
# Below this the sky in a wide aperture outweighs what a fitted profile may get wrong.
_APERTURE_SNR = 25.0
_PROFILE_ERROR = 0.03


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
    position_px, shape = np.array([found.position_px]), around.shape
    reach_px = aperture_reach_px(found.width_sigma_px) + abs(found.trail_px) / 2
    distance_px = np.abs(around.stars.positions_px - found.position_px)
    near = around.stars[
        (distance_px < reach_px + 4 * shape.sigma_px + abs(shape.trail_px) / 2)
        & (distance_px > shape.sigma_px)
    ]
    with_stars, area_px = aperture_sums(scene.residual, position_px, found.width_sigma_px, found.trail_px)
    flux_adu = float(with_stars[0])
    if len(near):
        add_trails(scene.residual, near.positions_px, -near.flux_adu, shape.sigma_px, shape.trail_px)
        flux_adu = float(
            aperture_sums(scene.residual, position_px, found.width_sigma_px, found.trail_px)[0][0]
        )
        add_trails(scene.residual, near.positions_px, near.flux_adu, shape.sigma_px, shape.trail_px)
    starlight_adu = float(with_stars[0]) - flux_adu
    sky_adu = (
        float(scene.noise_at(position_px.real, position_px.imag)[0]) * around.noise_excess * area_px**0.5
    )
    sigma_adu = float(np.hypot(sky_adu, _MODEL_ERROR * starlight_adu))
    is_blended = starlight_adu > _BLENDED_SHARE * abs(flux_adu)
    if found.flux_adu < _APERTURE_SNR * sigma_adu or flux_adu <= 0:
        flux_adu = found.flux_adu * around.profile_loss
        sigma_adu = float(
            np.hypot.reduce(
                [flux_adu / found.snr, _PROFILE_ERROR * flux_adu, _MODEL_ERROR * starlight_adu / 2]
            )
        )
    is_saturated = scene.is_saturated(position_px.real, position_px.imag, found.trail_px)[0]
    flags = ("blended",) * is_blended + ("saturated",) * bool(is_saturated)
    return Counts(flux_adu, float(np.sqrt(sigma_adu**2 + max(flux_adu, 0) / scene.gain_e_adu)), flags)


def profile_loss(scene: Scene, shape: StarShape, stars: Sources) -> float:
    bright = stars[:40]
    bright = bright[~scene.is_saturated(bright.positions_px.real, bright.positions_px.imag, shape.trail_px)][
        :9
    ]
    if len(bright) < 3:
        return 1.0
    flux_adu, _ = aperture_sums(scene.residual, bright.positions_px, shape.sigma_px, shape.trail_px)
    return float(np.clip(np.median(flux_adu / bright.flux_adu), 0.8, 1.6))
