"""What it costs to take in a pass, against how long the pass lasted, from an object's first pass to its thousandth."""

import argparse
import json
import os
import resource

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.timing import timed
from estimator import Assessor
from estimator.experiments.traced import Campaign, draw_record
from estimator.signature.file import signature_document

_WINDOW = 30


def take_in(assessor, curve):
    """All that the service computes when a pass ends: the estimate, its evidence, and the signature to be stored."""
    assessor.add(curve)
    verdict = assessor.assess().to_json()
    assert assessor.diagnostics().document
    return verdict, len(json.dumps(signature_document(assessor.signature)))


def yardstick():
    """A fixed piece of linear algebra. The run is long, and this shows whether the machine itself has slowed."""
    matrix = np.eye(400) + 1e-3
    for _ in range(10):
        np.linalg.cholesky(np.exp(matrix) + np.eye(400))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=1000)
    passes = parser.parse_args().passes
    campaign = Campaign(passes=passes, days=0.9 * passes, laws=("nadir",), altitudes_km=(1200, 1300), cadence_s=8)
    record = draw_record(campaign, np.random.default_rng(1))
    assessor = Assessor(record.elements)
    costs = []
    for number, curve in enumerate(filter(None, record.curves), start=1):
        seconds, (verdict, size_bytes) = timed(take_in, assessor, curve)
        costs.append((seconds, seconds / max(curve[-1].tai_s - curve[0].tai_s, 1), seconds / timed(yardstick)[0]))
        if number in (_WINDOW, 100, 300, passes):
            recent_s, shares, ratios = np.transpose(costs[-_WINDOW:])
            print(
                f"the {_WINDOW} passes up to number {number}: median {np.median(recent_s):.2f} s, "
                f"or {np.median(ratios):.0f} yardsticks (mean {ratios.mean():.0f}), which is "
                f"{np.median(shares):.2%} of the pass, and at worst {shares.max():.2%}; {verdict['attitude_law']}; "
                f"{len(verdict['signature']['earlier'])} restarts; stored {size_bytes / 1e3:.0f} kB; "
                f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
