"""The pipeline's speed as ratios to its peers, measured in turn in one run, and its memory."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits

from pipeline import Settings, measure_files
from pipeline.detect.extraction import extract_sources
from pipeline.frames.read import read_frame
from pipeline.measure.stream import SightingStream
from pipeline.reduce.reduction import reduce_frame, scene_of
from pipeline.solve.solver import FieldSolver
from skymodel import read_stars
from tests.scenes import Field

TYCHO2_INDEX = Path("/usr/share/astrometry/index-tycho2-07.littleendian.fits")


def side_by_side(ours, peer, rounds):
    """Median seconds of each, alternating so that a busy machine slows both alike."""
    seconds = []
    for _ in range(rounds + 1):
        for work in (ours, peer):
            start = time.perf_counter()
            work()
            seconds.append(time.perf_counter() - start)
    return np.median(np.reshape(seconds, (-1, 2))[1:], axis=0)


def report(name, ours_s, peer_s, peer_name):
    print(
        f"{name:42} {1000 * ours_s:7.1f} ms   {peer_name} {1000 * peer_s:7.1f} ms   ratio {ours_s / peer_s:.3f}",
        flush=True,
    )


def against_sep(folder):
    field = Field(1, 2048, 2048, scale_arcsec_px=1.5, stars_in_frame=300, exposure_s=2.0)
    settings = Settings(stars=field.catalog, blind=False)
    target_px = 1100.3 + 950.6j
    electrons = 2e4
    tracked = field.write(folder / "tracked.fits", field.with_target(target_px, electrons, star_trail_px=18 + 9j))
    streak = field.write(folder / "streak.fits", field.with_target(target_px, 10 * electrons, own_trail_px=200 + 70j))

    def measure(path, previous):
        _, sightings = SightingStream(settings).add(reduce_frame(read_frame(path, settings.timing), settings, previous))
        assert [abs(complex(found.x, found.y) - target_px) < 1 and found.magnitude > 0 for found in sightings] == [True]

    def background_and_extraction(pixels):
        sky = sep.Background(pixels)
        sep.extract(pixels - sky, 3.0, err=sky.globalrms)

    last = reduce_frame(read_frame(tracked, settings.timing), settings)
    for name, path, previous in (
        ("cold, tracked", tracked, None),
        ("cold, streak", streak, None),
        ("steady, tracked", tracked, last),
    ):
        pixels = fits.getdata(path).astype(np.float32)
        seconds = side_by_side(partial(measure, path, previous), partial(background_and_extraction, pixels), 15)
        report(f"2048 x 2048, {name}", *seconds, "sep")


def against_solve_field(frame_path, folder):
    """Both get the same sources, stars, scale and a hint 1.5 degrees off."""
    settings = Settings(stars=read_stars(TYCHO2_INDEX))
    frame = read_frame(frame_path, settings.timing)
    plate = reduce_frame(frame, settings).plate
    sources = extract_sources(scene_of(frame, settings)[0]).sources
    hint = replace(plate.centre, dec_deg=plate.centre.dec_deg - 1.5)
    info = replace(frame.info, hints=(hint,), scale_arcsec_px=1.01 * plate.scale_arcsec_px)
    table = folder / "sources.xyls"
    xy = [
        fits.Column("X", "D", array=sources.positions_px.real + 1),
        fits.Column("Y", "D", array=sources.positions_px.imag + 1),
    ]
    fits.BinTableHDU.from_columns(xy).writeto(table)
    command = [
        "solve-field",
        "-O",
        "--no-plots",
        "--no-remove-lines",
        "--uniformize",
        "0",
        "--ra",
        str(hint.ra_deg),
        "--dec",
        str(hint.dec_deg),
    ]
    command += [
        "--radius",
        "2",
        "-u",
        "app",
        "-L",
        str(0.975 * info.scale_arcsec_px),
        "-H",
        str(1.025 * info.scale_arcsec_px),
    ]
    command += ["--width", str(info.width_px), "--height", str(info.height_px), str(table)]

    def ours():
        solved = FieldSolver(info, sources, settings.stars).solve(None, None, allow_blind=False)
        assert solved.solution.plate.centre.separation_deg(plate.centre) < 1e-3

    def peer():
        table.with_suffix(".solved").unlink(missing_ok=True)
        subprocess.run(command, capture_output=True, check=True, env={"PATH": "/usr/bin:/bin"})
        assert table.with_suffix(".solved").exists()

    report("hinted solve, from a source list", *side_by_side(ours, peer, 9), "solve-field")


def peak_megabytes(folder, seed, marks):
    """Runs in a fresh process: its peak memory after each of `marks` frames."""
    peaks = []

    def note(done, _):
        if done in marks:
            peaks.append(int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024)

    result = measure_files(
        [folder], Settings(stars=memory_field(seed).catalog, blind=False), workers=1, on_progress=note
    )
    assert len(result.sightings) >= 0.95 * max(marks)
    return peaks


def memory_field(seed):
    return Field(seed, 9576, 6388, scale_arcsec_px=1.0, stars_in_frame=3000) if seed else Field(seed)


def memory(folder):
    for seed, count, marks in ((1, 1, (1,)), (0, 1000, (100, 500, 1000))):
        field = memory_field(seed)
        own = folder / str(seed)
        own.mkdir()
        light = field.with_target(
            300.2 + 200.7j, 2e5, **({"own_trail_px": 200 + 70j} if seed else {"star_trail_px": 18 + 9j})
        )
        for index in range(count):
            field.write(own / f"{index}.fits", light, 2.0 * index)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            peaks = pool.submit(peak_megabytes, own, seed, marks).result()
        after = ", ".join(f"{peak:.0f} MB after {mark}" for peak, mark in zip(peaks, marks, strict=True))
        print(f"peak memory, frames of {field.width_px} x {field.height_px}: {after}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--frame", type=Path, help="a real frame that Tycho-2 can solve, for the solve-field comparison"
    )
    parser.add_argument("--no-memory", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        against_sep(Path(name))
        if arguments.frame and arguments.frame.exists() and shutil.which("solve-field") and TYCHO2_INDEX.exists():
            against_solve_field(arguments.frame, Path(name))
        else:
            print("hinted solve: not run; it needs --frame, solve-field and the Tycho-2 index")
        if not arguments.no_memory:
            memory(Path(name))


if __name__ == "__main__":
    main()
