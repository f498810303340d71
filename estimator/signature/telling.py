"""Which coming pass would best tell apart the attitude laws that are still likely, by its expected information."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.signature.forecasting import Forecaster
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.passes import find_passes
from skymodel.visibility.view import view_from

_SEARCH_SPAN_S = 3 * DAY_S
_MIN_ELEVATION_DEG = 20.0
_MAX_VISIT_S = 3600.0  # as long as a pass may be when it is learned
_MIN_VISIT_S = 60.0
# Each visit costs a forecast by every expert, so only the first few are compared, each at a few times.
_MAX_COMPARED_VISITS = 12
_TIMES_PER_VISIT = 8


@dataclass(frozen=True)
class InformativePass:
    """A coming pass, and what observing it is expected to teach of the attitude law.

    Attributes:
        interval: When to observe.
        site: From where.
        information_nats: The expected information. A value of 0.7 would settle a choice between two equal laws.
    """

    interval: Interval
    site: Site
    information_nats: float

    def to_json(self) -> dict[str, Any]:
        """Return it as it appears in an estimate's `signature`."""
        return {
            "start": format_utc(self.interval.start_tai_s, 0),
            "end": format_utc(self.interval.end_tai_s, 0),
            "site": str(self.site),
            "information_nats": self.information_nats,
        }


def law_information_nats(forecaster: Forecaster, elements: ElementSet, site: Site, interval: Interval) -> float:
    """Return what a light curve taken from `site` over `interval` is expected to teach of the attitude law."""
    view = view_from(site, elements, np.linspace(*interval, _TIMES_PER_VISIT))
    return forecaster.law_information_nats(view, elements.norad_id)


def find_informative_pass(
    forecaster: Forecaster, elements: ElementSet, site: Site, after_tai_s: float
) -> InformativePass | None:
    """Return the most informative observable pass in the three days from `after_tai_s`, or None if there is none."""
    span = Interval(after_tai_s, after_tai_s + _SEARCH_SPAN_S)
    search = find_passes([elements], site, span, min_elevation_deg=_MIN_ELEVATION_DEG)
    candidates = [
        InformativePass(visit, site, law_information_nats(forecaster, elements, site, visit))
        for visit in _visits([found.interval for found in search.passes])
    ]
    return max(candidates, key=lambda candidate: candidate.information_nats, default=None)


def _visits(windows: Sequence[Interval]) -> list[Interval]:
    """Return the first few windows that are long enough, with a high object's night cut into hours."""
    visits = []
    for window in windows:
        for start_tai_s in np.arange(window.start_tai_s, window.end_tai_s, _MAX_VISIT_S).tolist():
            visit = Interval(start_tai_s, min(start_tai_s + _MAX_VISIT_S, window.end_tai_s))
            if visit.duration_s >= _MIN_VISIT_S:
                visits.append(visit)
    return visits[:_MAX_COMPARED_VISITS]
