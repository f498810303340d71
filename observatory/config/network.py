"""The `[network]` table of `observatory.toml`. Left as it is, one process does everything and needs no broker."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AliasChoices, AnyUrl, Field, UrlConstraints, model_validator

from skymodel.files.toml import Schema

Role = Literal["all", "site", "api", "estimator"]
# A site's name becomes a level of its MQTT topics, so it may hold no slash or wildcard.
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,47}$"
PASSWORD_VARIABLE = "RAVENWATCH_BROKER_PASSWORD"


class NetworkConfig(Schema):
    """The `[network]` table: this process's role, and how it reaches the MQTT broker.

    Attributes:
        role: "all" for an observatory on its own, or else its part in a network.
        name: A site's name.
        broker: The broker's URL, without credentials.
        username: The name to log in with. By default it is a site's name, or else the role.
        password_file: A file that holds the password, in place of the environment variable.
        ca_file: The authority that signed the broker's certificate, if that is not a public one.
        certificate: A client certificate, if the broker asks for one.
        key: Its private key.
        allow_plain: Whether to allow an unencrypted link beyond this computer, as inside a VPN.
        max_views: For the API, how many sites may observe one object at once. It may also be written `most_views`.
    """

    role: Role = "all"
    name: str | None = Field(default=None, pattern=NAME_PATTERN)
    broker: Annotated[AnyUrl, UrlConstraints(allowed_schemes=["mqtt", "mqtts"], host_required=True)] | None = None
    username: str | None = Field(default=None, min_length=1)
    password_file: Path | None = None
    ca_file: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    allow_plain: bool = False
    max_views: int = Field(default=3, ge=1, le=10, validation_alias=AliasChoices("max_views", "most_views"))

    @property
    def most_views(self) -> int:
        """An alias of `max_views`."""
        return self.max_views

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.broker is None:
            if self.role != "all":
                raise ValueError(f'the role {self.role} needs a broker, as in broker = "mqtts://HOST"')
            return self
        if self.role == "all":
            raise ValueError('with a broker, say what this process is: role = "site", "api" or "estimator"')
        if self.role == "site" and self.name is None:
            raise ValueError("a site needs a name, of letters, digits and . - _")
        if self.broker.username or self.broker.password:
            raise ValueError("the broker's address is shown in logs; give username and password_file apart")
        if self.broker.scheme == "mqtt" and not (self.allow_plain or is_loopback(self.broker.host or "")):
            raise ValueError("passwords and orders would cross the network in the clear; use mqtts, or set allow_plain")
        return self


def is_loopback(host: str) -> bool:
    """Whether a URL's host is "localhost" or a loopback address. No name is resolved."""
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
