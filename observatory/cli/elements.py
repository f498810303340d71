"""The `catalog`, `ephemeris` and `passes` commands."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from observatory.cli.options import CATALOG, OBJECT, SIGNATURE, SITE, Json, Plot, check_writable, parsed, within
from observatory.cli.output import note, print_json, print_table

if TYPE_CHECKING:
    from estimator.signature.forecasting import Forecaster
    from skymodel.elements.catalog import Catalog

_REJECTIONS_SHOWN = 10
_BRIGHTNESS = {"magnitude": ".2f", "sigma_magnitude": ".2f"}


def load_catalog(paths: Sequence[Path]) -> "Catalog":
    """Read the element files at `paths`, and note on standard error any sets that are left out."""
    from skymodel.elements.catalog import read_catalog

    loaded = read_catalog(*paths)
    for rejection in loaded.rejected[:_REJECTIONS_SHOWN]:
        note(f"{rejection.source}: line {rejection.line}: left out: {rejection.reason}")
    if len(loaded.rejected) > _REJECTIONS_SHOWN:
        note(f"{len(loaded.rejected)} sets are left out in all; `ravenwatch catalog --json` lists them")
    return loaded


def _forecaster(signature: Path | None) -> "Forecaster | None":
    if signature is None:
        return None
    from estimator.signature.file import read_signature

    return read_signature(signature).forecaster()


def _brightness_json(forecast: tuple[float, float] | None) -> dict[str, float | None]:
    return dict(zip(_BRIGHTNESS, forecast or (None, None), strict=True))


def catalog(files: Annotated[list[Path], typer.Argument(help="TLE, 3LE or OMM files.")], as_json: Json = False) -> None:
    """List the objects in element files, each with its newest epoch, and any sets that cannot be used."""
    from drivers.clock.system import SystemClock

    loaded = load_catalog(files)
    now_tai_s = SystemClock().now_tai_s()
    objects = []
    for norad_id in loaded.norad_ids:
        history = loaded.history(norad_id)
        newest = loaded.nearest(norad_id, history[-1].epoch_tai_s)
        objects.append(
            {"norad_id": norad_id, "name": newest.name, **newest.age_json(now_tai_s), "element_sets": len(history)}
        )
    if as_json:
        rejected = [{"file": entry.source, "line": entry.line, "reason": entry.reason} for entry in loaded.rejected]
        print_json({"objects": objects, "rejected": rejected})
    else:
        print_table(
            objects, {"norad_id": "d", "name": "", "epoch": "", "age_days": ".1f", "stale": "", "element_sets": "d"}, ""
        )
        note(f"Objects: {len(objects)}. Sets rejected: {len(loaded.rejected)}.")


def ephemeris(
    catalogs: Annotated[list[Path], CATALOG],
    object_id: Annotated[str, OBJECT],
    site: Annotated[str, SITE],
    at: Annotated[list[str], typer.Option(metavar="TIME", help="UTC, in ISO 8601. Repeat it for each time.")],
    as_json: Json = False,
    signature: Annotated[Path | None, SIGNATURE] = None,
) -> None:
    """Say where an object is: geometric, in GCRS, without refraction. With a signature, say how bright too."""
    from skymodel import Site, format_utc, parse_utc, view_from
    from skymodel.elements.norad_id import parse_norad_id

    norad_id = parsed("--object", parse_norad_id, object_id)
    place = parsed("--site", Site.parse, site)
    times_tai_s = [parsed("--at", parse_utc, text) for text in at]
    loaded = load_catalog(catalogs)
    positions = []
    stale_ages_days = []
    forecaster = _forecaster(signature)
    for tai_s in times_tai_s:
        elements = loaded.nearest(norad_id, tai_s)
        view = view_from(place, elements, tai_s)
        angles_deg = map(float, (*view.geometric_ra_dec_deg, *view.azimuth_elevation_deg))
        positions.append(
            {
                "time": format_utc(tai_s, 6),
                **dict(zip(("ra_deg", "dec_deg", "azimuth_deg", "elevation_deg"), angles_deg, strict=True)),
                "range_km": float(view.range_km),
                "sunlit": bool(view.sunlit_fraction > 0.5),
                **elements.age_json(tai_s),
            }
        )
        if forecaster:
            positions[-1] |= _brightness_json(forecaster.at(place, elements, tai_s))
        if elements.is_stale(tai_s):
            stale_ages_days.append(abs(elements.age_days(tai_s)))
    if stale_ages_days:
        note(f"The elements are stale: {max(stale_ages_days):.0f} days from the time asked for. Fetch newer ones.")
    if as_json:
        print_json({"norad_id": norad_id, "name": elements.name, "positions": positions})
    else:
        angles = {"ra_deg": ".5f", "dec_deg": ".5f", "azimuth_deg": ".3f", "elevation_deg": ".3f"}
        print_table(
            positions,
            {"time": "", **angles, "range_km": ".3f", "sunlit": "", **(_BRIGHTNESS if forecaster else {})},
            "",
        )


def passes(
    catalogs: Annotated[list[Path], CATALOG],
    site: Annotated[str, SITE],
    start: Annotated[str | None, typer.Option(metavar="TIME", help="UTC, in ISO 8601. By default, now.")] = None,
    hours: float = 24.0,
    min_elevation: Annotated[float, typer.Option(metavar="DEG")] = 10.0,
    max_sun_elevation: Annotated[float, typer.Option(metavar="DEG", help="The sky is dark below this.")] = -6.0,
    geometric: Annotated[bool, typer.Option("--geometric", help="Ignore daylight and the Earth's shadow.")] = False,
    object_ids: Annotated[list[str] | None, OBJECT] = None,
    plot: Plot = None,
    as_json: Json = False,
    signature: Annotated[Path | None, SIGNATURE] = None,
) -> None:
    """List the windows in which objects are high enough, sunlit, and in a dark sky.

    With a signature, each has its brightest magnitude; every object listed is taken to be of that design.
    """
    from drivers.clock.system import SystemClock
    from skymodel import Site, parse_utc
    from skymodel.elements.norad_id import parse_norad_id
    from skymodel.time.interval import Interval
    from skymodel.time.utc import format_utc_all
    from skymodel.visibility.passes import find_passes

    check_writable("--plot", plot)
    start_tai_s = SystemClock().now_tai_s() if start is None else parsed("--start", parse_utc, start)
    span = Interval(start_tai_s, start_tai_s + 3600 * within("--hours", hours, 0.001, 24 * 366))
    place = parsed("--site", Site.parse, site)
    loaded = load_catalog(catalogs)
    wanted = [parsed("--object", parse_norad_id, text) for text in object_ids] if object_ids else loaded.norad_ids
    sets = {norad_id: loaded.nearest(norad_id, start_tai_s) for norad_id in wanted}
    forecaster = _forecaster(signature)
    search = find_passes(
        sets.values(),
        place,
        span,
        min_elevation_deg=within("--min-elevation", min_elevation, -90, 90),
        max_sun_elevation_deg=within("--max-sun-elevation", max_sun_elevation, -90, 90),
        geometric=geometric,
    )
    starts = format_utc_all([visible.start_tai_s for visible in search.passes])
    ends = format_utc_all([visible.end_tai_s for visible in search.passes])
    rows = [
        {
            "norad_id": visible.norad_id,
            "name": (elements := sets[visible.norad_id]).name,
            "start": rise,
            "end": end,
            "max_elevation_deg": visible.max_elevation_deg,
            "age_days": elements.age_days(visible.start_tai_s),
            "stale": elements.is_stale(visible.start_tai_s),
        }
        for visible, rise, end in zip(search.passes, starts, ends, strict=True)
    ]
    if forecaster:
        for row, visible in zip(rows, search.passes, strict=True):
            row |= _brightness_json(forecaster.brightest(place, sets[visible.norad_id], visible.interval))
    if search.propagation_errors:
        first_error = next(iter(search.propagation_errors.values()))
        note(f"Refused {len(search.propagation_errors)} of {len(sets)} objects. The first: {first_error}")
    if stale := {row["norad_id"] for row in rows if row["stale"]}:
        note(f"The elements of {len(stale)} of these objects are stale, so their times may be well off.")
    if plot:
        from observatory.plots.passes import plot_passes

        plot_passes(search.passes, {norad_id: elements.name for norad_id, elements in sets.items()}, span, plot)
    if as_json:
        print_json(
            {
                "passes": rows,
                "refused": [{"norad_id": key, "reason": why} for key, why in search.propagation_errors.items()],
            }
        )
    else:
        formats = {"norad_id": "d", "name": "", "start": "", "end": "", "max_elevation_deg": ".1f", "stale": ""}
        formats |= _BRIGHTNESS if forecaster else {}
        print_table(rows, formats, "No passes. Try more --hours, a lower --min-elevation, or --geometric.")
