"""Sites' clocks, as their angles show them.

From one site, a wrong clock looks just like an orbit that is late by as much. So it shows only against element
sets, where every object seems equally late, or against another site.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.orbit.fit import OrbitFit
from skymodel.earth.site import Site

FREE_CLOCK_SIGMA_S = 5.0
_SIGMAS_TO_APPLY = 4.0
_LEAST_WITNESSES = 3  # one object's elements may simply be off


@dataclass(frozen=True)
class SiteClock:
    """`offset_s` is the site's times less the true ones, or less those of the site it is checked `against`."""

    site: Site
    against: Site | None
    offset_s: float
    sigma_s: float
    is_applied: bool

    def to_json(self) -> dict[str, Any]:
        return {
            "site": str(self.site),
            "against": self.against and str(self.against),
            "offset_s": self.offset_s,
            "sigma_s": self.sigma_s,
            "applied": self.is_applied,
        }


def site_clocks(fits: Sequence[tuple[OrbitFit, bool]]) -> list[SiteClock]:
    """From fits made with free clocks, each with whether it started from elements.

    The busiest site is checked against the elements, and so is any other that shares no object with it.
    """
    counts = Counter(observation.measurement.site for fit, _ in fits for observation in fit.arc.observations)
    sites = [site for site, _ in counts.most_common() if site]
    clocks = []
    for site in sites:
        own = [(fit, has_elements) for fit, has_elements in fits if site in fit.arc.sites]
        shared = [fit.clock(site, sites[0]) for fit, _ in own if site != sites[0] and sites[0] in fit.arc.sites]
        if not (estimates := shared or [fit.clock(site) for fit, has_elements in own if has_elements]):
            continue
        offsets_s, sigmas_s = np.array(estimates).T
        # Each object adds what it knows beyond the prior that they all share.
        prior = FREE_CLOCK_SIGMA_S**-2 / (2 if shared else 1)
        precision = np.maximum(sigmas_s**-2 - prior, 0).sum() + prior
        offset_s = float((offsets_s / sigmas_s**2).sum() / precision)
        disagreement = (((offsets_s - offset_s) / sigmas_s) ** 2).sum() / max(len(estimates) - 1, 1)
        sigma_s = float(np.sqrt(max(disagreement, 1) / precision))
        witnesses = (offsets_s * np.sign(offset_s) > 2 * sigmas_s).sum()
        is_sure = abs(offset_s) > _SIGMAS_TO_APPLY * sigma_s and (bool(shared) or witnesses >= _LEAST_WITNESSES)
        clocks.append(SiteClock(site, sites[0] if shared else None, offset_s, sigma_s, bool(is_sure)))
    return clocks
