"""What every plot shares: saving the figure, and making names safe to print."""

from pathlib import Path

from matplotlib.figure import Figure

from skymodel.errors import InputError

_DOTS_PER_INCH = 110  # the widest figures then still fit a screen


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the path's suffix names, or as PNG if it has none.

    Raises:
        InputError: If the file cannot be written, or Matplotlib has no such format.
    """
    file_format = path.suffix[1:].lower() or "png"
    try:
        figure.savefig(path, dpi=_DOTS_PER_INCH, format=file_format)
    except (OSError, ValueError) as error:
        raise InputError(f"--plot {path}: cannot be written ({error}); name a .png, .pdf or .svg file") from None


def plain(text: object) -> str:
    """Escape dollar signs, between which Matplotlib would read a name as mathematics."""
    return str(text).replace("$", r"\$")
