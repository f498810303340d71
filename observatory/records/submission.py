"""A task as a user writes it, for the API or in a file."""

import json
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from observatory.config.file import Time
from observatory.records.task import DEFAULT_PRIORITY, USUAL_DURATIONS_S, Purpose, Request
from skymodel.constants import DAY_S
from skymodel.elements.catalog import Catalog, parse_catalog
from skymodel.elements.element_set import ElementSet
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import FieldError, InputError
from skymodel.files.text import decode_text
from skymodel.files.toml import Schema
from skymodel.targets.model import TargetModel, parse_model
from skymodel.time.utc import format_utc

# Bounds the time that one task can add to every plan.
MAX_GROUP_SIZE = 5000
# The groups that are named by orbit. A mean motion of 11.25 a day is a period of 128 minutes, or about 2,000 km up.
_ORBIT_REGIMES: dict[str, Callable[[ElementSet], bool]] = {
    "leo": lambda elements: elements.mean_motion_rev_day >= 11.25 and elements.eccentricity < 0.25,
    "meo": lambda elements: 1.1 < elements.mean_motion_rev_day < 11.25 and elements.eccentricity < 0.25,
    "geo": lambda elements: 0.9 <= elements.mean_motion_rev_day <= 1.1 and elements.eccentricity < 0.25,
    "heo": lambda elements: elements.eccentricity >= 0.25,
}


def _parse_group(value: object) -> object:
    if isinstance(value, list) and 0 < len(value) <= MAX_GROUP_SIZE:
        return [parse_norad_id(str(number)) for number in value]
    if isinstance(value, str) and 0 < len(value.strip()) <= 100:
        return value.strip()
    raise ValueError(
        f"give 1 to {MAX_GROUP_SIZE} catalogue numbers, a name such as INTELSAT*, or {', '.join(_ORBIT_REGIMES)}"
    )


_NoradId = Annotated[int, BeforeValidator(parse_norad_id, json_schema_input_type=int | str)]
_Group = Annotated[list[int] | str, BeforeValidator(_parse_group, json_schema_input_type=list[int | str] | str)]
_Longitude = Annotated[float, Field(ge=-180, le=360)]


class Submission(Schema):
    """A task to observe one object, a group of objects, or the geostationary belt."""

    norad_id: _NoradId | None = Field(None, description="May be left out if `elements` holds one object.")
    group: _Group | None = Field(
        None, description="Catalogue numbers; a name with * for anything; or leo, meo, geo, heo."
    )
    purpose: Purpose = Field(
        "characterize", description="What is to be learned. A survey is of the geostationary belt."
    )
    longitudes_deg: tuple[_Longitude, _Longitude] | None = Field(None, description="A survey's west and east ends.")
    priority: float = Field(DEFAULT_PRIORITY, ge=0, le=1e6, description="Multiplies what a visit will teach.")
    urgent: bool = Field(False, description="It takes its first opportunity, and interrupts whatever is running.")
    not_before: Time | None = None
    not_after: Time | None = None
    every_h: float | None = Field(None, ge=0.05, le=8784, description="It stands, and each object is revisited.")
    visits: int | None = Field(None, ge=1, le=10**6, description="With `every_h`, how many each object gets.")
    min_elevation_deg: float | None = Field(None, ge=0, lt=90)
    max_phase_angle_deg: float | None = Field(None, gt=0, le=180)
    min_moon_distance_deg: float | None = Field(None, ge=0, lt=180, description="While the Moon is up.")
    exposure_s: float | None = Field(None, ge=0.001, le=600, description="By default, by its rate and brightness.")
    duration_s: float | None = Field(None, ge=1, le=DAY_S / 2, description="By default 180, or as suits the purpose.")
    cadence_s: float | None = Field(None, gt=0, le=3600, description="The shortest time between frames.")
    frame_rate_hz: float | None = Field(None, ge=1, le=200, description="It is filmed, at this many frames a second.")
    model: str | dict[str, Any] | None = Field(None, description="A target model: its TOML text, or the same as JSON.")
    elements: str | list[str] | dict[str, Any] | None = Field(
        None, description="TLE or OMM text, TLE lines, or OMM as JSON."
    )

    def inline_elements(self) -> Catalog:
        """Return the element sets that came with the task. Raises `FieldError` if any cannot be read."""
        given = self.elements
        if given is None:
            return Catalog()
        if isinstance(given, str):
            text = given
        elif isinstance(given, list):
            text = "\n".join(given)
        else:
            text = json.dumps(given, default=str)
        try:
            catalog = parse_catalog(decode_text(text.encode(errors="replace"), "elements"), "elements")
        except InputError as error:
            raise FieldError("elements", str(error)) from None
        if catalog.rejected:
            raise FieldError("elements", f"elements: line {catalog.rejected[0].line}: {catalog.rejected[0].reason}")
        return catalog

    def inline_model(self) -> TargetModel | None:
        """Return the target model that came with the task, if any. Raises `FieldError` if it is not valid."""
        try:
            return None if self.model is None else parse_model(self.model, "model")
        except InputError as error:
            raise FieldError("model", str(error)) from None

    def request(self, inline: Catalog, stored: Callable[[], Catalog], now_tai_s: float) -> Request:
        """Check the fields against each other, and return what they ask for.

        Args:
            inline: From `inline_elements`.
            stored: Reads the stored catalogue. It is called only for a group that is given by name or by orbit.
            now_tai_s: The time of submission. Such a group is whatever matches at this time.

        Raises:
            FieldError: If fields contradict each other, or a group matches no objects or too many.
        """
        norad_id, group = self._objects(inline, stored, now_tai_s)
        if self.not_after is not None and self.not_after <= max(self.not_before or 0.0, now_tai_s):
            raise FieldError(
                "not_after", f"not_after must be later than not_before and than now, {format_utc(now_tai_s, 0)}"
            )
        if self.visits and not self.every_h:
            raise FieldError("visits", "visits needs every_h, the hours between them")
        if self.frame_rate_hz and (self.cadence_s or (self.exposure_s or 0) * self.frame_rate_hz > 1.001):
            remedy = (
                "leave cadence_s out" if self.cadence_s else f"exposure_s can be {1 / self.frame_rate_hz:.3g} at most"
            )
            raise FieldError("frame_rate_hz", f"frame_rate_hz sets the time between frames; {remedy}")
        unchanged = self.model_dump(
            exclude={"norad_id", "group", "not_before", "not_after", "duration_s", "model", "elements"}
        )
        return Request(
            norad_id,
            not_before_tai_s=self.not_before,
            not_after_tai_s=self.not_after,
            duration_s=self.duration_s or USUAL_DURATIONS_S[self.purpose],
            group=group,
            **unchanged,
        )

    def _objects(
        self, inline: Catalog, stored: Callable[[], Catalog], now_tai_s: float
    ) -> tuple[int | None, tuple[int, ...]]:
        """Return the request's `norad_id` and `group`, of which at most one is set."""
        if self.purpose == "survey":
            for name in ("norad_id", "group", "model", "elements", "frame_rate_hz"):
                if getattr(self, name) is not None:
                    raise FieldError(name, f"a survey is of the belt, not of an object; leave {name} out")
            return None, ()
        if self.longitudes_deg:
            raise FieldError("longitudes_deg", 'longitudes_deg is for a task whose purpose is "survey"')
        if self.group is None:
            if self.norad_id is None and len(inline) != 1:
                raise FieldError("norad_id", "give norad_id, a group, or the elements of exactly one object")
            norad_id = inline.norad_ids[0] if self.norad_id is None else self.norad_id
            if len(inline) and norad_id not in inline:
                raise FieldError("elements", f"the elements are for object {inline.norad_ids[0]}, not {norad_id}")
            return norad_id, ()
        if self.norad_id is not None:
            raise FieldError("group", "give norad_id or group, not both")
        if isinstance(self.group, list):
            return None, tuple(dict.fromkeys(self.group))
        return None, self._matching(self.group, [stored(), inline], now_tai_s)

    @staticmethod
    def _matching(group: str, catalogs: list[Catalog], now_tai_s: float) -> tuple[int, ...]:
        """Return the catalogue numbers of the objects in an orbit regime, or whose names match a pattern."""
        pattern = group.upper().replace("[", "[[]")  # a bracket in a name is no character class

        def has_name(elements: ElementSet) -> bool:
            return fnmatchcase((elements.name or "").upper(), pattern)

        matches = _ORBIT_REGIMES.get(group.lower(), has_name)
        found: set[int] = set()
        for catalog in catalogs:
            found.update(elements.norad_id for elements in catalog.all_nearest(now_tai_s) if matches(elements))
        if not 0 < len(found) <= MAX_GROUP_SIZE:
            raise FieldError(
                "group", f"{group!r} matches {len(found)} catalogued objects; a group holds 1 to {MAX_GROUP_SIZE}"
            )
        return tuple(sorted(found))
