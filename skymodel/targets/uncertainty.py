"""What a model file may say of its own accuracy, and of how briskly the object can turn."""

from typing import Annotated

from pydantic import Field

from skymodel.files.toml import Schema

_Share = Annotated[float, Field(ge=0, le=1)]
_Size = Annotated[float, Field(ge=0, le=1e4)]
_PerAxis = _Size | tuple[_Size, _Size, _Size]


class ModelUncertainty(Schema):
    """Standard deviations. `gloss` is the share of a facet that may mirror, and `stray_light` the share of a face-on
    view that edges and fittings return in any attitude. Each `drift_magnitude` is tried as a wandering error.

    `limb` is how far the reflectance may rise or fall toward grazing light: 1 spans the usual laws. `lobe` is the share
    by which the model's own glints may be off. A `rough` model is only a guess, even at the size, so it serves as the
    prior of a signature and its own filters are not believed.
    """

    rough: bool | None = None
    offset_magnitude: float = Field(default=0.75, ge=0, le=3)
    facet: _Share = 0.05
    tilt_deg: float = Field(default=0.57, ge=0, le=10)
    gloss: _Share = 0.04
    lobe: _Share = 0.8
    limb: float = Field(default=1.0, ge=0, le=2)
    stray_light: _Share = 2e-3
    scatter_magnitude: _Share = 0.02
    drift_magnitude: tuple[_Share, ...] = Field(default=(0.025, 0.12), min_length=1, max_length=4)


class AttitudeProcessNoise(Schema):
    """Standard deviations about the body's axes, and how long an acceleration lasts."""

    rate_deg_s: _PerAxis = 0.5
    acceleration_deg_s2: _PerAxis = 0.01
    memory_s: float = Field(default=30.0, gt=0)
