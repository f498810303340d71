"""The `learn` command."""

from pathlib import Path
from typing import Annotated

import typer

from observatory.cli.observations import SITES, read_observations
from observatory.cli.options import CATALOG, MODEL, OBJECT, SIGNATURE, SITE, Json, Plot, check_writable
from observatory.cli.output import note, print_json, print_table, write_file


def learn(
    files: Annotated[list[Path], typer.Argument(help="Light curves of one object, or of many of one design.")],
    catalogs: Annotated[list[Path], CATALOG],
    out: Annotated[Path | None, typer.Option(metavar="SIGNATURE", help="Write the signature to this file.")] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    site: Annotated[str | None, SITE] = None,
    sites: Annotated[Path | None, SITES] = None,
    model: Annotated[Path | None, MODEL] = None,
    signature: Annotated[Path | None, SIGNATURE] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Learn a signature from passes, with no model, and say which attitude law they follow."""
    from estimator.signature.file import read_signature, signature_text
    from estimator.signature.learning import learn_signature
    from skymodel.targets.model import read_model

    check_writable("--out", out)
    check_writable("--plot", plot)
    start = read_signature(signature) if signature else None
    drawing = read_model(model) if model else None
    given = read_observations(files, catalogs, object_id, site, sites, "magnitudes")
    lesson = learn_signature(given.points, given.catalog, drawing, start)
    if lesson.misplaced:
        note(f"{lesson.misplaced:,} points are left out: their elements put the object elsewhere. Give nearer ones.")
    if out:
        write_file("--out", out, signature_text(lesson.signature))
    if plot:
        from observatory.plots.signatures import plot_signature

        plot_signature(lesson, plot)
    result = lesson.to_json()
    if as_json:
        print_json(result)
        return
    print(result["verdict"], end="\n\n")
    print_table(result["attitude_laws"], {"name": "", "probability": ".3f"}, "")
    print()
    print_table([result], {"attitude_law": "", "passes": "d", "kept_passes": "d", "error_magnitude": ".2f"}, "")
    if result["since"]:
        print(f"It changed for good at {result['since']}; the signature is of the passes since then.")
    for unlike in result["unlike"]:
        ending = ", and is set aside" if unlike["set_aside"] else ""
        print(f"{unlike['norad_id']}: the pass at {unlike['time']} is unlike the others{ending}")
