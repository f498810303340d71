"""Version 1 of the topics and their messages, which are JSON. A field may be added; one that is unknown is ignored."""

import hashlib
import json
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from drivers.protocols import MountLimits
from observatory.config.file import ObservingConfig
from observatory.planning.instrument import Instrument
from observatory.planning.windows import Limits
from observatory.records.task import Request, TaskState
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.files.toml import fault_message, key_path
from skymodel.measurements.record import Measurement
from skymodel.time.interval import Interval
from skymodel.time.utc import parse_utc

ROOT = "ravenwatch/v1"
MAX_MESSAGE_BYTES = 16 * 2**20
_SLOWEST_CHANGEOVER_S = 4 * 3600.0
_NORAD_ID = Field(default=None, ge=0, lt=10**9)


def site_topic(name: str, kind: str) -> str:
    return f"{ROOT}/sites/{name}/{kind}"


def object_topic(norad_id: int, kind: str) -> str:
    """By number alone, so that no name can reach a topic."""
    return f"{ROOT}/objects/{norad_id:d}/{kind}"


def source_topic(source: str) -> str:
    return f"{ROOT}/measurements/{source}"


def news_topic(kind: str) -> str:
    return f"{ROOT}/news/{kind}"


def encoded(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def checked_size(payload: bytes) -> bytes:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message is larger than {MAX_MESSAGE_BYTES:,} bytes; send it in parts")
    return payload


class Wire(BaseModel):
    model_config = ConfigDict(extra="ignore", frozen=True, allow_inf_nan=False)

    @classmethod
    def read(cls, payload: bytes) -> Self:
        try:
            return cls.model_validate_json(checked_size(payload))
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"{key_path(fault['loc'])}: {fault_message(fault)}") from None

    @property
    def payload(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()


class Point(Wire):
    """A measurement as the API gives it."""

    time: str
    norad_id: int | None = _NORAD_ID
    ra_deg: float | None = None
    dec_deg: float | None = None
    sigma_arcsec: float | None = None
    magnitude: float | None = None
    sigma_magnitude: float | None = None
    band: str | None = None
    site: str | None = None
    frame: str | None = None
    track: str | None = None
    x: float | None = None
    y: float | None = None
    flags: tuple[str, ...] = ()
    camera: str | None = None

    def measurement(self) -> Measurement:
        same = {name: value for name, value in self if name not in ("time", "site")}
        return Measurement(tai_s=parse_utc(self.time), site=Site.parse(self.site) if self.site else None, **same)


class Outcome(Wire):
    """A site's own task for a booking; or with `is_visit`, one visit that such a task has begun."""

    booking: str = Field(max_length=24)
    task_id: int = Field(ge=0, lt=2**62)
    is_visit: bool = False
    member: int | None = Field(default=None, gt=-(10**9), lt=10**9)
    state: TaskState
    reason: str | None = None
    span_tai_s: Interval | None = None
    next_chance_tai_s: float | None = None
    forecast: dict[str, Any] | None = None
    frames: int = 0
    measurements: int = 0


class Report(Wire):
    """All that a site has stored between two bookmarks. With no `bookmark`, it only asks for a receipt."""

    after: str = ""
    bookmark: str = Field(default="", max_length=200)
    measurements: tuple[Point, ...] = ()
    outcomes: tuple[Outcome, ...] = ()
    elements: tuple[ElementSet, ...] = ()
    models: dict[int, dict[str, Any]] = {}


class Receipt(Wire):
    """How far the network's store holds a site's reports. The site goes on from there."""

    bookmark: str = ""
    error: str | None = None


class Observing(ObservingConfig):
    model_config = ConfigDict(extra="ignore")


class Profile(Wire):
    """What a site can do."""

    site: Site
    observing: Observing
    mount: MountLimits
    instrument: Instrument
    takes_follow_ups: bool = True

    @model_validator(mode="after")
    def _can_be_planned_for(self) -> Self:
        mount = self.mount
        own = self.instrument
        sizes = (mount.slew_rate_deg_s, mount.acceleration_deg_s2, own.photometer.aperture_m, own.field_deg)
        if not (min(sizes) > 0 and 0 < self.limits.changeover_s < _SLOWEST_CHANGEOVER_S):
            raise ValueError("its mount's rates, its aperture and its field must be above zero")
        return self

    @property
    def limits(self) -> Limits:
        return Limits(self.site, self.observing, self.mount)


class Night(Wire):
    state: str
    norad_id: int | None = _NORAD_ID


class Alarm(Wire):
    name: str
    message: str
    since: str


class Status(Wire):
    """`busy_tai_s` is what the site's own tasks take, and `orders` the digest of the last that it carried out."""

    profile: Profile
    night: Night
    reasons: tuple[str, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    frames_behind: int = 0
    ready_tai_s: float | None = None
    busy_tai_s: tuple[Interval, ...] = ()
    orders: str = ""


class Stop(Wire):
    id: str
    reason: str = ""


class Orders(Wire):
    """All that the network wants of a site now, so that no earlier message matters."""

    digest: str = ""
    stop: Stop | None = None
    bookings: dict[str, Request] = {}
    elements: tuple[ElementSet, ...] = ()
    models: dict[int, dict[str, Any]] = {}

    def sealed(self, stop: Stop | None) -> "Orders":
        unsealed = self.model_copy(update={"digest": "", "stop": stop})
        return unsealed.model_copy(update={"digest": hashlib.sha256(unsealed.payload).hexdigest()[:24]})
