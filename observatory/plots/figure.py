"""Saving a figure."""

from pathlib import Path

from matplotlib.figure import Figure

from skymodel.errors import InputError


def save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=110, format=path.suffix[1:].lower() or "png")
    except (OSError, ValueError) as error:
        raise InputError(f"--plot {path}: cannot be written ({error}); name a .png, .pdf or .svg file") from None


def plain(text: object) -> str:
    """Between dollar signs, Matplotlib would read a name as mathematics."""
    return str(text).replace("$", r"\$")
