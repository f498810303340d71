"""The tuning of the attitude particle filter."""

from pydantic import AliasChoices, Field

from estimator.attitude.dynamics import Agility
from estimator.attitude.particle_kernels import LANES
from skymodel.files.toml import Schema


class ParticleFilterSettings(Schema):
    """The settings of the attitude particle filter. Errors are standard deviations.

    The defaults allow for a model that is somewhat wrong. With `tempering_threshold` at zero there is no tempering,
    roughening or reinitialisation, and the filter is Coder's (2016).

    Attributes:
        particles: The number of particles, which is rounded up to a multiple of 128.
        agility: The process noise, which says how fast the object can turn.
        offset_magnitude: The error of the model's overall brightness. At zero, it is not estimated from the first
            point.
        facet_error: The relative error of each facet's flux (Coder's Eq 136). It treats a lasting error as fresh at
            every point, which draws the particles toward attitudes that show many facets alike, so by default it is
            not used.
        scatter_magnitude: A white error of the model, which is added to each point's own.
        random_walk_magnitude: How far the model's brightness error moves in a minute, as a random walk.
        stray_light: The fraction of the face-on flux that edges and fittings return in any attitude.
        outlier_probability: The probability that a point is an outlier, such as a glint that the model lacks.
        tempering_threshold: A point's likelihood is tempered if it would leave an effective sample size below this
            fraction of the size at which the filter resamples.
        roughening_deg: The random rotation about each axis that the particles are given after a tempered point.
        resampling_threshold: The filter resamples when the effective sample size falls below this fraction of the
            particles.
    """

    particles: int = Field(default=16384, ge=LANES, le=4_000_000)
    agility: Agility = Agility()
    offset_magnitude: float = Field(default=0.75, ge=0, le=3)
    facet_error: float = Field(default=0.0, ge=0, le=1)
    scatter_magnitude: float = Field(default=0.02, ge=0, le=1)
    random_walk_magnitude: float = Field(
        default=0.04, ge=0, le=1, validation_alias=AliasChoices("random_walk_magnitude", "wander_magnitude")
    )
    stray_light: float = Field(default=2e-3, ge=0, le=1)
    outlier_probability: float = Field(
        default=0.02, ge=1e-12, lt=1, validation_alias=AliasChoices("outlier_probability", "wild_share")
    )
    tempering_threshold: float = Field(
        default=0.1, ge=0, lt=0.9, validation_alias=AliasChoices("tempering_threshold", "least_survivors")
    )
    roughening_deg: float = Field(
        default=1.0, ge=0, le=30, validation_alias=AliasChoices("roughening_deg", "shake_deg")
    )
    resampling_threshold: float = Field(
        default=0.5, gt=0, le=1, validation_alias=AliasChoices("resampling_threshold", "resampled_below")
    )
