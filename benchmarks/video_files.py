"""`measure` on video files: speed against a loop of `sep`, memory, scatter, and periods of random flashers."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import subprocess
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import sep

from benchmarks.timing import timed
from estimator.assess.light_curves import assess_light_curves
from pipeline import measure_files
from pipeline.measure.output import csv_pieces
from skymodel import Catalog
from tests.nights import PROGRAM
from tests.videos import Scene, flasher, steady, wander, write_ser

WIDTH, HEIGHT, RATE_HZ = 640, 480, 100
FIRST_SEED = 3000


def long_video(path, seconds):
    """Three seconds of an object that circles among thirty stars, over and over."""
    circling = (lambda t: 320 + 240j + 8 * np.exp(2j * np.pi * t / 3), flasher(0.75))
    frames = list(
        Scene([circling], WIDTH, HEIGHT, RATE_HZ, stars_in_field=30, hot_pixels=100).frames(np.arange(300) / RATE_HZ)
    )
    count = seconds * RATE_HZ
    return write_ser(path, islice(cycle(frames), count), np.arange(count) / RATE_HZ)


def by_ravenwatch(path):
    (video,) = measure_files([path], lists_video_sightings=False).videos
    return sum(piece.count("\n") for piece in csv_pieces(video.sightings())) - 1


def by_sep(path, count):
    with path.open("rb") as file:
        file.seek(178)
        for _ in range(count):
            frame = np.fromfile(file, "<u2", WIDTH * HEIGHT).reshape(HEIGHT, WIDTH).astype(np.float32)
            sky = sep.Background(frame)
            sky.subfrom(frame)
            found = sep.extract(frame, 5, err=sky.globalrms)
            sep.sum_circle(frame, found["x"], found["y"], 5)


def by_command(path):
    """The seconds on the clock and the peak memory in megabytes of the whole command, start-up included."""
    began_s = time.monotonic()
    process = subprocess.Popen(
        [PROGRAM, "measure", path, "--out", path.with_suffix(".csv")],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    # The peak that `wait4` reports would start from this process's own.
    peak_kb = 0
    while process.poll() is None:
        status = Path(f"/proc/{process.pid}/status").read_text()
        peak_kb = max(peak_kb, int((status.partition("VmHWM:")[2] or "0").split()[0]))
        time.sleep(0.05)
    assert process.returncode == 0
    return time.monotonic() - began_s, peak_kb / 1024


def speed_and_memory(folder, long_s):
    path = long_video(folder / "short.ser", 30)
    by_ravenwatch(path)
    ours_s, points = min(timed(by_ravenwatch, path) for _ in range(3))
    sep_s, _ = timed(by_sep, path, 30 * RATE_HZ)
    print(f"{points} points: {ours_s / 30:.3f} of its duration, {sep_s / ours_s:.1f} times sep's speed")
    for seconds in (30, long_s):
        path = long_video(path, seconds)
        os.sync()
        took_s, peak_mb = by_command(path)
        print(f"command, {path.stat().st_size / 1e9:.1f} GB: {took_s / seconds:.3f} of its duration, {peak_mb:.0f} MB")


def scatter(folder):
    times_s = np.arange(2000) / 50
    for flux_e in (200, 1000, 5000, 25000, 125000):
        scene = Scene([(wander(80 + 60j), steady(flux_e))], seed=FIRST_SEED)
        sightings = measure_files([write_ser(folder / "a.ser", scene.frames(times_s), times_s)]).sightings
        fluxes = 10 ** (-0.4 * np.array([sighting.instrumental_magnitude for sighting in sightings]))
        expected = scene.ccd_equation_sigma_e(flux_e) / flux_e
        print(
            f"SNR {1 / expected:3.0f}: scatter {np.std(fluxes) / np.mean(fluxes) / expected:.2f} of the CCD equation's"
        )


def random_scene(rng, has_object):
    period_s = float(np.exp(rng.uniform(np.log(0.4), np.log(4))))
    light = flasher(period_s, 10 ** rng.uniform(3.3, 5), rng.choice([0, 100, 1000]), rng.uniform(0.01, 0.06))
    objects = [(wander(160 + 120j, rng.uniform(2, 20), rng.integers(10**6)), light)] if has_object else []
    drift_px_s = rng.choice([0, 4, 60, 600]) * np.exp(2j * np.pi * rng.uniform())
    sky = {"stars_in_field": rng.choice([0, 5, 20] if has_object else [5, 20, 40]), "star_drift_px_s": drift_px_s}
    optics = {"fwhm_px": rng.uniform(2, 5), "twinkling": 0.15, "hot_pixels": 30, "seed": rng.integers(10**6)}
    return Scene(objects, 320, 240, **sky, **optics), period_s


def flashers(folder, runs):
    times_s = np.r_[:600, 700:1300] / 50
    covered, errors, extra, false = [], [], 0, 0
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        scene, period_s = random_scene(np.random.default_rng(seed), True)
        result = measure_files([write_ser(folder / "a.ser", scene.frames(times_s), times_s)])
        tracks = result.videos[0].tracks
        points = [sighting.to_measurement() for sighting in result.sightings if sighting.track == tracks[0]]
        period = assess_light_curves(points, Catalog(), None)[0].assessment.period if points else None
        covered.append(len(points) / len(times_s))
        errors.append(abs(period.period_s / period_s - 1) if period else np.nan)
        extra += len(tracks) > 1
        if not errors[-1] < 0.002 or len(tracks) > 1:
            print(f"seed {seed}: {len(tracks)} tracks, period {period and period.period_s} for {period_s}")
    for seed in range(FIRST_SEED, FIRST_SEED + runs // 2):
        scene, _ = random_scene(np.random.default_rng([seed, 1]), False)
        result = measure_files([write_ser(folder / "a.ser", scene.frames(times_s), times_s)])
        false += bool(result.sightings)
    errors = np.array(errors)
    print(f"{runs} flashers: {np.sum(np.array(covered) >= 0.98)} with 98 % of frames, {extra} with a false track")
    print(
        f"period within 0.2 % in {np.sum(errors < 0.002)}, none in {np.isnan(errors).sum()}; "
        f"median error {np.nanmedian(errors):.1e}"
    )
    print(f"{runs // 2} videos of stars alone: {false} with a false object")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--long-s", type=int, default=200)
    parser.add_argument("--only", choices=["speed", "scatter", "flashers"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.only in (None, "speed"):
            speed_and_memory(folder, options.long_s)
        if options.only in (None, "scatter"):
            scatter(folder)
        if options.only in (None, "flashers"):
            flashers(folder, options.runs)


if __name__ == "__main__":
    main()
