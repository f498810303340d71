"""The evidence for an attitude law in whether each pass was smooth, flickered or repeated."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from estimator.signature.attitude_laws.definition import VariabilityPrior
from estimator.signature.passes import ObservedPass
from estimator.spin.period import MIN_POINTS
from skymodel.arrays import Array

# For a pass on which the object is doing something new. Its record says nothing of that, so the prior never yields.
DEPARTED_VARIABILITY = VariabilityPrior({"smooth": 0.7, "flickering": 0.1, "periodic": 0.2}, concentration=1e9)


def variability_log_likelihoods(prior: VariabilityPrior, passes: Sequence[ObservedPass]) -> Array:
    """Return the log-probability of each pass's variability given the passes before it, shape (passes,).

    This is the posterior predictive of the Dirichlet-multinomial model. A pass that is too short to show a period
    counts for nothing.
    """
    counts: Counter[str] = Counter()
    log_likelihoods = np.zeros(len(passes))
    for number, observed in enumerate(passes):
        if observed.measurements >= MIN_POINTS:
            kind = observed.variability
            pseudocount = prior.concentration * prior.probabilities[kind]
            log_likelihoods[number] = np.log((counts[kind] + pseudocount) / (counts.total() + prior.concentration))
            counts[kind] += 1
    return log_likelihoods
