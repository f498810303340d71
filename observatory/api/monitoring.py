"""Health and metrics, which every role serves."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from observatory.api import schemas
from observatory.service.roles import Process
from observatory.store.backends import DiskError
from observatory.store.measurements import last_sequence
from observatory.store.session import Session
from observatory.store.tasks import count_by_state

router = APIRouter(tags=["monitoring"])
_STORE_TIMEOUT_S = 5.0
_Counts = tuple[int, dict[str, int]]


async def _counts(process: Process) -> _Counts | None:
    """Return the last measurement's number and the tasks in each state, or None if the store does not answer."""

    def count(session: Session) -> _Counts:
        return last_sequence(session), count_by_state(session)

    with suppress(DiskError, TimeoutError):
        async with asyncio.timeout(_STORE_TIMEOUT_S):
            return await process.store.browse(count)
    return None


def _checks(process: Process, status: dict[str, Any], counts: _Counts | None) -> dict[str, bool]:
    checks = {"store": counts is not None and process.store.fault is None}
    return checks | ({"broker": status["network"]["fault"] is None} if status["network"] else {})


@router.get("/health", responses={**schemas.ok(schemas.Health), **schemas.ok(schemas.Health, 503)})
async def get_health(request: Request) -> JSONResponse:
    """200 if this process can do its work, and 503 if not. A site can without its broker. It needs no token."""
    process: Process = request.app.state.observatory
    checks = _checks(process, await process.status(), await _counts(process))
    role = process.config.network.role
    is_ok = checks["store"] if role == "site" else all(checks.values())
    return JSONResponse({"ok": is_ok, "role": role, "checks": checks}, 200 if is_ok else 503)


@router.get(
    "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}
)
async def get_metrics(request: Request) -> Response:
    """In Prometheus's text format."""
    process: Process = request.app.state.observatory
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Snapshot(process, await process.status(), await _counts(process)))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)


class _Snapshot(Collector):
    """The metrics of one scrape."""

    def __init__(self, process: Process, status: dict[str, Any], counts: _Counts | None) -> None:
        self._process = process
        self._status = status
        self._counts = counts

    def collect(self) -> Iterator[Metric]:
        status = self._status
        network = self._status["network"] or {}
        yield _gauges(
            "check_ok", "Whether a health check passes.", "check", _checks(self._process, status, self._counts)
        )
        yield _gauges(
            "backlog", "Frames to measure, and objects whose estimate is not final.", "kind", status["backlog"]
        )
        if self._counts:
            yield CounterMetricFamily("ravenwatch_measurements", "The last measurement's number.", self._counts[0])
            yield _gauges("tasks", "Tasks in each state.", "state", self._counts[1])
        if "safety" in status:
            yield GaugeMetricFamily("ravenwatch_safe", "Whether the roof may be open.", status["safety"]["safe"])
            yield GaugeMetricFamily("ravenwatch_alarms", "Alarms that stand.", len(status["alarms"]))
            devices = {
                name: not device["fault"] for name, device in status["devices"].items() if device["driver"] != "none"
            }
            yield _gauges("device_up", "Whether a device answers.", "device", devices)
            with suppress(OSError):
                free_bytes = self._process.store.database.free_bytes()
                yield GaugeMetricFamily("ravenwatch_disk_free_bytes", "On the data folder's disk.", free_bytes)
        for name, text in (("online", "Whether a site is heard."), ("safe", "Whether a site's roof may be open.")):
            if "sites" in network:
                yield _gauges(f"site_{name}", text, "site", {site["name"]: site[name] for site in network["sites"]})
        if "estimators" in network:
            yield GaugeMetricFamily("ravenwatch_estimators", "Workers that are alive.", len(network["estimators"]))


def _gauges(name: str, text: str, label: str, values: dict[str, Any]) -> Metric:
    family = GaugeMetricFamily(f"ravenwatch_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
