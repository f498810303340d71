"""Blind solving with astrometry.net's `solve-field`, the last resort where it is installed."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from astropy.io import fits

from pipeline.detect.sources import Sources
from pipeline.solve.plate import Plate, plate_from_header

# A field that cannot be solved uses the whole limit, while other frames wait.
_CPU_LIMIT_S = 10
# The program is stopped after this much real time, in case it hangs or the machine is busy.
_TIMEOUT_S = 3 * _CPU_LIMIT_S
# Only the brightest sources are likely to be in its indexes.
_MAX_SOURCES = 60
# A stated scale is only roughly trusted, since the searches that relied on it have failed.
_MIN_SCALE_FACTOR = 0.7
_MAX_SCALE_FACTOR = 1.4


def solve_blind(sources: Sources, width_px: int, height_px: int, scale_arcsec_px: float | None) -> Plate | None:
    """Solve a field with no pointing hint.

    Args:
        sources: The frame's stars. The program gets their positions and no pixels, so it copes with trails too.
        width_px: The frame's width.
        height_px: The frame's height.
        scale_arcsec_px: The approximate plate scale, if it is known.

    Returns:
        A plate without distortion, or None if `solve-field` is not installed or finds no solution in time.
    """
    program = shutil.which("solve-field")
    if program is None:
        return None
    program = str(Path(program).resolve())  # it looks for its configuration relative to this path

    brightest_px = sources.positions_px[:_MAX_SOURCES] + (1 + 1j)  # FITS counts pixels from 1
    columns = [fits.Column("X", "D", array=brightest_px.real), fits.Column("Y", "D", array=brightest_px.imag)]
    command = [program, "--no-plots", "--no-remove-lines", "--uniformize", "0", "--crpix-center", "--no-tweak"]
    command += ["--width", str(width_px), "--height", str(height_px), "--cpulimit", str(_CPU_LIMIT_S)]
    if scale_arcsec_px:
        command += ["-u", "arcsecperpix"]
        command += ["-L", str(_MIN_SCALE_FACTOR * scale_arcsec_px), "-H", str(_MAX_SCALE_FACTOR * scale_arcsec_px)]
    # Its helper scripts need the Python installed beside it, not this one.
    environment = {**os.environ, "PATH": f"{Path(program).parent}{os.pathsep}{os.environ.get('PATH', '')}"}

    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "sources.xyls")
        fits.BinTableHDU.from_columns(columns).writeto(table)
        command += ["--temp-dir", folder, str(table)]
        try:
            subprocess.run(command, env=environment, capture_output=True, timeout=_TIMEOUT_S)
            # It writes this file only if it has solved the field.
            return plate_from_header(fits.getheader(table.with_suffix(".wcs")), width_px, height_px)
        except (OSError, subprocess.TimeoutExpired):
            return None
