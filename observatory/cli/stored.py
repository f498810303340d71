"""`export`, `report` and `token`, which work on a data folder whether or not its observatory is running."""

import sys
from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from observatory.cli.options import (
    DEFAULT_CONFIG,
    OBJECT,
    SITE,
    ConfigFile,
    DataFolder,
    Json,
    check_writable,
    parsed,
    store_of,
)
from observatory.cli.output import note, print_json, print_table, write_file
from skymodel.errors import InputError

_FORMATS = ["csv", "tdm", "tdm-xml", "iod", "oem", "oem-xml", "omm", "omm-xml", "tle", "aem", "aem-xml"]
_Format = StrEnum("_Format", _FORMATS)  # type: ignore[misc]
_Role = StrEnum("_Role", ["read", "operator"])
_Out = Annotated[Path | None, typer.Option(metavar="FILE", help="By default, standard output.")]
token = typer.Typer(help="Make, list and revoke the tokens that the API needs beyond loopback.", no_args_is_help=True)


def _deliver(pieces: Any, out: Path | None, as_json: bool) -> None:
    if out:
        write_file("--out", out, pieces)
    if as_json:
        print_json({"file": str(out)} if out else {"text": "".join(pieces)})
    elif not out:
        sys.stdout.writelines(pieces)


def export(
    object_id: Annotated[str, OBJECT],
    form: Annotated[_Format | None, typer.Option("--format", help="By default as --out ends, or else csv.")] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME")] = None,
    out: _Out = None,
    config: ConfigFile = DEFAULT_CONFIG,
    data: DataFolder = None,
    as_json: Json = False,
) -> None:
    """Write an object's stored measurements (csv, tdm, iod), its orbit (oem, omm, tle) or its attitude (aem)."""
    from drivers.clock.system import SystemClock
    from observatory.products import exports
    from observatory.store.reading import snapshot
    from skymodel import parse_utc
    from skymodel.elements.norad_id import parse_norad_id

    check_writable("--out", out)
    endings = [name for name in _FORMATS if out and out.name.lower().endswith(f".{name.replace('-', '.')}")]
    by_ending = endings[0] if endings else "csv"
    chosen = form.value if form else by_ending
    span = [text and parsed(flag, parse_utc, text) for flag, text in (("--since", since), ("--until", until))]
    norad_id = parsed("--object", parse_norad_id, object_id)
    folder, url = store_of(config, data)
    with snapshot(folder, SystemClock().now_tai_s(), url) as session:
        _deliver(exports.export(session, norad_id, cast(Any, chosen), span[0] or None, span[1] or None), out, as_json)


def report(
    night: Annotated[str | None, typer.Option(metavar="DATE", help="The evening's; by default the last one's.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, ravenwatch-DATE.html.")] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    data: DataFolder = None,
    site: Annotated[str | None, SITE] = None,
    as_json: Json = False,
) -> None:
    """Write a night's report as one HTML file."""
    from observatory.config.file import read_config
    from observatory.products.nights import latest_night
    from observatory.products.report import night_report
    from observatory.store.measurements import last_sequence, measurements_after
    from observatory.store.reading import snapshot
    from skymodel import Site

    check_writable("--out", out)
    folder, url = store_of(config, data)
    with snapshot(folder, 0.0, url) as session:
        place = None
        if site:
            place = parsed("--site", Site.parse, site)
        elif not data:
            place = read_config(config).location
        # A bare data folder names no site, but its last measurement does.
        place = place or next(
            (point.site for _, point in measurements_after(session, last_sequence(session) - 1, 1)), None
        )
        if place is None or (last := session.last_event()) is None:
            raise InputError(f"{folder}: holds nothing to report yet; let the observatory run first")
        chosen = parsed("--night", _date, night) if night else latest_night(place, last.tai_s)
        out = out or Path(f"ravenwatch-{chosen}.html")
        _deliver([night_report(session, place, chosen)], out, as_json)
    note(f"Wrote {out}.")


def _date(text: str) -> date:
    from skymodel import format_utc, parse_utc

    return date.fromisoformat(format_utc(parse_utc(text), 0)[:10])


@token.command("add")
def add_token(
    name: str,
    role: Annotated[_Role, typer.Option(help="Only an operator may change anything.")] = _Role.operator,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Print a new token. Only its hash is kept, so it cannot be shown again."""
    from drivers.clock.system import SystemClock
    from observatory.api.tokens import Tokens
    from skymodel import format_utc

    secret = Tokens(store_of(config)[0]).add(name, cast(Any, role.value), format_utc(SystemClock().now_tai_s(), 0))
    if as_json:
        print_json({"name": name, "role": role.value, "token": secret})
    else:
        print(secret)


@token.command("list")
def list_tokens(config: ConfigFile = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Their names and roles."""
    from observatory.api.tokens import Tokens

    rows = [entry.model_dump(exclude={"sha256"}) for entry in Tokens(store_of(config)[0]).all()]
    if as_json:
        print_json({"tokens": rows})
    else:
        print_table(
            rows, {"name": "", "role": "", "created": ""}, "There are none; `ravenwatch token add NAME` makes one."
        )


@token.command("revoke")
def revoke_token(name: str, config: ConfigFile = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """It stops working at once, in a running observatory too."""
    from observatory.api.tokens import Tokens

    Tokens(store_of(config)[0]).revoke(name)
    if as_json:
        print_json({"revoked": name})
