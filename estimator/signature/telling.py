"""Which coming pass would best tell apart the attitude laws that are still in the running."""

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

_AHEAD_S = 3 * DAY_S
_LOWEST_ELEVATION_DEG = 20.0
_LONGEST_VISIT_S = 3600.0
_SHORTEST_VISIT_S = 60.0
_MOST_COMPARED = 12
_SAMPLES = 8


@dataclass(frozen=True)
class TellingPass:
    """`information_nats` is what it is expected to teach; 0.7 would settle a choice between two equal laws."""

    interval: Interval
    site: Site
    information_nats: float

    def to_json(self) -> dict[str, Any]:
        return {
            "start": format_utc(self.interval.start_tai_s, 0),
            "end": format_utc(self.interval.end_tai_s, 0),
            "site": str(self.site),
            "information_nats": self.information_nats,
        }


def law_information_nats(forecaster: Forecaster, elements: ElementSet, site: Site, interval: Interval) -> float:
    """What a light curve over `interval` is expected to teach of the attitude law."""
    view = view_from(site, elements, np.linspace(*interval, _SAMPLES))
    return forecaster.law_information_nats(view, elements.norad_id)


def most_telling_pass(
    forecaster: Forecaster, elements: ElementSet, site: Site, after_tai_s: float
) -> TellingPass | None:
    """Of the observable passes in the three days from `after_tai_s`; None if there is none."""
    span = Interval(after_tai_s, after_tai_s + _AHEAD_S)
    search = find_passes([elements], site, span, min_elevation_deg=_LOWEST_ELEVATION_DEG)
    visits = _visits([found.interval for found in search.passes])
    candidates = [TellingPass(visit, site, law_information_nats(forecaster, elements, site, visit)) for visit in visits]
    return max(candidates, key=lambda candidate: candidate.information_nats, default=None)


def _visits(windows: Sequence[Interval]) -> list[Interval]:
    """A high object's night is cut into hours."""
    visits = [
        Interval(start_tai_s, min(start_tai_s + _LONGEST_VISIT_S, window.end_tai_s))
        for window in windows
        for start_tai_s in np.arange(window.start_tai_s, window.end_tai_s, _LONGEST_VISIT_S).tolist()
    ]
    return [visit for visit in visits if visit.duration_s >= _SHORTEST_VISIT_S][:_MOST_COMPARED]
