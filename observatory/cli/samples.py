"""The `samples` command."""

from pathlib import Path
from typing import Annotated

import typer

from observatory.cli.options import Json
from observatory.cli.output import print_json, print_table


def samples(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")], as_json: Json = False
) -> None:
    """Write simulated frames, light curves, angles and element sets, to try the other commands on."""
    from observatory.samples.files import CONTENTS, write_samples

    write_samples(folder)
    rows = [{"path": str(folder / name), "holds": description} for name, description in CONTENTS.items()]
    if as_json:
        print_json({"files": rows})
    else:
        print_table(rows, {"path": "", "holds": ""}, "")
