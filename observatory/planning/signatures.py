"""Learned signatures as the planner uses them: how bright each chance will be, and what it would teach of the law."""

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
_MOST_HELD = 32
_MOST_READ_AT_ONCE = 4
_LEAST_PASSES = 2
_FORECAST_TIMES = 60
_COMPARED_VISITS = 12


@dataclass(frozen=True, eq=False)
class HeldSignature:
    """`signature` is None if the stored one of that `version` has too few passes to forecast from."""

    version: int
    signature: Signature | None


@dataclass(frozen=True)
class ChanceForecasts:
    """For each of an object's chances. `offsets` are its magnitudes less those of a sphere one metre across."""

    signature: Signature
    offsets: Array
    sigmas_magnitude: Array
    law_nats: Array


def stored_forecaster(session: Session, norad_id: int) -> Forecaster | None:
    signature = _stored(session, norad_id)
    return signature.forecaster() if signature else None


def held_signatures(
    session: Session, norad_ids: Sequence[int], before: Mapping[int, HeldSignature]
) -> dict[int, HeldSignature]:
    """Of the first few dozen of these objects that have one. A plan reads only a few anew, and the next plan more."""
    versions = signature_versions(session, set(norad_ids)) if norad_ids else {}
    held: dict[int, HeldSignature] = {}
    reads = 0
    for norad_id in [own for own in dict.fromkeys(norad_ids) if own in versions][:_MOST_HELD]:
        is_current = norad_id in before and before[norad_id].version == versions[norad_id]
        if not is_current and reads < _MOST_READ_AT_ONCE:
            held[norad_id] = HeldSignature(versions[norad_id], _stored(session, norad_id))
            reads += 1
        elif norad_id in before:
            held[norad_id] = before[norad_id]
    return held


def forecast_chances(signature: Signature, elements: ElementSet, site: Site, chances: Array) -> ChanceForecasts:
    """Forecasts are made at a few of the chances, and the others take theirs from those nearest in time."""
    forecaster = signature.forecaster()
    middles_tai_s = chances["middle_tai_s"]
    times_tai_s = np.unique(middles_tai_s)
    times_tai_s = times_tai_s[np.unique(np.linspace(0, len(times_tai_s) - 1, _FORECAST_TIMES).astype(int))]
    view = view_from(site, elements, times_tai_s)
    brightness = forecaster.brightness(view, elements.norad_id)
    offsets = brightness.magnitudes - sphere_magnitude(1.0, view.range_km, view.phase_angle_deg)

    # One chance stands for each pass, or for each hour of a high object's night.
    hours = (chances["window_end_tai_s"] - middles_tai_s) // 3600
    _, group_of = np.unique(chances["window_end_tai_s"] - 3600 * hours, return_inverse=True)
    nats = np.zeros(group_of.max() + 1)
    for group in range(min(len(nats), _COMPARED_VISITS)):
        own = np.sort(chances[group_of == group][["middle_tai_s", "duration_s"]], order="middle_tai_s")
        middle_tai_s, duration_s = own[len(own) // 2].tolist()
        visit = Interval(middle_tai_s - duration_s / 2, middle_tai_s + duration_s / 2)
        nats[group] = law_information_nats(forecaster, elements, site, visit)
    nats[_COMPARED_VISITS:] = nats[:_COMPARED_VISITS].mean()
    return ChanceForecasts(
        signature,
        np.interp(middles_tai_s, times_tai_s, offsets),
        np.interp(middles_tai_s, times_tai_s, brightness.sigmas_magnitude),
        nats[group_of],
    )


def _stored(session: Session, norad_id: int) -> Signature | None:
    with suppress(InputError):
        signature = parse_signature(signature_of(session, norad_id) or {}, "a stored signature")
        return signature if len(signature.learned_passes) >= _LEAST_PASSES else None
    return None
