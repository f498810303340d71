"""Version 1 of the topics and their messages, which are JSON.

A site sends its `Status` every few seconds, and a `Report` whenever it has stored something new. The API answers each
report with a `Receipt`, and sends `Orders` whenever the site's status shows that it lacks the latest.

The roles may run different releases. So a field may be added but never renamed, and one that is unknown is ignored.
"""

import hashlib
import json
from dataclasses import replace
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from drivers.protocols import MountLimits
from drivers.ways import TrackingMethod
from observatory.config.file import ObservingConfig
from observatory.planning.instrument import Instrument
from observatory.planning.windows import SiteConstraints
from observatory.records.task import Request, TaskState
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.files.toml import fault_message, key_path
from skymodel.measurements.record import Measurement
from skymodel.time.interval import Interval
from skymodel.time.utc import parse_utc

ROOT = "ravenwatch/v1"
# Bounds the memory and the time that one message can take to parse.
MAX_MESSAGE_BYTES = 16 * 2**20
# The slowest mount delays the start of every site's horizon, so an absurd one is rejected.
_MAX_CHANGEOVER_S = 4 * 3600.0
_NORAD_ID = Field(default=None, ge=0, lt=10**9)


def site_topic(name: str, kind: str) -> str:
    """Return the topic for one `kind` of message (status, report, receipt or orders) of the site with this `name`."""
    return f"{ROOT}/sites/{name}/{kind}"


def object_topic(norad_id: int, kind: str) -> str:
    """Return the topic for one `kind` of result about `norad_id`. No name can reach a topic this way."""
    return f"{ROOT}/objects/{norad_id:d}/{kind}"


def source_topic(source: str) -> str:
    """Return the topic on which other software, calling itself `source`, sends measurements."""
    return f"{ROOT}/measurements/{source}"


def news_topic(kind: str) -> str:
    """Return the topic that wakes the processes which share a store, for one `kind` of change."""
    return f"{ROOT}/news/{kind}"


def encoded(document: object) -> bytes:
    """Return `document` as compact JSON."""
    return json.dumps(document, separators=(",", ":")).encode()


def checked_size(payload: bytes) -> bytes:
    """Return `payload`, or raise `InputError` if it is too large."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message is larger than {MAX_MESSAGE_BYTES:,} bytes; send it in parts")
    return payload


class MessageModel(BaseModel):
    """The base of every message and of its parts. It ignores unknown fields, and rejects NaN and infinity."""

    model_config = ConfigDict(extra="ignore", frozen=True, allow_inf_nan=False)

    @classmethod
    def read(cls, payload: bytes) -> Self:
        """Parse a `payload`. Raises `InputError`, which names the first field at fault."""
        try:
            return cls.model_validate_json(checked_size(payload))
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"{key_path(fault['loc'])}: {fault_message(fault)}") from None

    @property
    def payload(self) -> bytes:
        """Its JSON, without the fields that have their defaults."""
        return self.model_dump_json(exclude_defaults=True).encode()


class Point(MessageModel):
    """A measurement as the API gives it: the fields of `Measurement`, with the time and the site as text."""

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
    sigma_time_s: float | None = None

    def measurement(self) -> Measurement:
        """Return it as a `Measurement`."""
        unchanged = {name: value for name, value in self if name not in ("time", "site")}
        return Measurement(tai_s=parse_utc(self.time), site=Site.parse(self.site) if self.site else None, **unchanged)


class Outcome(MessageModel):
    """What has become of a booking at its site.

    Attributes:
        booking: The booking's id.
        task_id: The id, in the site's store, of the task that the site made of it.
        is_visit: Whether this is of one visit that such a task has begun, and not of the task itself.
        member: The object or field of that visit.
        span_tai_s: Its place in the site's schedule.
        next_chance_tai_s: Its next opportunity, if it waits.
        state, reason, forecast, frames, measurements: As in `Task`.
    """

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

    @property
    def next_opportunity_tai_s(self) -> float | None:
        """Its next opportunity, which version 1 of the messages calls `next_chance_tai_s`."""
        return self.next_chance_tai_s


class Report(MessageModel):
    """All that a site has stored between two bookmarks. With no `bookmark`, it only asks for a receipt.

    Attributes:
        after, bookmark: Where in the site's store it begins and ends. Only the site can interpret them.
        measurements: The new measurements.
        outcomes: The booked tasks that have changed or are running.
        elements, models: Those of the measured objects that the site has not lately sent. Models are by catalogue
            number.
    """

    after: str = ""
    bookmark: str = Field(default="", max_length=200)
    measurements: tuple[Point, ...] = ()
    outcomes: tuple[Outcome, ...] = ()
    elements: tuple[ElementSet, ...] = ()
    models: dict[int, dict[str, Any]] = {}


class Receipt(MessageModel):
    """The API's answer to a report.

    Attributes:
        bookmark: How far the network's store holds the site's reports. The site goes on from there.
        error: Why the report was rejected, if it was.
    """

    bookmark: str = ""
    error: str | None = None


class Observing(ObservingConfig):
    """A site's `[observing]` table, in which the keys of a later release are ignored."""

    model_config = ConfigDict(extra="ignore")


class Profile(MessageModel):
    """What a site can do, which is all that the API needs to plan for it.

    Attributes:
        site, observing, mount: Its place and its constraints, as in `SiteConstraints`.
        instrument: Its telescope and camera, as last calibrated.
        takes_follow_ups: Whether it gives follow-ups any share of its night.
    """

    site: Site
    observing: Observing
    mount: MountLimits
    instrument: Instrument
    takes_follow_ups: bool = True

    @model_validator(mode="after")
    def _can_be_planned_for(self) -> Self:
        mount = self.mount
        instrument = self.instrument
        sizes = (
            mount.slew_rate_deg_s,
            mount.acceleration_deg_s2,
            instrument.photometer.aperture_m,
            instrument.field_deg,
        )
        if not (min(sizes) > 0 and 0 < self.limits.changeover_s < _MAX_CHANGEOVER_S):
            raise ValueError("its mount's rates, its aperture and its field must be above zero")
        return self

    @property
    def limits(self) -> SiteConstraints:
        """Its constraints, as the planner takes them."""
        return SiteConstraints(self.site, self.observing, self.mount)


class Night(MessageModel):
    """The state of a site's sequencer, and the object that it is observing if any."""

    state: str
    norad_id: int | None = _NORAD_ID


class Alarm(MessageModel):
    """An alarm that stands at a site: its name, its text, and the UTC time since when it has stood."""

    name: str
    message: str
    since: str


class Status(MessageModel):
    """A site's heartbeat.

    Attributes:
        profile: What it can do.
        night: What it is doing.
        reasons: Why it is not safe to observe. There are none while it is.
        alarms: Those that stand.
        frames_behind: How many frames wait to be measured.
        ready_tai_s: The soonest that it may be safe, if that is still to come.
        busy_tai_s: The times that the site's own tasks take.
        orders: The digest of the last orders that it applied.
    """

    profile: Profile
    night: Night
    reasons: tuple[str, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    frames_behind: int = 0
    ready_tai_s: float | None = None
    busy_tai_s: tuple[Interval, ...] = ()
    orders: str = ""


class Stop(MessageModel):
    """An emergency stop. Its `id` lets a site act on each stop once, however often the orders repeat it."""

    id: str
    reason: str = ""


class Orders(MessageModel):
    """All that the network wants of a site now, so that no earlier message matters.

    Attributes:
        digest: A hash of the rest, which the site echoes in its status.
        stop: The network's stop, while it stands.
        bookings: What to observe, by the id of the booking. The site cancels any that it holds and are not here.
        elements, models: Those of the booked objects and of any that they point at. Models are by catalogue number.
    """

    digest: str = ""
    stop: Stop | None = None
    bookings: dict[str, Request] = {}
    elements: tuple[ElementSet, ...] = ()
    models: dict[int, dict[str, Any]] = {}

    def sealed(self, stop: Stop | None) -> "Orders":
        """Return these orders with this `stop`, and with the digest of the whole."""
        unsealed = self.model_copy(update={"digest": "", "stop": stop})
        return unsealed.model_copy(update={"digest": hashlib.sha256(unsealed.payload).hexdigest()[:24]})


def as_first_version(mount: MountLimits) -> MountLimits:
    """Return a `mount` whose `tracking` is one of the three that every reader of these messages knows.

    Its `ways` are unchanged, and are what a reader goes by if it knows of them.
    """
    nearest: dict[TrackingMethod, TrackingMethod] = {
        "path": "offset-rates",
        "elements": "offset-rates",
        "still": "wait",
        "pulses": "wait",
    }
    if mount.tracking not in nearest:
        return mount
    return replace(mount, tracking=nearest[mount.tracking], ways=mount.usable_ways)
