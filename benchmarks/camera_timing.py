"""How well the timing chore recovers a latency and a rolling shutter that the simulated camera is given."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from tests.navigation import timing_night

LAST_ROW = 539


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    errors_ms, scores = [], []
    for seed in range(100, 100 + parser.parse_args().runs):
        rng = np.random.default_rng(seed)
        latency_s, row_delay_s = rng.uniform(0, 0.3), rng.uniform(-60e-6, 60e-6)
        with tempfile.TemporaryDirectory() as folder:
            found = timing_night(Path(folder), latency_s, row_delay_s, seed)
        first_s = found["latency_s"] - latency_s
        errors_ms.append(1e3 * max(abs(first_s), abs(first_s + LAST_ROW * (found["row_delay_s"] - row_delay_s))))
        scores.append(first_s / found["sigma_latency_s"])
    print(f"error at the worst row: median {np.median(errors_ms):.2f} ms, at most {max(errors_ms):.2f} ms")
    print(f"error of the latency: {np.sqrt(np.mean(np.square(scores))):.2f} of its stated sigma, rms")


if __name__ == "__main__":
    main()
