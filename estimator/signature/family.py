"""Which satellites are of one design, as far as a catalogue tells."""

import re

from estimator.signature.passes import ObservedPass
from estimator.signature.record import Signature
from skymodel.elements.element_set import ElementSet

_NUMBERED_NAME = re.compile(r"([A-Z][A-Z0-9 ]*?[A-Z])[- ]+[A-Z]{0,2}\d[-0-9A-Z]*(?: *[(\[].*)?")
# Names that are given to satellites of many designs.
_CATCH_ALLS = frozenset(
    {"COSMOS", "KOSMOS", "USA", "OPS", "OBJECT", "TBA", "UNKNOWN", "DEMO", "YAOGAN", "SHIJIAN", "SHIYAN", "GAOFEN"}
    | {"SENTINEL", "EXPLORER", "NOAA", "LANDSAT", "METEOR", "FENGYUN", "JILIN", "HAIYANG", "CARTOSAT", "SPOT"}
)
_LEAST_REV_DAY = 1.5  # geostationary fleets are bought from many makers
# The bands begin at 4, 9, 14 degrees and so on, which no large constellation's inclination lies near.
_SHELL_REV_DAY = 0.25
_BAND_DEG = 5.0
_NEWCOMER_PASSES = _SHARED_PASSES = 16


def family_of(elements: ElementSet) -> str | None:
    """A name such as `IRIDIUM 85/14.25`, for numbered satellites in the same orbital shell; None for any other.

    The inclination in degrees and the revolutions a day are part of it, since the generations of a constellation fly in
    different shells, and a satellite that is still raising its orbit flies in another attitude.
    """
    match = _NUMBERED_NAME.fullmatch((elements.name or "").upper().strip())
    if match is None or match[1].split()[0] in _CATCH_ALLS or elements.mean_motion_rev_day < _LEAST_REV_DAY:
        return None
    shell_rev_day = elements.mean_motion_rev_day // _SHELL_REV_DAY * _SHELL_REV_DAY
    band_deg = (elements.inclination_deg + _BAND_DEG / 5) // _BAND_DEG * _BAND_DEG
    return f"{match[1]} {band_deg:.0f}/{shell_rev_day:g}"


def is_newcomer(signature: Signature) -> bool:
    """Whether the object still has much to learn from its family. Later, that could only mislead it."""
    own = [judged for judged in signature.passes if judged.observed.norad_id == signature.norad_id]
    return not signature.earlier and len(own) + signature.forgotten_count < _NEWCOMER_PASSES


def shared_passes(signature: Signature) -> list[ObservedPass]:
    """The latest that the object has to teach its family. One that spins, or has changed, is no example."""
    own = [judged for judged in signature.passes if judged.observed.norad_id == signature.norad_id]
    if signature.earlier or any(judged.observed.variability == "periodic" for judged in own):
        return []
    return [judged.observed for judged in own if not judged.departs][-_SHARED_PASSES:]
