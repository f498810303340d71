"""The `orbit` command."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from observatory.cli.observations import SITES, read_observations
from observatory.cli.options import CATALOG, OBJECT, SITE, Json, Plot, check_writable, parsed, within
from observatory.cli.output import note, print_json, print_table, write_file
from skymodel.errors import InputError

if TYPE_CHECKING:
    from estimator.orbit.determination import Determination


def orbit(
    files: Annotated[list[Path], typer.Argument(help="Angles as CSV, TDM or IOD; or an object's element history.")],
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    site: Annotated[str | None, SITE] = None,
    sites: Annotated[Path | None, SITES] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    at: Annotated[list[str] | None, typer.Option(metavar="TIME", help="Predict for then. May be repeated.")] = None,
    oem: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an ephemeris: XML if so named, or KVN.")
    ] = None,
    tle: Annotated[Path | None, typer.Option(metavar="FILE", help="Write fitted two-line elements.")] = None,
    omm: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The same as OMM: XML or JSON if so named, or KVN.")
    ] = None,
    hours: Annotated[float, typer.Option(help="How long after the last angle those files are to hold.")] = 24.0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit orbits to angles, with or without elements, and find manoeuvres in them or in an element history."""
    from estimator.orbit.determination import determine_orbits
    from estimator.orbit.element_history import histories_of
    from skymodel import parse_utc

    for flag, path in (("--oem", oem), ("--tle", tle), ("--omm", omm), ("--plot", plot)):
        check_writable(flag, path)
    ahead_s = 3600 * within("--hours", hours, 0.1, 720)
    times_tai_s = [parsed("--at", parse_utc, text) for text in at or ()]
    given = read_observations(files, catalogs, object_id, site, sites, "angles")
    if len(given.stations.unlisted) > 1 or any(point.site is None for point in given.points):
        names = ", ".join(sorted(given.stations.unlisted)) or "the telescope"
        raise InputError(f"the angles need the place of {names}; give --site, or --sites for several stations")
    found, clocks = determine_orbits(given.points, given.catalog)
    histories = histories_of(given.histories)
    if not found and not histories:
        raise InputError(f"{files[0]}: holds no angles, and too few element sets of any one object to show a manoeuvre")
    objects: list[dict[str, Any]] = []
    for entry in found:
        place = given.stations.default or entry.observations[-1].measurement.site
        objects.append(
            {**entry.to_json(), "predictions": [entry.prediction(place, tai_s) for tai_s in times_tai_s if place]}
        )
    objects += [history.to_json(given.stations.default, times_tai_s) for history in histories]
    if oem or tle or omm:
        _export([entry for entry in found if entry.fit], ahead_s, oem, tle, omm)
    if plot:
        from observatory.plots.orbits import plot_orbits

        plot_orbits(found, histories, plot)
    if as_json:
        print_json({"objects": objects, "clocks": [clock.to_json() for clock in clocks]})
        return
    _print(objects)
    for clock in clocks:
        verdict = "allowed for" if clock.is_applied else "taken as right"
        ahead = f"ahead of {clock.against or 'the elements'} by {clock.offset_s:+.3f} +- {clock.sigma_s:.3f} s"
        print(f"\nThe clock at {clock.site} is {ahead}: {verdict}.")


def _export(found: list["Determination"], ahead_s: float, oem: Path | None, tle: Path | None, omm: Path | None) -> None:
    from drivers.clock.system import SystemClock
    from estimator.orbit.products import FIRST_SPARE_ID, elements_of, ephemeris_of
    from skymodel import PropagationError
    from skymodel.dynamics.oem import write_oem_kvn, write_oem_xml
    from skymodel.elements.writing import write_omm_json, write_omm_kvn, write_omm_xml, write_tle

    if not found:
        raise InputError("no orbit was found, so there is nothing to write; run it without --oem, --tle and --omm")
    now_tai_s = SystemClock().now_tai_s()
    element_sets = []
    if oem:
        write = write_oem_xml if oem.suffix.lower() == ".xml" else write_oem_kvn
        for number, entry in enumerate(found, start=1):  # one message describes one object
            path = oem if len(found) == 1 else oem.with_stem(f"{oem.stem}-{entry.norad_id or f'unknown-{number}'}")
            write_file("--oem", path, write(ephemeris_of(entry, ahead_s), now_tai_s))
    for spare_id, entry in enumerate(found if tle or omm else (), start=FIRST_SPARE_ID):
        try:
            elements, rms_km = elements_of(entry, ahead_s, spare_id)
        except PropagationError as error:
            note(f"{entry.norad_id or entry.track}: no elements are written: {error}")
        else:
            note(f"{elements.norad_id}: SGP4 follows the orbit to {rms_km:.2f} km rms with the fitted elements")
            element_sets.append(elements)
    if tle:
        write_file("--tle", tle, write_tle(element_sets))
    if omm:
        write_omm = {".xml": write_omm_xml, ".json": write_omm_json}.get(omm.suffix.lower(), write_omm_kvn)
        write_file("--omm", omm, write_omm(element_sets, now_tai_s))


def _print(objects: list[dict[str, Any]]) -> None:
    def size(axes: dict[str, float] | None) -> float | None:
        return math.hypot(*axes.values()) if axes else None

    rows = []
    burns = []
    predictions = []
    for entry in objects:
        label = {"object": str(entry["norad_id"] or entry["track"] or "unknown")}
        sizes = {name: size(entry.get(name)) for name in ("sigma_km", "from_elements_km")}
        ellipse = {name: entry.get("osculating", {}).get(f"{name}_height_km") for name in ("perigee", "apogee")}
        rows.append({**dict.fromkeys(("used", "rejected")), **entry, **label, **sizes, **ellipse})
        burns += [{**label, **burn} for burn in entry["manoeuvres"]]
        predictions += [{**label, **prediction} for prediction in entry["predictions"]]
    fit = {"used": "d", "rejected": "d", "rms_arcsec": ".2f", "sigma_km": ".2f", "from_elements_km": ".1f"}
    print_table(rows, {"object": "", "name": "", **fit, "perigee": ".0f", "apogee": ".0f"}, "")
    print("".join(f"\n{row['object']}: {row['note']}" for row in rows if row["note"]))
    burn = {"time": "", "sigma_time_s": ".0f", "delta_v_m_s": ".3f", "sigma_delta_v_m_s": ".3f"}
    print_table(burns, {"object": "", **burn}, "No manoeuvre is seen.")
    if predictions:
        print()
        print_table(
            predictions, {"object": "", "time": "", "ra_deg": ".5f", "dec_deg": ".5f", "sigma_arcsec": ".1f"}, ""
        )
