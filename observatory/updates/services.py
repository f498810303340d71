"""The two services: what is asked of each, and which answers mean that it must not be asked again."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from urllib.parse import quote_plus

import httpx

from observatory.config.updates import PASSWORD_VARIABLE, UpdatesConfig
from skymodel.errors import InputError, RavenwatchError
from skymodel.files.text import MAX_TEXT_BYTES, read_secret

_TIMEOUT_S = 120.0
_QUOTED = 200


class Refused(RavenwatchError):
    """Both services block those who ask again after an error, so a person must look first."""


@dataclass(frozen=True)
class Query:
    """`name` is also its file's. It is asked once in `least_gap_s`, and with `avoids_rush`, not on the half hour."""

    service: str
    name: str
    least_gap_s: float
    avoids_rush: bool
    prepare: Callable[[], Callable[[], bytes]]


def queries_of(config: UpdatesConfig) -> list[Query]:
    asked: list[tuple[str, str | int]] = [
        *(("GROUP", group) for group in config.celestrak_groups),
        *(("CATNR", n) for n in config.celestrak_objects),
    ]
    queries = [
        Query("CelesTrak", f"celestrak-{key.lower()}-{value}", 7200.0, False, partial(_celestrak, config, key, value))
        for key, value in dict.fromkeys(asked)
    ]
    if config.space_track_user:
        queries.append(Query("Space-Track", "space-track", 3600.0, True, partial(_space_track, config)))
    return queries


def _celestrak(config: UpdatesConfig, key: str, value: str | int) -> Callable[[], bytes]:
    def ask() -> bytes:
        with _client(str(config.celestrak_url)) as client:
            # TLE cannot hold the newer catalogue numbers, and CSV is the smallest form that can.
            return _answer(client, client.build_request("GET", f"NORAD/elements/gp.php?{key}={value}&FORMAT=CSV"))

    return ask


def _space_track(config: UpdatesConfig) -> Callable[[], bytes]:
    """Three requests in all, far below its 30 a minute and 300 an hour. A missing password costs no turn."""
    file = config.space_track_password_file
    password = read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE)
    if not password:
        raise InputError(f"there is no password; set {PASSWORD_VARIABLE}, or updates.space_track_password_file")
    numbers = ",".join(map(str, sorted(set(config.space_track_objects))))
    which = f"norad_cat_id/{numbers}" if numbers else "epoch/%3Enow-10"
    query = f"basicspacedata/query/class/gp/decay_date/null-val/{which}/orderby/norad_cat_id/format/csv"

    def ask() -> bytes:
        with _client(str(config.space_track_url)) as client:
            form = {"identity": config.space_track_user, "password": password}
            # Whatever a login answers might repeat what it was sent, so it is never quoted.
            greeting = _answer(client, client.build_request("POST", "ajaxauth/login", data=form), may_quote=False)
            if b'"failed"' in greeting.lower():
                raise Refused("it refuses the user name or the password")
            answer = _answer(client, client.build_request("GET", query), secret=password)
            # Its errors, that of too many queries among them, may come with HTTP 200.
            if b'"error"' in answer[:_QUOTED]:
                raise Refused(f"it answers {excerpt(answer, password)}")
            with suppress(httpx.HTTPError):
                client.get("ajaxauth/logout")
            return _without(answer, password) if b"MEAN_MOTION" not in answer else answer

    return ask


def _client(url: str) -> httpx.Client:
    return httpx.Client(base_url=url, timeout=_TIMEOUT_S, headers={"User-Agent": f"Ravenwatch/{version('ravenwatch')}"})


def _answer(client: httpx.Client, request: httpx.Request, may_quote: bool = True, secret: str = "") -> bytes:
    """A redirect is not followed: CelesTrak counts it as an error like any other."""
    response = client.send(request, stream=True)
    body = bytearray()
    try:
        for part in response.iter_bytes():
            body += part
            if len(body) > MAX_TEXT_BYTES:
                raise Refused(f"its answer is larger than {MAX_TEXT_BYTES >> 20} MiB")
    except httpx.HTTPError:
        if response.status_code == httpx.codes.OK:
            raise
    finally:
        response.close()
    if response.status_code != httpx.codes.OK:
        said = f": {excerpt(bytes(body), secret)}" if body and may_quote else ""
        raise Refused(f"it answers HTTP {response.status_code}{said}")
    return bytes(body)


def excerpt(body: bytes, secret: str = "") -> str:
    return repr(" ".join(_without(body, secret)[:_QUOTED].decode(errors="replace").split()))


def _without(body: bytes, secret: str) -> bytes:
    return body.replace(secret.encode(), b"***").replace(quote_plus(secret).encode(), b"***") if secret else body
