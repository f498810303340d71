"""CelesTrak and Space-Track: what is asked of each, and which answers mean that it must not be asked again."""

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

# The shortest intervals at which the services allow a query to be repeated.
_CELESTRAK_INTERVAL_S = 7200.0
_SPACE_TRACK_INTERVAL_S = 3600.0
# A whole catalogue is slow to come, and a request that times out has still used up its interval.
_TIMEOUT_S = 120.0
# Enough of an answer to recognise an error message by, and to quote it.
_EXCERPT_BYTES = 200


class ServiceRefused(RavenwatchError):
    """A service answered with an error. Both block clients that ask again after one, so a person must step in."""


@dataclass(frozen=True)
class Query:
    """One request for element sets, and its service's rules.

    Attributes:
        service: "CelesTrak" or "Space-Track".
        name: Its name in the ledger, and that of its file in the download cache.
        min_interval_s: The shortest time after which it may be repeated.
        has_busy_periods: Whether it must keep away from the hour and the half hour.
        prepare: Checks what can be checked without the network, and returns the function that downloads the answer.
            An `InputError` from this first step does not count as a request.
    """

    service: str
    name: str
    min_interval_s: float
    has_busy_periods: bool
    prepare: Callable[[], Callable[[], bytes]]


def queries_of(config: UpdatesConfig) -> list[Query]:
    """The queries that the `[updates]` table asks for, without repeats."""
    selections: list[tuple[str, str | int]] = [("GROUP", group) for group in config.celestrak_groups]
    selections += [("CATNR", norad_id) for norad_id in config.celestrak_objects]
    queries = []
    for key, value in dict.fromkeys(selections):
        name = f"celestrak-{key.lower()}-{value}"
        prepare = partial(_prepare_celestrak, config, key, value)
        queries.append(Query("CelesTrak", name, _CELESTRAK_INTERVAL_S, has_busy_periods=False, prepare=prepare))
    if config.space_track_user:
        prepare = partial(_prepare_space_track, config)
        queries.append(
            Query("Space-Track", "space-track", _SPACE_TRACK_INTERVAL_S, has_busy_periods=True, prepare=prepare)
        )
    return queries


def _prepare_celestrak(config: UpdatesConfig, key: str, value: str | int) -> Callable[[], bytes]:
    def download() -> bytes:
        with _client(str(config.celestrak_url)) as client:
            # TLE cannot hold the newer catalogue numbers, and CSV is the smallest form that can.
            return _send(client, client.build_request("GET", f"NORAD/elements/gp.php?{key}={value}&FORMAT=CSV"))

    return download


def _prepare_space_track(config: UpdatesConfig) -> Callable[[], bytes]:
    """A download logs in, queries and logs out: three requests, far below the 30 a minute and 300 an hour allowed."""
    file = config.space_track_password_file
    password = read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE)
    if not password:
        raise InputError(f"there is no password; set {PASSWORD_VARIABLE}, or updates.space_track_password_file")

    numbers = ",".join(map(str, sorted(set(config.space_track_objects))))
    # With no objects named, it asks for all that have an epoch within the last ten days.
    selection = f"norad_cat_id/{numbers}" if numbers else "epoch/%3Enow-10"
    query = f"basicspacedata/query/class/gp/decay_date/null-val/{selection}/orderby/norad_cat_id/format/csv"

    def download() -> bytes:
        with _client(str(config.space_track_url)) as client:
            form = {"identity": config.space_track_user, "password": password}
            # Whatever a login answers might repeat what it was sent, so it is never quoted.
            login_answer = _send(client, client.build_request("POST", "ajaxauth/login", data=form), may_quote=False)
            if b'"failed"' in login_answer.lower():
                raise ServiceRefused("it refuses the user name or the password")
            answer = _send(client, client.build_request("GET", query), secret=password)
            # Its errors, that of too many queries among them, may come with HTTP 200.
            if b'"error"' in answer[:_EXCERPT_BYTES]:
                raise ServiceRefused(f"it answers {excerpt(answer, password)}")
            with suppress(httpx.HTTPError):
                client.get("ajaxauth/logout")
            # An answer that is not element sets may be quoted in an error.
            return _redacted(answer, password) if b"MEAN_MOTION" not in answer else answer

    return download


def _client(url: str) -> httpx.Client:
    return httpx.Client(base_url=url, timeout=_TIMEOUT_S, headers={"User-Agent": f"Ravenwatch/{version('ravenwatch')}"})


def _send(client: httpx.Client, request: httpx.Request, may_quote: bool = True, secret: str = "") -> bytes:
    """Send a request, and return the answer's body. A redirect is not followed, as CelesTrak counts it as an error.

    Args:
        client: The service's client.
        request: What to send.
        may_quote: Whether an error may quote the start of the answer.
        secret: A password to remove from any such quotation.

    Raises:
        ServiceRefused: The status is not 200, or the answer is too large.
        httpx.HTTPError: The service could not be reached, or a good answer was cut short.
    """
    response = client.send(request, stream=True)
    body = bytearray()
    try:
        for part in response.iter_bytes():
            body += part
            if len(body) > MAX_TEXT_BYTES:
                raise ServiceRefused(f"its answer is larger than {MAX_TEXT_BYTES >> 20} MiB")
    except httpx.HTTPError:
        # An error status is a refusal even if its body was cut short.
        if response.status_code == httpx.codes.OK:
            raise
    finally:
        response.close()
    if response.status_code != httpx.codes.OK:
        quotation = f": {excerpt(bytes(body), secret)}" if body and may_quote else ""
        raise ServiceRefused(f"it answers HTTP {response.status_code}{quotation}")
    return bytes(body)


def excerpt(body: bytes, secret: str = "") -> str:
    """The start of an answer, in quotes and on one line, with `secret` removed."""
    text = _redacted(body, secret)[:_EXCERPT_BYTES].decode(errors="replace")
    return repr(" ".join(text.split()))


def _redacted(body: bytes, secret: str) -> bytes:
    """`body` with `secret` masked, both as it is and as a form encodes it."""
    if not secret:
        return body
    return body.replace(secret.encode(), b"***").replace(quote_plus(secret).encode(), b"***")
