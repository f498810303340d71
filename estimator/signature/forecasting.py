"""Brightness to come, by all the laws that are still in the running, and how far a pass would tell those apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimator.signature.fit import Forecast, SignatureFit
from estimator.signature.geometry import Geometry
from estimator.signature.laws import VERDICTS
from estimator.signature.mixture import LawMixture
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.view import View, view_from

_LEAST_WEIGHT = 0.01
_TIMES_PER_BATCH = 128
_TIMES_PER_PASS = 40
# The fit discounts glints and odd passes as outliers, but a forecast will meet them. Found on real tracks.
_HEAVY_TAILS = 1.2
_USUAL_NOISE_MAGNITUDE = 0.03
_DISCOUNT = 0.5  # the gate tempers what a pass says, so a pass settles less than its raw contrast promises


@dataclass(frozen=True)
class Brightness:
    """Apparent magnitudes above the atmosphere, and the one-sigma errors of forecasting one measurement; shape (n,)."""

    magnitudes: Array
    sigmas_magnitude: Array


class Forecaster:
    """Holds the fits' matrices, some tens of megabytes, so it is made for a job and then let go."""

    def __init__(self, mixture: LawMixture) -> None:
        weights = mixture.expert_weights
        chosen = np.flatnonzero(weights >= min(_LEAST_WEIGHT, weights.max()))
        self._weights = weights[chosen] / weights[chosen].sum()
        self._fits: list[SignatureFit] = [mixture.fit_of(mixture.experts[number]) for number in chosen]
        self._scatter_magnitude = float(np.median([observed.scatter_magnitude for observed in mixture.passes]))
        self._band = mixture.passes[-1].band

    def brightness(self, view: View, norad_id: int | None = None) -> Brightness:
        """At the view's times, as if fully sunlit. The error grows away from the geometries that have been seen.

        Args:
            view: With times of shape (n,), in any number of passes.
            norad_id: The object, if it may be one of those that were learned from.
        """
        means, variances = np.zeros((2, len(self._fits), len(view.tai_s)))
        for first in range(0, len(view.tai_s), _TIMES_PER_BATCH):
            rows = slice(first, first + _TIMES_PER_BATCH)
            for number, forecast in enumerate(self._forecasts(view[rows], norad_id)):
                means[number, rows] = forecast.magnitudes
                variances[number, rows] = np.diag(forecast.covariance)
        mean = self._weights @ means
        variance = self._weights @ (variances + (means - mean) ** 2) + self._scatter_magnitude**2
        return Brightness(mean + 5 * np.log10(view.range_km / 1000), _HEAVY_TAILS * np.sqrt(variance))

    def at(self, site: Site, elements: ElementSet, tai_s: float) -> tuple[float, float] | None:
        """The magnitude at one time, and its error; None in the Earth's shadow."""
        return self._brightest_of(view_from(site, elements, [tai_s]), elements.norad_id)

    def brightest(self, site: Site, elements: ElementSet, interval: Interval) -> tuple[float, float] | None:
        """The least magnitude while the object is sunlit within `interval`, and its error; None if it never is."""
        return self._brightest_of(view_from(site, elements, np.linspace(*interval, _TIMES_PER_PASS)), elements.norad_id)

    def _brightest_of(self, view: View, norad_id: int) -> tuple[float, float] | None:
        view = view[view.sunlit_fraction > 0.5]
        if not len(view.tai_s):
            return None
        brightness = self.brightness(view, norad_id)
        best = brightness.magnitudes.argmin()
        return float(brightness.magnitudes[best]), float(brightness.sigmas_magnitude[best])

    def law_information_nats(self, view: View, norad_id: int | None = None) -> float:
        """How much one pass, sampled at about a dozen times, is expected to teach of which verdict is true.

        It is the lower bound of Kolchinsky and Tracey (2017) on the mutual information of a mixture, from the
        Bhattacharyya distances between the experts' forecasts.
        """
        forecasts = self._forecasts(view, norad_id)
        verdicts = [_verdict_for(fit.expert.law) for fit in self._fits]
        overlaps = np.ones((len(forecasts), len(forecasts)))
        for first, second in combinations(range(len(forecasts)), 2):
            if verdicts[first] != verdicts[second]:
                distance = _bhattacharyya_distance(forecasts[first], forecasts[second])
                overlaps[first, second] = overlaps[second, first] = np.exp(-_DISCOUNT * distance)
        return max(float(-self._weights @ np.log(overlaps @ self._weights)), 0.0)

    def _forecasts(self, view: View, norad_id: int | None) -> Sequence[Forecast]:
        geometry = Geometry.ahead(view, norad_id, self._band)
        return [fit.forecast(geometry) for fit in self._fits]


def _verdict_for(law: str) -> str:
    return next((verdict for verdict, laws in VERDICTS.items() if law in laws), law)


def _bhattacharyya_distance(first: Forecast, second: Forecast) -> float:
    noise = _USUAL_NOISE_MAGNITUDE**2 * np.eye(len(first.magnitudes))
    covariances = first.covariance + noise, second.covariance + noise
    mean_covariance = (covariances[0] + covariances[1]) / 2
    apart = first.magnitudes - second.magnitudes
    log_volumes = [np.linalg.slogdet(matrix)[1] for matrix in (mean_covariance, *covariances)]
    by_means = apart @ np.linalg.solve(mean_covariance, apart) / 8
    return float(by_means + (log_volumes[0] - (log_volumes[1] + log_volumes[2]) / 2) / 2)
