"""What a model file may say of its own accuracy, and of how quickly the object can turn."""

from typing import Annotated

from pydantic import Field

from skymodel.files.toml import Schema

_Fraction = Annotated[float, Field(ge=0, le=1)]
_Sigma = Annotated[float, Field(ge=0, le=1e4)]
_SigmaPerAxis = _Sigma | tuple[_Sigma, _Sigma, _Sigma]


class ModelUncertainty(Schema):
    """The `[uncertainty]` table: standard deviations of what a model may have wrong.

    Attributes:
        rough: Whether the model is only a sketch, even as to its size. It then serves as the prior of a signature,
            and its own filters are not believed.
        offset_magnitude: Of the overall brightness.
        facet: Of each facet's flux, as a fraction of it.
        tilt_deg: Of the pointing, and of each facet's normal.
        gloss: The fraction of a facet that may reflect specularly, beyond what the model says.
        lobe: The fraction by which the model's own glints may be off.
        limb: How far the reflectance may rise or fall toward grazing light; 1 spans the usual laws.
        stray_light: The fraction of a face-on view that edges and fittings return in any attitude.
        scatter_magnitude: White noise that is added to each measurement's error.
        drift_magnitude: Of an error that wanders as the view turns. Each value is tried.
    """

    rough: bool | None = None
    offset_magnitude: float = Field(default=0.75, ge=0, le=3)
    facet: _Fraction = 0.05
    tilt_deg: float = Field(default=0.57, ge=0, le=10)
    gloss: _Fraction = 0.04
    lobe: _Fraction = 0.8
    limb: float = Field(default=1.0, ge=0, le=2)
    stray_light: _Fraction = 2e-3
    scatter_magnitude: _Fraction = 0.02
    drift_magnitude: tuple[_Fraction, ...] = Field(default=(0.025, 0.12), min_length=1, max_length=4)


class AttitudeProcessNoise(Schema):
    """The `[agility]` table: the Singer model of an attitude that follows no pointing mode.

    A standard deviation is one number, or one for each of the body's axes.

    Attributes:
        rate_deg_s: The standard deviation of the initial angular velocity.
        acceleration_deg_s2: The standard deviation of the angular acceleration.
        memory_s: The correlation time of that acceleration.
    """

    rate_deg_s: _SigmaPerAxis = 0.5
    acceleration_deg_s2: _SigmaPerAxis = 0.01
    memory_s: float = Field(default=30.0, gt=0)
