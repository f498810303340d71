"""The `--aem` option."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from observatory.cli.output import write_file

if TYPE_CHECKING:
    from skymodel import ElementSet
    from skymodel.dynamics.aem import Attitudes

AEM = typer.Option(metavar="FILE", help="Write the attitude as a CCSDS AEM; as XML if the name ends in .xml.")


def write_aem(path: Path, elements: "ElementSet | None", segments: Sequence["Attitudes"]) -> None:
    """Write an attitude ephemeris.

    Args:
        path: The file. It is XML if its name ends in .xml, and otherwise KVN.
        elements: The object's element set, for its name and designator.
        segments: The unbroken stretches of attitude.
    """
    from drivers.clock.system import SystemClock
    from skymodel.dynamics.aem import names_of, write_aem_kvn, write_aem_xml

    write = write_aem_xml if path.suffix.lower() == ".xml" else write_aem_kvn
    write_file("--aem", path, write(*names_of(elements), segments, SystemClock().now_tai_s()))
