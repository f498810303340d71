"""The `[network]` table of `observatory.toml`. Left as it is, one process does everything and needs no broker."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AnyUrl, Field, UrlConstraints, model_validator

from skymodel.files.toml import Schema

Role = Literal["all", "site", "api", "estimator"]
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,47}$"
PASSWORD_VARIABLE = "RAVENWATCH_BROKER_PASSWORD"


class NetworkConfig(Schema):
    role: Role = "all"
    name: str | None = Field(default=None, pattern=NAME_PATTERN)
    broker: Annotated[AnyUrl, UrlConstraints(allowed_schemes=["mqtt", "mqtts"], host_required=True)] | None = None
    username: str | None = Field(default=None, min_length=1)
    password_file: Path | None = None
    ca_file: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    allow_plain: bool = False
    most_views: int = Field(default=3, ge=1, le=10)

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
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
