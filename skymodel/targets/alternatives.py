"""What a model file says may be otherwise: the hypotheses of its bank, and a free body's first attitude."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from skymodel.files.toml import Schema
from skymodel.targets.facet import Vector
from skymodel.targets.reflectance import Material
from skymodel.targets.shapes import Size
from skymodel.time.utc import parse_utc

_MOST_CHOICES = 100


def _utc_text(value: object) -> object:
    """TOML reads a time without quotes as a date."""
    text = value.isoformat() if isinstance(value, datetime) else value
    if isinstance(text, str):
        parse_utc(text)
    return text


def _some_rotation(quaternion: tuple[float, ...]) -> tuple[float, ...]:
    if not any(quaternion):
        raise ValueError("a quaternion cannot be all zeros")
    return quaternion


UtcText = Annotated[str, BeforeValidator(_utc_text)]
Quaternion = Annotated[tuple[float, float, float, float], AfterValidator(_some_rotation)]
Law = Literal[
    "lambertian", "ward", "ward-duer", "blinn-phong", "lafortune", "cook-torrance", "he", "ashikhmin-shirley"
]  # fmt: skip


class BurnChoices(Schema):
    """Each change of velocity is along the velocity, along r x v, and outward at right angles to both."""

    time: UtcText
    delta_v_m_s: tuple[Vector, ...] = Field(min_length=1, max_length=_MOST_CHOICES)


class Alternatives(Schema):
    """Each list is one layer of the bank. `ballistic_m2_kg` is drag coefficient times area over mass."""

    size_m: tuple[Size, ...] = Field((), max_length=_MOST_CHOICES)
    material: tuple[Material, ...] = Field((), max_length=_MOST_CHOICES)
    law: tuple[Law, ...] = ()
    manoeuvre: tuple[BurnChoices, ...] = Field((), max_length=20)
    ballistic_m2_kg: tuple[Annotated[float, Field(ge=0, le=100)], ...] = Field((), max_length=_MOST_CHOICES)
    sigma_brightness_magnitude: float = Field(0.3, ge=0, le=3, description="What the hypotheses may all be off by.")


class FirstAttitude(Schema):
    """Of a body that turns freely. The quaternion is scalar last and turns body vectors into GCRS ones."""

    time: UtcText
    quaternion: Quaternion
    rate_deg_s: tuple[
        Annotated[float, Field(ge=-360, le=360)],
        Annotated[float, Field(ge=-360, le=360)],
        Annotated[float, Field(ge=-360, le=360)],
    ]
    sigma_deg: float = Field(gt=0, le=180)
    sigma_rate_deg_s: float = Field(gt=0, le=10)
