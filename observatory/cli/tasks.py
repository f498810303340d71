"""The `task` commands, which talk to a running observatory's API."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from observatory.cli.options import Json
from observatory.cli.output import print_json, print_table

if TYPE_CHECKING:
    from observatory.client.client import Client

task = typer.Typer(help="Submit, list and cancel the tasks of a running observatory.", no_args_is_help=True)
_Url = Annotated[
    str | None, typer.Option(envvar="RAVENWATCH_URL", help="By default, as ./observatory.toml says, or port 8000 here.")
]
_Token = Annotated[str | None, typer.Option(envvar="RAVENWATCH_TOKEN", help="Safer in the environment.")]
_Time = Annotated[str | None, typer.Option(metavar="TIME")]
_COLUMNS = {
    "id": "d",
    "norad_id": "d",
    "name": "",
    "priority": "g",
    "state": "",
    "start": "",
    "sites": "",
    "reason": "",
}


def _client(url: str | None, token: str | None) -> "Client":
    """Return a client of the observatory at `url`, or else of the one that this folder configures."""
    from observatory.client.client import Client

    if url is None:
        from observatory.config.file import CONFIG_NAME, ServiceConfig, read_config

        config_path = Path(CONFIG_NAME)
        service = read_config(config_path).service if config_path.exists() else ServiceConfig()
        url = service.url(service.port)
    return Client(url, token)


def _show(tasks: list[dict[str, Any]], document: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(document)
    else:
        rows = [{**task, "sites": ",".join(task.get("sites", ())) or None} for task in tasks]
        columns = {name: form for name, form in _COLUMNS.items() if name != "sites" or any(row[name] for row in rows)}
        print_table(rows, columns, "There are no tasks; `ravenwatch task add 25544` submits one.")


@task.command("add")
def add(
    object_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="Not needed with one object's elements.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(help="Numbers with commas, a name such as 'INTELSAT*', or leo, meo, geo or heo.")
    ] = None,
    purpose: Annotated[str | None, typer.Option(help="characterize, orbit, light-curve or survey.")] = None,
    longitudes_deg: Annotated[tuple[float, float] | None, typer.Option(help="A survey's west and east ends.")] = None,
    priority: float | None = None,
    urgent: Annotated[bool | None, typer.Option("--urgent", help="Interrupt whatever is running.")] = None,
    not_before: _Time = None,
    not_after: _Time = None,
    every_h: Annotated[float | None, typer.Option(help="Revisit at this interval.")] = None,
    visits: Annotated[int | None, typer.Option(help="With --every-h, how many in all.")] = None,
    min_elevation_deg: float | None = None,
    max_phase_angle_deg: float | None = None,
    min_moon_distance_deg: float | None = None,
    duration_s: float | None = None,
    exposure_s: float | None = None,
    cadence_s: float | None = None,
    frame_rate_hz: Annotated[float | None, typer.Option(help="Take video at this rate.")] = None,
    elements: Annotated[Path | None, typer.Option(metavar="FILE", help="Element sets to send with it.")] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="A target model to send with it.")] = None,
    url: _Url = None,
    token: _Token = None,
    as_json: Json = False,
) -> None:
    """Submit a task, and say when it will run or why it waits."""
    from skymodel import read_model
    from skymodel.files.text import read_text

    fields = {
        "group": group and (group.split(",") if "," in group or group.isdigit() else group),
        "purpose": purpose,
        "longitudes_deg": longitudes_deg,
        "priority": priority,
        "urgent": urgent,
        "not_before": not_before,
        "not_after": not_after,
        "every_h": every_h,
        "visits": visits,
        "min_elevation_deg": min_elevation_deg,
        "max_phase_angle_deg": max_phase_angle_deg,
        "min_moon_distance_deg": min_moon_distance_deg,
        "duration_s": duration_s,
        "exposure_s": exposure_s,
        "cadence_s": cadence_s,
        "frame_rate_hz": frame_rate_hz,
        "elements": elements and read_text(elements),
        "model": model and read_model(model).to_document(),
    }
    added = _client(url, token).submit(object_id, **fields)
    _show([added], added, as_json)


@task.command("list")
def list_tasks(
    state: Annotated[str | None, typer.Option(help="Only those waiting, scheduled, running, done and so on.")] = None,
    url: _Url = None,
    token: _Token = None,
    as_json: Json = False,
) -> None:
    """Oldest first."""
    listed = _client(url, token).request("GET", "tasks", params={"state": state or None})
    _show(listed["tasks"], listed, as_json)


@task.command("cancel")
def cancel(
    task_id: Annotated[int, typer.Argument(metavar="TASK")],
    url: _Url = None,
    token: _Token = None,
    as_json: Json = False,
) -> None:
    """A running task stops at once, and keeps its measurements."""
    cancelled = _client(url, token).cancel(task_id)
    _show([cancelled], cancelled, as_json)
