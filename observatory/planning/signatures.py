"""Learned signatures as the planner uses them: to predict brightness, and what a visit would tell of attitude."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from estimator.signature.file import parse_signature
from estimator.signature.forecasting import Forecaster
from estimator.signature.record import Signature
from estimator.signature.telling import law_information_nats
from observatory.store.session import Session
from observatory.store.signatures import signature_of, signature_versions
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.radiometry import sphere_magnitude
from skymodel.time.interval import Interval
from skymodel.visibility.view import view_from

# Each takes a few tenths of a second to read and forecast from, and a plan must not wait long.
_MAX_CACHED = 32
_MAX_READS_PER_PLAN = 4
# One pass cannot show how the brightness repeats from pass to pass.
_MIN_PASSES = 2
# Forecasts are slow, so they are made at this many times, and laws are compared for this many visits, at most.
_FORECAST_TIMES = 60
_COMPARED_VISITS = 12


@dataclass(frozen=True, eq=False)
class CachedSignature:
    """A parsed signature that is kept from one plan to the next.

    Attributes:
        version: The store's version of it.
        signature: None if that version has too few passes to forecast from, or cannot be read.
    """

    version: int
    signature: Signature | None


@dataclass(frozen=True)
class SignatureForecasts:
    """What a signature predicts for each of an object's opportunities.

    Attributes:
        signature: The one that these were made from.
        offsets: The magnitudes, less those of a sphere one metre across.
        sigmas_magnitude: Their standard deviations.
        law_nats: The expected information gain about which attitude law the object follows.
    """

    signature: Signature
    offsets: Array
    sigmas_magnitude: Array
    law_nats: Array


def stored_forecaster(session: Session, norad_id: int) -> Forecaster | None:
    """Return a forecaster from the stored signature of `norad_id`, or None if it has no usable one."""
    signature = _read_signature(session, norad_id)
    return signature.forecaster() if signature else None


def cached_signatures(
    session: Session, norad_ids: Sequence[int], previous: Mapping[int, CachedSignature]
) -> dict[int, CachedSignature]:
    """Return the signatures of the first few dozen of these objects that have one, by catalogue number.

    Args:
        session: Where new versions are read from. A plan reads only a few anew, and the next plan more.
        norad_ids: The objects, with the most important first.
        previous: What this returned for the last plan.
    """
    versions = signature_versions(session, set(norad_ids)) if norad_ids else {}
    cached: dict[int, CachedSignature] = {}
    reads = 0
    with_signature = [norad_id for norad_id in dict.fromkeys(norad_ids) if norad_id in versions]
    for norad_id in with_signature[:_MAX_CACHED]:
        is_current = norad_id in previous and previous[norad_id].version == versions[norad_id]
        if not is_current and reads < _MAX_READS_PER_PLAN:
            cached[norad_id] = CachedSignature(versions[norad_id], _read_signature(session, norad_id))
            reads += 1
        elif norad_id in previous:
            cached[norad_id] = previous[norad_id]
    return cached


def forecast_by_signature(
    signature: Signature, elements: ElementSet, site: Site, opportunities: Array
) -> SignatureForecasts:
    """Forecast at a few of an object's opportunities, and give the others the results of those nearest in time.

    Args:
        signature, elements: The object's.
        site: Where it is seen from.
        opportunities: Its `OPPORTUNITY` records, of which there is at least one.
    """
    forecaster = signature.forecaster()
    middles_tai_s = opportunities["middle_tai_s"]
    times_tai_s = np.unique(middles_tai_s)
    times_tai_s = times_tai_s[np.unique(np.linspace(0, len(times_tai_s) - 1, _FORECAST_TIMES).astype(int))]
    view = view_from(site, elements, times_tai_s)
    brightness = forecaster.brightness(view, elements.norad_id)
    offsets = brightness.magnitudes - sphere_magnitude(1.0, view.range_km, view.phase_angle_deg)

    # One opportunity stands for each pass, or for each hour of a high object's night.
    hours_to_end = (opportunities["window_end_tai_s"] - middles_tai_s) // 3600
    _, group_of = np.unique(opportunities["window_end_tai_s"] - 3600 * hours_to_end, return_inverse=True)
    nats = np.zeros(group_of.max() + 1)
    for group in range(min(len(nats), _COMPARED_VISITS)):
        in_group = np.sort(opportunities[group_of == group][["middle_tai_s", "duration_s"]], order="middle_tai_s")
        middle_tai_s, duration_s = in_group[len(in_group) // 2].tolist()
        visit = Interval(middle_tai_s - duration_s / 2, middle_tai_s + duration_s / 2)
        nats[group] = law_information_nats(forecaster, elements, site, visit)
    nats[_COMPARED_VISITS:] = nats[:_COMPARED_VISITS].mean()
    return SignatureForecasts(
        signature,
        np.interp(middles_tai_s, times_tai_s, offsets),
        np.interp(middles_tai_s, times_tai_s, brightness.sigmas_magnitude),
        nats[group_of],
    )


def _read_signature(session: Session, norad_id: int) -> Signature | None:
    with suppress(InputError):
        signature = parse_signature(signature_of(session, norad_id) or {}, "a stored signature")
        return signature if len(signature.learned_passes) >= _MIN_PASSES else None
    return None
