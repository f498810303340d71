"""The `plan` command."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from observatory.cli.elements import load_catalog
from observatory.cli.options import CATALOG, OBJECT, SITE, Json, Plot, check_writable, parsed, within
from observatory.cli.output import note, print_json, print_table
from skymodel.errors import InputError

if TYPE_CHECKING:
    from observatory.config.file import Config
    from observatory.planning.preview import Preview

_FORECAST = {
    "tracking": "",
    "elevation_deg": ".0f",
    "exposure_s": ".3g",
    "cadence_s": ".3g",
    "magnitude": ".1f",
    "snr": ".0f",
    "detection_probability": ".2f",
}


def plan(
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="By default ./observatory.toml.")] = None,
    site: Annotated[str | None, SITE] = None,
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    tasks: Annotated[Path | None, typer.Option(metavar="FILE", help="More tasks, in TOML or JSON.")] = None,
    object_ids: Annotated[list[str] | None, OBJECT] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="UTC, in ISO 8601. By default, now.")] = None,
    hours: Annotated[float | None, typer.Option(help="By default, until dawn.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Show tonight's schedule, and why each other task is left out. Nothing is stored, and nothing moves."""
    from observatory.config.file import CONFIG_NAME, Config, SiteConfig, read_config
    from observatory.planning.preview import preview_night, read_submissions
    from observatory.records.submission import MAX_GROUP_SIZE, Submission
    from observatory.updates.fetching import kept_files
    from skymodel import Site, parse_utc
    from skymodel.elements.norad_id import parse_norad_id

    check_writable("--plot", plot)
    place = None if site is None else SiteConfig(**asdict(parsed("--site", Site.parse, site)))
    if place and not config:
        settings = Config(site=place)
        data_dir = None
        files = []
    else:
        settings = read_config(config or Path(CONFIG_NAME))
        settings = settings.model_copy(update={"site": place or settings.site})
        data_dir = settings.service.data_dir
        files = [*settings.service.catalogs, *kept_files(settings.updates, data_dir)]
    catalog = load_catalog([*files, *(catalogs or [])])
    submissions = read_submissions(tasks) if tasks else {}
    for text in object_ids or []:
        submissions[f"--object {text}"] = Submission.model_validate(
            {"norad_id": parsed("--object", parse_norad_id, text)}
        )
    if data_dir is None and not submissions:
        if not 0 < len(catalog) <= MAX_GROUP_SIZE:
            raise InputError(
                f"say what to observe with --tasks or --object, or give a --catalog of up to {MAX_GROUP_SIZE} objects"
            )
        submissions["--catalog"] = Submission.model_validate({"group": catalog.norad_ids})
    start_tai_s = _now_tai_s(settings) if start is None else parsed("--start", parse_utc, start)
    hours = None if hours is None else within("--hours", hours, 0.01, 168)
    preview = preview_night(settings, data_dir, catalog, submissions, start_tai_s, hours)
    if not preview.knows_camera:
        note("The camera has never been connected, so exposures are those of the simulated one.")
    if stale := {slot.elements.norad_id for slot in preview.plan.slots if slot.warning}:
        note(f"The elements of {len(stale)} of these objects are stale, so their times may be well off.")
    if plot:
        from observatory.plots.plans import plot_plan

        plot_plan(preview, plot)
    if as_json:
        print_json(_document(preview))
    else:
        _print(_document(preview), bool(preview.tasks))


def _now_tai_s(settings: "Config") -> float:
    """Return the present time. A simulated clock is where its observatory left it."""
    from drivers.clock.system import SystemClock
    from observatory.store.backends import DATABASE_NAME
    from observatory.store.reading import snapshot

    now_tai_s = settings.simulation.start or SystemClock().now_tai_s()
    data_dir = settings.service.data_dir
    if (settings.simulation.start or settings.simulation.speed != 1) and (data_dir / DATABASE_NAME).exists():
        with snapshot(data_dir, now_tai_s) as session:
            return max(now_tai_s, last.tai_s if (last := session.last_event()) else 0.0)
    return now_tai_s


def _document(preview: "Preview") -> dict[str, Any]:
    from skymodel import format_utc

    found = preview.plan
    nights = preview.nights
    waiting = [
        {
            "id": entry.task.id,
            "norad_id": entry.member if entry.member >= 0 else None,
            "name": entry.name,
            "next_chance": entry.next_opportunity_tai_s and format_utc(entry.next_opportunity_tai_s),
            "reason": entry.reason,
        }
        for entry in found.left_out
    ]
    ended = found.waiting | found.expired | dict.fromkeys(found.finished, "it has had all its visits")
    listed = {entry.task.id for entry in found.left_out}
    waiting += [
        {
            "id": task.id,
            "norad_id": task.request.norad_id,
            "name": task.name,
            "next_chance": None,
            "reason": ended[task.id],
        }
        for task in preview.tasks
        if task.id in ended and task.id not in listed
    ]
    for row in waiting:
        row["next_opportunity"] = row["next_chance"]
    return {
        "start": format_utc(preview.horizon.start_tai_s),
        "end": format_utc(preview.horizon.end_tai_s),
        "dusk": format_utc(nights[0].start_tai_s) if nights else None,
        "dawn": format_utc(nights[-1].end_tai_s) if nights else None,
        "dark_h": sum(night.duration_s for night in nights) / 3600,
        "observing_h": sum(slot.span.duration_s for slot in found.slots) / 3600,
        "scheduled": [{**slot.visit.to_json(), "submitted": None} for slot in found.slots],
        "waiting": sorted(waiting, key=lambda row: (row["id"], row["next_chance"] or "~")),
    }


def _print(document: dict[str, Any], has_tasks: bool) -> None:
    rows = [
        {**row, **row["forecast"], "start": row["start"][:19] + "Z", "end": row["end"][11:19]}
        for row in document["scheduled"]
    ]
    none = "Nothing can be observed." if has_tasks else "There are no tasks; submit some, or try --object or --tasks."
    print_table(rows, {"start": "", "end": "", "id": "d", "norad_id": "d", "name": "", **_FORECAST}, none)
    if rows:
        print(
            f"{len(rows)} observations take {document['observing_h']:.1f} of the {document['dark_h']:.1f} dark hours."
        )
    waiting = [
        {**row, "next_opportunity": row["next_opportunity"] and row["next_opportunity"][:19] + "Z"}
        for row in document["waiting"]
    ]
    if waiting:
        print("\nLeft out")
        print_table(waiting, {"id": "d", "norad_id": "d", "name": "", "next_opportunity": "", "reason": ""}, "")
