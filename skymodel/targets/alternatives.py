"""The `[bank]` and `[attitude]` tables of a model file: a filter bank's hypotheses, and its a priori attitude."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from skymodel.files.toml import Schema
from skymodel.targets.facet import Vector
from skymodel.targets.reflectance import Material
from skymodel.targets.shapes import Size
from skymodel.time.utc import parse_utc

_MAX_HYPOTHESES = 100  # in one layer; it bounds the work that a model sent over the API can ask for


def _checked_utc_text(value: object) -> object:
    """Accept a time as text or as a `datetime`, which is how TOML reads one without quotes."""
    text = value.isoformat() if isinstance(value, datetime) else value
    if isinstance(text, str):
        parse_utc(text)  # raises if it is not a time
    return text


def _checked_quaternion(quaternion: tuple[float, ...]) -> tuple[float, ...]:
    if not any(quaternion):
        raise ValueError("a quaternion cannot be all zeros")
    return quaternion


UtcText = Annotated[str, BeforeValidator(_checked_utc_text)]
Quaternion = Annotated[tuple[float, float, float, float], AfterValidator(_checked_quaternion)]
_RateDegS = Annotated[float, Field(ge=-360, le=360)]
# A bank can vary the law only among those for which `measured_materials` has fits.
_FittedLaw = Literal[
    "lambertian", "ward", "ward-duer", "blinn-phong", "lafortune", "cook-torrance", "he", "ashikhmin-shirley"
]  # fmt: skip


class ManoeuvreHypotheses(Schema):
    """The rival hypotheses for one impulsive burn.

    Attributes:
        time: When the burn happens, in UTC.
        delta_v_m_s: The candidate changes of velocity. The components of each are along the velocity, along r x v,
            and outward at right angles to both.
    """

    time: UtcText
    delta_v_m_s: tuple[Vector, ...] = Field(min_length=1, max_length=_MAX_HYPOTHESES)


class Alternatives(Schema):
    """The hypotheses of a filter bank. Each list is one layer of the bank.

    Attributes:
        size_m: Sizes for the model's shape.
        material: Materials for the shape.
        law: Reflectance laws under which a named material is tried.
        manoeuvre: Burns, each with its own hypotheses.
        ballistic_m2_kg: Ballistic coefficients, each the drag coefficient times area over mass.
        sigma_brightness_magnitude: The standard deviation of a brightness error that all the hypotheses share.
    """

    size_m: tuple[Size, ...] = Field((), max_length=_MAX_HYPOTHESES)
    material: tuple[Material, ...] = Field((), max_length=_MAX_HYPOTHESES)
    law: tuple[_FittedLaw, ...] = ()
    manoeuvre: tuple[ManoeuvreHypotheses, ...] = Field((), max_length=20)
    ballistic_m2_kg: tuple[Annotated[float, Field(ge=0, le=100)], ...] = Field((), max_length=_MAX_HYPOTHESES)
    sigma_brightness_magnitude: float = Field(0.3, ge=0, le=3, description="What the hypotheses may all be off by.")


class InitialAttitude(Schema):
    """The a priori attitude state of a body that rotates freely.

    Attributes:
        time: When the state holds, in UTC.
        quaternion: Scalar last; it rotates body vectors into GCRS ones.
        rate_deg_s: The angular velocity about the body's axes.
        sigma_deg: The standard deviation of the attitude.
        sigma_rate_deg_s: The standard deviation of the rate.
    """

    time: UtcText
    quaternion: Quaternion
    rate_deg_s: tuple[_RateDegS, _RateDegS, _RateDegS]
    sigma_deg: float = Field(gt=0, le=180)
    sigma_rate_deg_s: float = Field(gt=0, le=10)
