"""The `[updates]` table of `observatory.toml`. Left as it is, nothing is asked of any service."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, HttpUrl

from observatory.config.network import is_loopback
from skymodel.elements.norad_id import parse_norad_id
from skymodel.files.toml import Schema

PASSWORD_VARIABLE = "RAVENWATCH_SPACE_TRACK_PASSWORD"


def _require_encryption(url: HttpUrl) -> HttpUrl:
    if url.scheme != "https" and not is_loopback(url.host or ""):
        raise ValueError("the password would cross the network in the clear; use https")
    return url


_Group = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,39}$"), AfterValidator(str.lower)]
_NoradId = Annotated[int, BeforeValidator(parse_norad_id)]


class UpdatesConfig(Schema):
    """The `[updates]` table: which element sets to fetch, and how often.

    Attributes:
        every_h: The age at which they are fetched again. CelesTrak renews its data only every two hours.
        celestrak_groups: CelesTrak's groups, such as "geo". Each costs a request, so their number is limited.
        celestrak_objects: Catalogue numbers to ask CelesTrak for, at one request each.
        celestrak_url: Where CelesTrak is.
        space_track_user: The Space-Track account. Without one, Space-Track is not asked.
        space_track_password_file: A file that holds its password, in place of the environment variable.
        space_track_objects: Catalogue numbers to ask Space-Track for. With none, the whole catalogue is fetched.
        space_track_url: Where Space-Track is. Beyond this computer, it must be HTTPS.
    """

    every_h: float = Field(default=12.0, ge=2, le=24 * 30)
    celestrak_groups: tuple[_Group, ...] = Field(default=(), max_length=10)
    celestrak_objects: tuple[_NoradId, ...] = Field(default=(), max_length=20)
    celestrak_url: HttpUrl = HttpUrl("https://celestrak.org")
    space_track_user: str | None = Field(default=None, min_length=1)
    space_track_password_file: Path | None = None
    space_track_objects: tuple[_NoradId, ...] = Field(default=(), max_length=500)
    space_track_url: Annotated[HttpUrl, AfterValidator(_require_encryption)] = HttpUrl("https://www.space-track.org")

    @property
    def is_wanted(self) -> bool:
        """Whether anything is to be fetched."""
        return bool(self.celestrak_groups or self.celestrak_objects or self.space_track_user)
