"""What it says of an object that a pass was smooth, flickered, or repeated."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from estimator.signature.passes import ObservedPass
from estimator.spin.period import MIN_POINTS
from skymodel.arrays import Array

# The chance of each kind of pass, and for how many passes that belief counts against the object's own record. How
# plainly a spin shows differs much from one body to the next, so there the record soon takes over.
_HOLDING = {"smooth": 0.977, "flickering": 0.02, "periodic": 0.003}, 30.0
_BY_LAW = {
    "spinning": ({"smooth": 0.12, "flickering": 0.18, "periodic": 0.7}, 4.0),
    "other": ({"smooth": 0.7, "flickering": 0.28, "periodic": 0.02}, 30.0),
    "departed": ({"smooth": 0.7, "flickering": 0.1, "periodic": 0.2}, 1e9),
}


def variability_log_likelihoods(law: str, passes: Sequence[ObservedPass]) -> Array:
    """Of each pass given those before it, under a Dirichlet prior. One too short to show a period counts for nothing.

    Args:
        law: One of `LAWS`, or `departed` for a pass on which the object is doing something new.
    """
    chances, worth = _BY_LAW.get(law, _HOLDING)
    seen: Counter[str] = Counter()
    log_likelihoods = np.zeros(len(passes))
    for number, observed in enumerate(passes):
        if observed.measurements >= MIN_POINTS:
            kind = observed.variability
            log_likelihoods[number] = np.log((seen[kind] + worth * chances[kind]) / (seen.total() + worth))
            seen[kind] += 1
    return log_likelihoods
