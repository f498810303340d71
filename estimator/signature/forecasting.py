"""Forecasts of brightness by all the laws that are still likely, and how far a pass would tell those laws apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimator.signature.attitude_laws.registry import ATTITUDE_LAWS
from estimator.signature.fit import GaussianForecast, SignatureFit
from estimator.signature.geometry import ViewingGeometry
from estimator.signature.mixture import LawMixture
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.view import View, view_from

_MIN_EXPERT_WEIGHT = 0.01  # a lighter expert is not worth the memory and time of its fit
_TIMES_PER_BATCH = 128  # a batch's whole covariance is computed, so its cost goes as the square of this
_TIMES_PER_PASS = 40  # among which the brightest moment is sought
_MIN_SUNLIT_FRACTION = 0.5
# The fit discounts glints and odd passes as outliers, but a forecast will meet them. Found on real tracks.
_HEAVY_TAIL_FACTOR = 1.2
_TYPICAL_NOISE_MAGNITUDE = 0.03  # assumed for the points of a pass that is yet to be measured
_DISTANCE_DISCOUNT = 0.5  # the gate tempers what a pass says, so a pass settles less than its raw contrast promises


@dataclass(frozen=True)
class BrightnessForecast:
    """The magnitudes that a signature forecasts at n times.

    Attributes:
        magnitudes: Apparent magnitudes above the atmosphere, in the band of the signature's latest pass, shape (n,).
        sigmas_magnitude: The one-sigma error of each as a forecast of a single measurement, shape (n,).
    """

    magnitudes: Array
    sigmas_magnitude: Array


class Forecaster:
    """Forecasts an object's brightness from its signature, averaged over the attitude laws by their probabilities.

    Get one from `Signature.forecaster`. It holds some tens of megabytes of matrices, so make it for a job and then let
    it go.
    """

    def __init__(self, mixture: LawMixture) -> None:
        weights = mixture.expert_weights
        chosen = np.flatnonzero(weights >= min(_MIN_EXPERT_WEIGHT, weights.max()))
        self._weights = weights[chosen] / weights[chosen].sum()
        self._fits: list[SignatureFit] = [mixture.fit_of(mixture.experts[number]) for number in chosen]
        self._scatter_magnitude = float(np.median([observed.scatter_magnitude for observed in mixture.passes]))
        self._band = mixture.passes[-1].band

    def brightness(self, view: View, norad_id: int | None = None) -> BrightnessForecast:
        """Forecast apparent magnitudes, as if the object were fully sunlit.

        The error grows with the distance from the geometries that have been seen.

        Args:
            view: The object as seen from a site at n times, from `view_from`. The times may be in many passes.
            norad_id: The object's catalogue number. If it is one of those learned from, its own offset is applied.

        Returns:
            The magnitudes and their one-sigma errors, each of shape (n,).
        """
        count = len(view.tai_s)
        means = np.zeros((len(self._fits), count))
        variances = np.zeros((len(self._fits), count))
        for first in range(0, count, _TIMES_PER_BATCH):
            batch = slice(first, first + _TIMES_PER_BATCH)
            for number, forecast in enumerate(self._expert_forecasts(view[batch], norad_id)):
                means[number, batch] = forecast.magnitudes
                variances[number, batch] = np.diag(forecast.covariance)

        # The law of total variance over the experts, plus the scatter of one measurement about a normal point.
        mean = self._weights @ means
        variance = self._weights @ (variances + (means - mean) ** 2) + self._scatter_magnitude**2
        apparent_magnitudes = mean + 5 * np.log10(view.range_km / 1000)
        return BrightnessForecast(apparent_magnitudes, _HEAVY_TAIL_FACTOR * np.sqrt(variance))

    def at(self, site: Site, elements: ElementSet, tai_s: float) -> tuple[float, float] | None:
        """Forecast the apparent magnitude at one time.

        Args:
            site: Where the object is seen from.
            elements: The object's element set.
            tai_s: The time, in TAI seconds since 1970.

        Returns:
            The magnitude and its one-sigma error, or None if the object is in the Earth's shadow.
        """
        return self._brightest_sunlit(view_from(site, elements, [tai_s]), elements.norad_id)

    def brightest(self, site: Site, elements: ElementSet, interval: Interval) -> tuple[float, float] | None:
        """Forecast the apparent magnitude at the brightest sunlit moment of a pass.

        Args:
            site: Where the object is seen from.
            elements: The object's element set.
            interval: The start and end of the pass, which is sampled at 40 evenly spaced times.

        Returns:
            The magnitude and its one-sigma error, or None if the object is in the Earth's shadow throughout.
        """
        view = view_from(site, elements, np.linspace(*interval, _TIMES_PER_PASS))
        return self._brightest_sunlit(view, elements.norad_id)

    def law_information_nats(self, view: View, norad_id: int | None = None) -> float:
        """Estimate how much observing one pass would teach of which attitude law is true.

        This is the lower bound of Kolchinsky and Tracey (2017) on the mutual information of a mixture, from the
        Bhattacharyya distances between the experts' forecasts. Laws that give the same verdict count as one.

        Args:
            view: The object as seen from a site at about a dozen times in one pass, from `view_from`.
            norad_id: The object's catalogue number. If it is one of those learned from, its own offset is applied.

        Returns:
            The expected information in nats. A value of 0.7 would settle a choice between two equally likely laws.
        """
        forecasts = self._expert_forecasts(view, norad_id)
        verdicts = [ATTITUDE_LAWS[fit.expert.law].verdict for fit in self._fits]
        overlaps = np.ones((len(forecasts), len(forecasts)))
        for first, second in combinations(range(len(forecasts)), 2):
            if verdicts[first] != verdicts[second]:
                distance = _bhattacharyya_distance(forecasts[first], forecasts[second])
                overlaps[first, second] = np.exp(-_DISTANCE_DISCOUNT * distance)
                overlaps[second, first] = overlaps[first, second]
        # I >= -sum_i w_i log(sum_j w_j exp(-D_ij)), for weights w and distances D.
        return max(float(-self._weights @ np.log(overlaps @ self._weights)), 0.0)

    def _brightest_sunlit(self, view: View, norad_id: int) -> tuple[float, float] | None:
        sunlit = view[view.sunlit_fraction > _MIN_SUNLIT_FRACTION]
        if not len(sunlit.tai_s):
            return None
        forecast = self.brightness(sunlit, norad_id)
        brightest = forecast.magnitudes.argmin()
        return float(forecast.magnitudes[brightest]), float(forecast.sigmas_magnitude[brightest])

    def _expert_forecasts(self, view: View, norad_id: int | None) -> Sequence[GaussianForecast]:
        geometry = ViewingGeometry.for_forecast(view, norad_id, self._band)
        return [fit.forecast(geometry) for fit in self._fits]


def _bhattacharyya_distance(first: GaussianForecast, second: GaussianForecast) -> float:
    """Return the distance between two forecasts, each with typical measurement noise added.

    For a difference d of the means, and the mean C of the covariances C1 and C2, it is
    d' C^-1 d / 8 + log(det C / sqrt(det C1 det C2)) / 2.
    """
    noise = _TYPICAL_NOISE_MAGNITUDE**2 * np.eye(len(first.magnitudes))
    first_covariance = first.covariance + noise
    second_covariance = second.covariance + noise
    mean_covariance = (first_covariance + second_covariance) / 2

    difference = first.magnitudes - second.magnitudes
    by_means = difference @ np.linalg.solve(mean_covariance, difference) / 8
    mean_log_determinant = (_log_determinant(first_covariance) + _log_determinant(second_covariance)) / 2
    by_covariances = (_log_determinant(mean_covariance) - mean_log_determinant) / 2
    return float(by_means + by_covariances)


def _log_determinant(covariance: Array) -> float:
    return float(np.linalg.slogdet(covariance).logabsdet)
