"""The commands that set up and run an observatory: `init`, `doctor`, `serve` and `demo`.

Each imports what it needs only when it runs. That keeps `--help` quick, and lets `doctor` report a broken installation.
"""

import math
from dataclasses import asdict
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any

import typer

from observatory.cli.elements import load_catalog
from observatory.cli.options import CATALOG, DEFAULT_CONFIG, SITE, ConfigFile, Json, Port, parsed, within
from observatory.cli.output import note, print_json, print_table
from observatory.doctor.finding import Finding
from skymodel.errors import InputError


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")] = Path(),
    as_json: Json = False,
    indi: Annotated[
        list[str] | None, typer.Option(metavar="HOST[:PORT]", help="Fill in the devices of this INDI server.")
    ] = None,
    alpaca: Annotated[
        list[str] | None, typer.Option(metavar="HOST[:PORT]", help="Fill in the devices of this Alpaca server.")
    ] = None,
) -> None:
    """Write a commented observatory.toml that works as it is, on simulated devices or on those of a server."""
    from observatory.config.file import write_example_config

    rows = []
    if indi or alpaca:
        from observatory.config.discovery import chosen_devices, find_devices, with_devices

        found = find_devices(indi or [], alpaca or [])
        path = write_example_config(folder, lambda example: with_devices(example, found))
        rows = [asdict(device) | {"kind": kind} for kind, device in chosen_devices(found).items()]
    else:
        path = write_example_config(folder)

    if as_json:
        print_json({"config": str(path), "devices": rows})
        return
    if rows:
        print_table(rows, {"kind": "", "driver": "", "address": "", "name": ""}, "")
    print(f"Wrote {path}. Set your site in it, then run `ravenwatch doctor` and `ravenwatch serve` in that folder.")


def doctor(
    config: ConfigFile = DEFAULT_CONFIG,
    move: Annotated[
        bool, typer.Option("--move", help="If it is safe, also open, slew, solve a frame, track, park and close.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Try the devices, clock, disk and catalogues, and say how to fix each fault. It exits 1 if there is one."""
    from observatory.doctor.installation import check_imports

    findings = check_imports()
    if _has_fault(findings):
        # Importing the other checks would now fail, or run someone else's code.
        note("The installation is at fault, so nothing else was checked.")
    else:
        from observatory.config.file import read_config
        from observatory.doctor.examination import examine

        findings += examine(read_config(config), move)

    is_ok = not _has_fault(findings)
    if as_json:
        print_json({"ok": is_ok, "checks": [asdict(finding) for finding in findings]})
    else:
        _print_findings(findings)
    raise typer.Exit(0 if is_ok else 1)


def serve(
    config: ConfigFile = DEFAULT_CONFIG,
    port: Port = None,
    host: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Beyond loopback, this needs a token.")] = None,
    role: Annotated[
        str | None, typer.Option(metavar="site|api|estimator", help="Its part in a network, in place of the file's.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the observatory, with its dashboard and API, until interrupted. It parks and closes as it stops."""
    from observatory.config.file import read_config
    from observatory.startup.launch import run_hub, run_observatory, run_worker

    settings = read_config(config, role=role)
    if host:
        service = settings.service.model_copy(update={"host": parsed("--host", _parse_host, host)})
        settings = settings.model_copy(update={"service": service})

    if settings.network.role == "estimator":
        run_worker(settings, port, _print_url_json if as_json else _show_worker_address)
        return
    port = settings.service.port if port is None else port
    on_listening = _print_url_json if as_json else _show_address
    run = run_hub if settings.network.role == "api" else run_observatory
    run(settings, lambda: load_catalog(settings.service.catalogs).element_sets, port, on_listening)


def demo(
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    site: Annotated[str | None, SITE] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="UTC, in ISO 8601. By default, a dusk.")] = None,
    hours: Annotated[float | None, typer.Option(help="By default, until dawn.")] = None,
    speed: Annotated[
        str | None, typer.Option(metavar="X|max", help="Times real time. By default it hurries the waits.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Sets the true orbits, attitudes and noise.")] = 0,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the frames and the database in this new folder.")
    ] = None,
    sites: Annotated[
        int, typer.Option(min=1, max=5, help="More than one make a network, and watch a tumbling plate.")
    ] = 1,
    port: Port = None,
    headless: Annotated[bool, typer.Option("--headless", help="Serve nothing, and exit at the end.")] = False,
    as_json: Json = False,
) -> None:
    """Run a simulated night, with the dashboard."""
    from observatory.simulation.demo import DEFAULT_SITE, prepare_night
    from observatory.simulation.network import prepare_network
    from observatory.startup.launch import run_demo
    from skymodel import Site, parse_utc

    # With no speed, the night sets its own pace for whoever is watching.
    clock_speed = None
    if speed:
        clock_speed = parsed("--speed", _parse_speed, speed)
    elif headless:
        clock_speed = math.inf

    prepare = partial(prepare_network, sites) if sites > 1 else prepare_night
    night = prepare(
        DEFAULT_SITE if site is None else parsed("--site", Site.parse, site),
        load_catalog(catalogs) if catalogs else None,
        None if start is None else parsed("--start", parse_utc, start),
        None if hours is None else within("--hours", hours, 0.01, 240),
        seed,
    )
    run_demo(night, data, clock_speed, headless, port, _show_address, print_json if as_json else _print_score)


def _has_fault(findings: list[Finding]) -> bool:
    return any(finding.result == "fault" for finding in findings)


def _print_findings(findings: list[Finding]) -> None:
    """Print a table with a row for each finding, and its remedy on a row beneath."""
    rows = []
    for finding in findings:
        if finding.detail:
            rows.append({"result": finding.result, "check": finding.check, "detail": finding.detail})
        if finding.fix:
            rows.append({"result": "", "check": "", "detail": f"-> {finding.fix}"})
    print_table(rows, {"result": "", "check": "", "detail": ""}, "")


def _parse_host(text: str) -> object:
    try:
        return ip_address("127.0.0.1" if text == "localhost" else text)
    except ValueError:
        raise InputError(f"{text!r} is no IP address; give one of this computer's, or 0.0.0.0 for all") from None


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"{text!r} is not a speed; give a positive number or `max`")
    return speed


def _show_address(url: str) -> None:
    note(f"Dashboard: {url}  (Ctrl-C stops)")


def _show_worker_address(url: str | None) -> None:
    health = f"; health at {url}health" if url else ""
    note(f"Estimating{health}  (Ctrl-C stops)")


def _print_url_json(url: str | None) -> None:
    print_json({"url": url})


def _print_score(score: dict[str, Any]) -> None:
    """Print what a simulated night concluded, beside the truth."""
    object_formats = {
        "norad_id": "d",
        "name": "",
        "measurements": "d",
        "mode": "",
        "true_mode": "",
        "period_s": ".2f",
        "true_period_s": ".2f",
        "attitude_law": "",
        "true_attitude_law": "",
    }
    print_table(score["objects"], object_formats, "")
    for entry in score["objects"]:
        for alert in entry["alerts"]:
            to_the_second = alert["time"][:19]
            print(f"{to_the_second}Z  {entry['norad_id']} {alert['text']}")

    if "sites" in score:
        print()
        print_table(score["sites"], {"name": "", "site": "", "tasks_done": "d", "frames": "d", "measurements": "d"}, "")
        print("\nThe plate's attitude, from all the sites and from each alone:")
        plate_formats = {"sites": "", "measurements": "d", "converged": "", "sigma_deg": ".1f", "error_deg": ".1f"}
        print_table(score["plate"], plate_formats, "")

    totals = "Tasks done: {tasks_done}, failed: {tasks_failed}. Frames: {frames}. Measurements: {measurements}."
    print(totals.format(**score), flush=True)


COMMANDS = (demo, init, doctor, serve)
