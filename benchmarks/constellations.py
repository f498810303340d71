"""Signatures on real tracks: the law, forecasts of satellites left out, and single tracks with guessed models."""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from estimator.assess.light_curves import assess_light_curves
from estimator.signature.learning import learn_signature
from skymodel import read_catalog, read_model
from tests.constellations import NAMES, left_out_errors, points_of, track_files


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, required=True, help="The folder that holds lightcurves/constellations.")
    parser.add_argument("--folds", type=int, default=10)
    arguments = parser.parse_args()
    tally = Counter()
    errors = {}
    for name in NAMES:
        paths = track_files(arguments.cases, name)
        catalog = read_catalog(*(path.with_suffix(".tle") for path in paths))
        print(
            name, learn_signature([point for path in paths for point in points_of(path)], catalog).to_json()["verdict"]
        )
        errors[name] = left_out_errors(paths, arguments.folds)
        model = read_model(next(paths[0].with_name("models").glob(f"{name}*.toml")))
        for path in paths:
            (curve,) = assess_light_curves(points_of(path), read_catalog(path.with_suffix(".tle")), model)
            tally[curve.assessment.mode] += 1
            tally["a cluster of 0.9 or more"] += curve.assessment.attitude["clusters"][0]["weight"] >= 0.9
    for name, rows in (errors | {"all": np.vstack(list(errors.values()))}).items():
        own, by_phase, within = rows.T
        print(
            f"{name}: {len(rows)} tracks; mean error {own.mean():.2f} mag, "
            f"which is {own.mean() / by_phase.mean():.2f} of the phase curve's; "
            f"median track {np.median(own):.2f} against {np.median(by_phase):.2f}, worst {own.max():.2f}; "
            f"{within.mean():.0%} within 1 sigma"
        )
    print("single tracks with guessed models:", dict(tally))


if __name__ == "__main__":
    main()
