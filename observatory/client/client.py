"""A synchronous client of a running observatory."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import httpx

from observatory.client.event_stream import Event, parse_events
from skymodel.errors import InputError

# These need the numerical libraries, for which `ravenwatch task` should not have to wait.
if TYPE_CHECKING:
    from estimator.signature.record import Signature
    from skymodel import Measurement, Site
    from skymodel.targets.model import TargetModel

_TOKEN_VARIABLE = "RAVENWATCH_TOKEN"
_TRANSPORT_ERRORS = (httpx.HTTPError, httpx.InvalidURL)


class ApiError(InputError):
    """The observatory refused a request, or could not be reached.

    Attributes:
        status_code: The HTTP status, or None if there was no answer.
        field: The field of the request that was to blame, if any.
    """

    def __init__(self, message: str, status_code: int | None = None, field: str | None = None) -> None:
        super().__init__(message)
        self.status_code = status_code
        self.field = field


class Client:
    """Talks to an observatory, or to a network's API, over HTTP.

    Unless a method says otherwise, it returns the route's JSON document as a dictionary. Every method raises `ApiError`
    if the request is refused or nothing answers. No connection is held between calls, so there is nothing to close.

    Args:
        url: The address that `ravenwatch serve` printed.
        token: An access token, which is needed beyond loopback. By default it is read from `RAVENWATCH_TOKEN`.
        timeout_s: How long to wait for an answer.
    """

    def __init__(self, url: str = "http://127.0.0.1:8000", token: str | None = None, timeout_s: float = 120.0) -> None:
        self.url = url
        self._token = token or os.environ.get(_TOKEN_VARIABLE)
        self._timeout_s = timeout_s

    def status(self) -> dict[str, Any]:
        """Return the state of the night, the devices and safety."""
        return self.request("GET", "status")

    def schedule(self) -> dict[str, Any]:
        """Return tonight's observations as `scheduled`, and the tasks that have no place as `waiting`."""
        return self.request("GET", "schedule")

    def upload_catalog(self, path: Path | str) -> dict[str, Any]:
        """Send element sets, and return how many were `added` and which were `rejected`.

        Args:
            path: A TLE, 3LE or OMM file.
        """
        return self.request("POST", "catalog", content=_file_content(path))

    def upload_model(self, norad_id: int, model: "TargetModel") -> None:
        """Give an object a target model, after which its estimate is made afresh.

        Args:
            norad_id: The object's catalogue number.
            model: A model from `read_model`.
        """
        self.request("PUT", f"objects/{norad_id}/model", body=model.to_document())

    def upload_measurements(
        self,
        measurements: "Path | str | Iterable[Measurement]",
        norad_id: int | None = None,
        site: "Site | None" = None,
    ) -> dict[str, Any]:
        """Send measurements, and return how many were `added` and how many were `repeated`.

        Args:
            measurements: A file in any format that `read_measurements` takes, or the measurements themselves.
            norad_id: The object, for measurements that name none.
            site: The site, for measurements that name none. By default it is the observatory's own.
        """
        if isinstance(measurements, Path | str):
            content = _file_content(measurements)
        else:
            content = json.dumps([{**point.to_json(), "camera": point.camera} for point in measurements]).encode()
        params = {"norad_id": norad_id, "site": site and str(site)}
        return self.request("POST", "measurements", params=params, content=content)

    def submit(self, norad_id: int | str | None = None, **fields: Any) -> dict[str, Any]:
        """Submit a task, and return it with its `id`, its `state`, and its `start` or the `reason` why it waits.

        Args:
            norad_id: The object. It may be left out for a group, a survey, or inline elements of one object.
            **fields: Any other fields of a task, such as `priority` or `duration_s`. Those that are None are left out.
        """
        body = {name: value for name, value in {"norad_id": norad_id, **fields}.items() if value is not None}
        return self.request("POST", "tasks", body=body)

    def task(self, task_id: int) -> dict[str, Any]:
        """Return a task as it now stands.

        Args:
            task_id: The `id` that `submit` returned.
        """
        return self.request("GET", f"tasks/{task_id}")

    def tasks(self, state: str | None = None) -> list[dict[str, Any]]:
        """Return the tasks, oldest first.

        Args:
            state: If given, only the tasks in this state, such as `waiting` or `done`.
        """
        return list(self.request("GET", "tasks", params={"state": state})["tasks"])

    def cancel(self, task_id: int) -> dict[str, Any]:
        """Cancel a task and return it. A running task stops at once, and keeps its measurements.

        Args:
            task_id: The `id` that `submit` returned.
        """
        return self.request("DELETE", f"tasks/{task_id}")

    def estimates(self) -> list[dict[str, Any]]:
        """Return the latest estimate of every object that has been tasked or measured."""
        return list(self.request("GET", "objects")["objects"])

    def estimate(self, norad_id: int) -> dict[str, Any]:
        """Return one object's latest estimate, with its `mode`, `attitude_law`, `period_s` and `orbit`.

        Args:
            norad_id: The object's catalogue number.
        """
        return self.request("GET", f"objects/{norad_id}")

    def measurements(self, norad_id: int, since: str | None = None, until: str | None = None) -> "list[Measurement]":
        """Return an object's stored measurements in time order, however many pages they take.

        Args:
            norad_id: The object's catalogue number.
            since: The earliest time wanted, as UTC in ISO 8601.
            until: The latest time wanted, likewise.
        """
        from skymodel.measurements.table import in_order, parse_json_measurements

        measurements = []
        params = {"since": since, "until": until, "after": 0}
        while params["after"] is not None:
            page = self.request("GET", f"objects/{norad_id}/measurements", params=params)
            measurements += parse_json_measurements(json.dumps(page["measurements"]), self.url)
            params["after"] = page["next"]
        return in_order(measurements)

    def signature(self, norad_id: int) -> "Signature":
        """Return what the observatory has learned of an object's brightness.

        Args:
            norad_id: The object's catalogue number.
        """
        from estimator.signature.file import parse_signature

        return parse_signature(self.request("GET", f"objects/{norad_id}/signature"), self.url)

    @contextmanager
    def events(self, *topics: str, after: int | None = None) -> Iterator[Iterator[Event]]:
        """Listen to the observatory's events, in a `with` block that gives an iterator over them.

        Listening begins as the block is entered, so nothing that is caused inside it can be missed. The iterator ends
        when the observatory stops.

        Args:
            *topics: The kinds of event that are wanted. With none, all but `status` come.
            after: The `id` of the last event already seen, in order to resume. With 0, the whole log is replayed.
        """
        params = _without_nulls({"topics": ",".join(topics) or None, "after": after})
        with self._connection() as http, http.stream("GET", self._address("events"), params=params) as answer:
            if answer.is_error:
                answer.read()
                self._document(answer)
            yield parse_events(answer.iter_lines())

    def request(
        self,
        method: str,
        route: str,
        *,
        params: Mapping[str, Any] | None = None,
        body: Any = None,
        content: bytes | None = None,
    ) -> dict[str, Any]:
        """Call any route that answers with JSON.

        Args:
            method: The HTTP method.
            route: The path after `/api/v1/`, such as `objects/25544/passes`.
            params: The query's parameters. Those that are None are left out.
            body: A document to send as JSON.
            content: Bytes to send as they are, in place of `body`.
        """
        # The key makes it safe to ask again if the first answer is lost.
        headers = {"Idempotency-Key": str(uuid.uuid4())}
        query = _without_nulls(params or {})
        with self._connection() as http:
            request = http.build_request(
                method, self._address(route), params=query or None, json=body, content=content, headers=headers
            )
            try:
                answer = http.send(request)
            except httpx.HTTPError:
                answer = http.send(request)
        return self._document(answer)

    @contextmanager
    def _connection(self) -> Iterator[httpx.Client]:
        headers = {"Authorization": f"Bearer {self._token.strip()}"} if self._token else {}
        try:
            # A proxy named in the environment has no business with a telescope's token.
            with httpx.Client(
                headers=headers, timeout=self._timeout_s, trust_env=False, verify=httpx.create_ssl_context()
            ) as http:
                yield http
        except (*_TRANSPORT_ERRORS, UnicodeError) as error:
            raise self._no_answer(error) from None

    def _address(self, route: str) -> str:
        return f"{self.url.rstrip('/')}/api/v1/{route.lstrip('/')}"

    def _document(self, answer: httpx.Response) -> dict[str, Any]:
        """Return the answer's JSON, or raise the error that it reports."""
        if answer.status_code == httpx.codes.NO_CONTENT:
            return {}
        try:
            document = answer.json()
        except ValueError as error:
            raise self._no_answer(error) from None
        if not isinstance(document, dict):
            raise ApiError(str(document), answer.status_code)
        if answer.is_error:
            raise ApiError(str(document.get("detail", answer.reason_phrase)), answer.status_code, document.get("field"))
        return document

    def _no_answer(self, cause: Exception) -> ApiError:
        return ApiError(f"{self.url}: no observatory answers ({cause}); start `ravenwatch serve`, or give --url")


def _without_nulls(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in params.items() if value is not None}


def _file_content(path: Path | str) -> bytes:
    from skymodel.files.text import read_text

    return read_text(path).encode()
