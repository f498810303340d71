"""Detection, false alarms and honesty of errors, on synthetic frames with known answers."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from pipeline import Settings, measure_files
from skymodel.sky.directions import Direction
from tests.scenes import Field

SERIES_LENGTH = 8
COLUMNS = ("targets", "found", "frames", "false", "over_bound2", "position_z", "magnitude_z")


def run_series(kind, snr, seed):
    """One series of frames with one target, in a field with its own seeing, sky and orientation."""
    rng = np.random.default_rng([seed, int(snr)])
    field = Field(
        seed,
        fwhm_px=rng.uniform(2.2, 4.5),
        sky_e=rng.uniform(30, 800),
        rotation_deg=rng.uniform(0, 360),
        mirrored=seed % 2 == 0,
    )
    heading = np.exp(2j * np.pi * rng.random())
    electrons = field.electrons_for_snr(snr)
    middle_px = complex(rng.uniform(220, 420), rng.uniform(180, 300))
    trail_px = heading * field.fwhm_px * rng.uniform(5, 12) if kind in ("tracked", "single") else 0j
    streak_px = heading * rng.uniform(60, 250) if kind == "streak" else 0j
    if kind == "streak":
        electrons *= np.sqrt(abs(streak_px) / (1.6 * field.fwhm_px))  # the same ratio for the whole streak
    truths = {}
    with tempfile.TemporaryDirectory() as folder:
        for index in range(SERIES_LENGTH):
            steps = index - SERIES_LENGTH / 2
            position_px = (
                middle_px
                + {"moving": 25 * heading * steps, "tracked": 0.4j * steps}.get(kind, 0j)
                + rng.normal(0, 0.05)
            )
            shift_px = 2.3 * trail_px * steps
            path = Path(folder, f"{index}.fits")
            pointing = Direction.of(field.vector_at(complex(320, 240) - shift_px))
            light = field.with_target(position_px, electrons, trail_px, streak_px, shift_px)
            spacing_s = 1000 if kind in ("single", "streak") else 30
            field.write(path, light, spacing_s * index, RA=(pointing.ra_deg, "[deg]"), DEC=pointing.dec_deg)
            truths[str(path)] = position_px, field.vector_at(position_px - shift_px)
        result = measure_files([folder], Settings(stars=field.catalog, blind=False), workers=1)
    tally = dict.fromkeys(COLUMNS[:4], 0) | {name: [] for name in COLUMNS[4:]}
    tally["targets"] = tally["frames"] = SERIES_LENGTH
    for sighting in result.sightings:
        position_px, vector = truths[sighting.frame]
        miss_px = abs(complex(sighting.x, sighting.y) - position_px)
        is_target = miss_px < 3 + abs(streak_px) / 2 and (sighting.kind == "streak") == (kind == "streak")
        tally["found" if is_target else "false"] += 1
        if is_target and sighting.magnitude is not None:
            if kind != "streak" and "blended" not in sighting.flags:  # the bound is for a point on its own
                tally["over_bound2"].append(miss_px**2 / 2 / field.centroid_bound_px(electrons) ** 2)
            error_arcsec = Direction(sighting.ra_deg, sighting.dec_deg).project_arcsec(vector)
            tally["position_z"] += list(error_arcsec / sighting.sigma_arcsec)
            tally["magnitude_z"].append((sighting.magnitude - field.magnitude(electrons)) / sighting.sigma_magnitude)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.series)
    cases = [(kind, snr) for kind in ("tracked", "single", "moving") for snr in (6, 20, 200)] + [
        ("streak", snr) for snr in (10, 30, 200)
    ]
    print("kind     SNR   found  false/100 frames  error/bound  position in 1 sigma  magnitude in 1 sigma")
    with ProcessPoolExecutor() as pool:
        for kind, snr in (case for case in cases if case[0].startswith(arguments.only)):
            tallies = list(pool.map(run_series, [kind] * len(seeds), [snr] * len(seeds), seeds))
            targets, found, frames, false = (sum(tally[name] for tally in tallies) for name in COLUMNS[:4])
            over_bound2, *z_scores = (
                np.array([value for tally in tallies for value in tally[name]]) for name in COLUMNS[4:]
            )
            bound = f"{np.sqrt(over_bound2.mean()):.2f}" if len(over_bound2) else "-"
            position, magnitude = (np.mean(np.abs(z) < 1) for z in z_scores)
            print(
                f"{kind:8} {snr:3} {found / targets:7.1%} {100 * false / frames:17.2f} "
                f"{bound:>12} {position:20.1%} {magnitude:21.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
