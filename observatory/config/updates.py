"""The `[updates]` table of `observatory.toml`. Left as it is, nothing is asked of any service."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, HttpUrl

from observatory.config.network import is_loopback
from skymodel.elements.norad_id import parse_norad_id
from skymodel.files.toml import Schema

PASSWORD_VARIABLE = "RAVENWATCH_SPACE_TRACK_PASSWORD"


def _fit_for_a_password(url: HttpUrl) -> HttpUrl:
    if url.scheme != "https" and not is_loopback(url.host or ""):
        raise ValueError("the password would cross the network in the clear; use https")
    return url


_Group = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,39}$"), AfterValidator(str.lower)]
_NoradId = Annotated[int, BeforeValidator(parse_norad_id)]


class UpdatesConfig(Schema):
    every_h: float = Field(default=12.0, ge=2, le=24 * 30)  # CelesTrak renews its data every two hours
    celestrak_groups: tuple[_Group, ...] = Field(default=(), max_length=10)
    celestrak_objects: tuple[_NoradId, ...] = Field(default=(), max_length=20)
    celestrak_url: HttpUrl = HttpUrl("https://celestrak.org")
    space_track_user: str | None = Field(default=None, min_length=1)
    space_track_password_file: Path | None = None
    space_track_objects: tuple[_NoradId, ...] = Field(default=(), max_length=500)
    space_track_url: Annotated[HttpUrl, AfterValidator(_fit_for_a_password)] = HttpUrl("https://www.space-track.org")

    @property
    def is_wanted(self) -> bool:
        return bool(self.celestrak_groups or self.celestrak_objects or self.space_track_user)
