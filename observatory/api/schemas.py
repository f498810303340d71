"""The answers as OpenAPI describes them. Each may hold more fields than are listed, and later releases may add some."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field


class _Answer(BaseModel):
    model_config = ConfigDict(extra="allow")


def ok(model: type[BaseModel], status: int = 200) -> dict[int | str, dict[str, Any]]:
    """Return the `responses` of a route that answers `status` with a `model`, which describes it and validates
    nothing.
    """
    return {status: {"model": model}}


class Error(_Answer):
    detail: str = Field(description="The cause, and what to do.")
    field: str | None = Field(description="The parameter or key to blame, if there is one.")


ERRORS: dict[int | str, dict[str, Any]] = {
    status: {"model": Error, "description": text}
    for status, text in {
        400: "The body cannot be read.",
        401: "A token is needed.",
        403: "The token may only read, or the request came from another site.",
        404: "There is no such thing.",
        409: "It conflicts with what has happened already.",
        413: "The body is too large, or nested too deep.",
        422: "Bad input.",
        429: "Too many requests; see Retry-After.",
        503: "The database's server cannot be reached.",
        507: "The disk is full.",
    }.items()
}


class Access(_Answer):
    role: Literal["read", "operator"] | None
    needs_token: bool


class Safety(_Answer):
    safe: bool
    reasons: list[str]
    stopped: bool


class Night(_Answer):
    state: str
    task_id: int | None
    norad_id: int | None
    dusk: str | None
    dawn: str | None
    sun_elevation_deg: float


class Device(_Answer):
    driver: str
    fault: str | None


class NetworkSite(_Answer):
    name: str
    site: str
    online: bool
    state: str | None
    norad_id: int | None
    safe: bool
    reasons: list[str]
    alarms: list[dict[str, Any]]
    frames_behind: int


class Sites(_Answer):
    sites: list[NetworkSite]


class Network(_Answer):
    role: str
    fault: str | None = Field(description="Why the broker cannot be reached.")
    caught_up: bool | None = Field(None, description="At a site: whether the network has all that it has measured.")
    sites: list[NetworkSite] | None = None
    estimators: list[str] | None = None


class Health(_Answer):
    ok: bool
    role: str
    checks: dict[str, bool]


class Status(_Answer):
    time: str
    night: Night
    safety: Safety
    alarms: list[dict[str, Any]]
    devices: dict[str, Device]
    backlog: dict[str, int]
    network: Network | None


class Task(_Answer):
    id: int
    norad_id: int | None
    name: str | None
    state: str
    reason: str | None = Field(description="Why it waits or failed.")
    priority: float
    submitted: str
    start: str | None
    end: str | None
    next_opportunity: str | None = Field(description="When one that waits could next be observed.")
    next_chance: str | None = Field(description="Another name for `next_opportunity`.")
    parent_id: int | None = Field(description="The series of which it is a visit.")
    cause: str | None = Field(description="Why the observatory set itself this task.")
    forecast: dict[str, Any] | None
    sites: list[str] = Field(description="Those of a network that have it.")
    frames: int
    measurements: int


class Tasks(_Answer):
    tasks: list[Task]
    next: int | None


class Schedule(_Answer):
    dusk: str | None
    dawn: str | None
    scheduled: list[Task]
    waiting: list[Task]


class Alert(_Answer):
    id: str = Field(description="An alert that is reworded keeps it.")
    norad_id: int
    kind: str
    time: str
    text: str


class Alerts(_Answer):
    alerts: list[Alert]
    next: int | None


class ModeChance(_Answer):
    name: str
    probability: float = Field(ge=0, le=1)


class Change(_Answer):
    time: str
    to: str


class ElementAge(_Answer):
    epoch: str
    age_days: float
    stale: bool


class Listed(_Answer):
    norad_id: int
    name: str | None
    elements: ElementAge | None


class Found(_Answer):
    objects: list[Listed]
    next: int | None


class TellingPass(_Answer):
    start: str
    end: str
    information_nats: float


class SignatureSummary(_Answer):
    verdict: str = Field(description="The attitude law in one sentence, with its reason.")
    passes: int = Field(description="The object's own, since its last lasting change.")
    family: str | None = None
    family_passes: int
    error_magnitude: float | None = Field(description="The rms error of forecasting each pass from the others.")
    ruled_out: list[str] = Field(description="The laws with a probability under 1 %.")
    telling_pass: TellingPass | None = Field(description="Of those after its last, the best to settle the law.")
    since: str | None = Field(description="When it last changed for good.")
    model_accuracy: float | None = Field(description="The probability that its model is accurate, and not rough.")


class SignatureFile(_Answer):
    format: str
    version: int
    norad_id: int | None
    passes: list[dict[str, Any]]


class Object(Listed):
    time: str | None = Field(description="Of the latest measurement that the estimate has taken in.")
    measurements: int
    mode: str = Field(description="A name from the model, or steady, rotating, unexplained or undetermined.")
    modes: list[ModeChance]
    attitude_law: str = Field(description="earth, sun, inertial or spinning at 0.9 or more; else undetermined.")
    attitude_laws: list[ModeChance]
    signature: SignatureSummary | None
    changes: list[Change]
    period_s: float | None
    sigma_period_s: float | None
    standard_magnitude: float | None
    orbit: dict[str, Any] | None
    attitude: dict[str, Any] | None
    banks: list[dict[str, Any]]
    alerts: list[Alert]
    note: str | None


class Objects(_Answer):
    objects: list[Object]
    next: int | None


class Measurement(_Answer):
    id: str
    sequence: int
    time: str
    norad_id: int | None
    ra_deg: float | None
    dec_deg: float | None
    sigma_arcsec: float | None
    magnitude: float | None
    sigma_magnitude: float | None
    flags: list[str]


class Measurements(_Answer):
    measurements: list[Measurement]
    next: int | None


class Curve(_Answer):
    total: int
    thinned: bool
    time: list[str]
    magnitude: list[float]
    sigma_magnitude: list[float | None]
    upper_limit: list[bool]


class ModeCourse(_Answer):
    name: str
    probability: list[float]
    magnitude: list[float | None] = Field(description="What the mode expected of each point, before seeing it.")


class Residuals(_Answer):
    time: list[str]
    east_arcsec: list[float | None]
    north_arcsec: list[float | None]
    used: list[bool]


class Evidence(_Answer):
    time: list[str]
    modes: list[ModeCourse]
    particles: list[list[float]] = Field(description="Equally likely quaternions, scalar last, from body to GCRS.")
    signature: dict[str, Any] | None = Field(None, description="Its `latest_pass`, `passes` and `geometries`.")
    residuals: Residuals


class ObjectNight(_Answer):
    night: str
    start: str
    end: str
    measurements: int
    mode: str | None


class Nights(_Answer):
    nights: list[ObjectNight]
    next: str | None


class Pass(_Answer):
    start: str
    end: str
    max_elevation_deg: float
    site: str | None
    magnitude: float | None = Field(description="The brightest, by the object's signature.")
    sigma_magnitude: float | None
    law_information_nats: float | None = Field(description="What a light curve would teach of the attitude law.")


class Passes(_Answer):
    passes: list[Pass]
    reason: str | None = Field(description="Why there is none.")


class Polygon(_Answer):
    corners_m: list[list[float]]
    albedo: float
    hinge: list[float] | None


class Outline(_Answer):
    polygons: list[Polygon]


class Track(_Answer):
    task_id: int
    norad_id: int
    azimuth_deg: list[float]
    elevation_deg: list[float]


class Sky(_Answer):
    time: str
    sun: list[float] = Field(description="Azimuth and elevation, in degrees.")
    moon: list[float]
    horizon_deg: list[float] = Field(description="The lowest elevation allowed, at every 5 degrees of azimuth.")
    tracks: list[Track]


class Frame(_Answer):
    frame: str | None


class Added(_Answer):
    added: int
