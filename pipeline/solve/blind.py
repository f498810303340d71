"""The last resort: astrometry.net's `solve-field`, where it is installed."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from astropy.io import fits

from pipeline.detect.sources import Sources
from pipeline.solve.plate import Plate, plate_from_header

_CPU_LIMIT_S = 10
_SOURCES = 60


def solve_blind(sources: Sources, width_px: int, height_px: int, scale_arcsec_px: float | None) -> Plate | None:
    """It is given positions rather than pixels, so that it copes with trailed stars too."""
    program = shutil.which("solve-field")
    if program is None:
        return None
    program = str(Path(program).resolve())  # it looks for its configuration relative to this path
    brightest_px = sources.positions_px[:_SOURCES] + (1 + 1j)  # FITS counts pixels from 1
    columns = [fits.Column("X", "D", array=brightest_px.real), fits.Column("Y", "D", array=brightest_px.imag)]
    command = [program, "--no-plots", "--no-remove-lines", "--uniformize", "0", "--crpix-center", "--no-tweak"]
    command += ["--width", str(width_px), "--height", str(height_px), "--cpulimit", str(_CPU_LIMIT_S)]
    if scale_arcsec_px:
        command += ["-u", "arcsecperpix", "-L", str(0.7 * scale_arcsec_px), "-H", str(1.4 * scale_arcsec_px)]
    # Its helper scripts need the Python installed beside it, not this one.
    environment = {**os.environ, "PATH": f"{Path(program).parent}{os.pathsep}{os.environ.get('PATH', '')}"}
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "sources.xyls")
        fits.BinTableHDU.from_columns(columns).writeto(table)
        try:
            subprocess.run(
                [*command, "--temp-dir", folder, str(table)],
                env=environment,
                capture_output=True,
                timeout=3 * _CPU_LIMIT_S,
            )
            return plate_from_header(fits.getheader(table.with_suffix(".wcs")), width_px, height_px)
        except (OSError, subprocess.TimeoutExpired):
            return None
