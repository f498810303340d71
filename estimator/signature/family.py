"""Families: which satellites are of one design, as far as a catalogue tells, and which passes they share."""

import re

from estimator.signature.passes import ObservedPass
from estimator.signature.record import ScoredPass, Signature
from skymodel.elements.element_set import ElementSet

# A series name, then a serial number that may begin with a letter or two, and perhaps a remark in brackets.
_NUMBERED_NAME = re.compile(r"(?P<series>[A-Z][A-Z0-9 ]*?[A-Z])[- ]+[A-Z]{0,2}\d[-0-9A-Z]*(?: *[(\[].*)?")
# These names are given to satellites of many designs.
_CATCH_ALL_NAMES = frozenset(
    {"COSMOS", "KOSMOS", "USA", "OPS", "OBJECT", "TBA", "UNKNOWN", "DEMO", "YAOGAN", "SHIJIAN", "SHIYAN", "GAOFEN"}
    | {"SENTINEL", "EXPLORER", "NOAA", "LANDSAT", "METEOR", "FENGYUN", "JILIN", "HAIYANG", "CARTOSAT", "SPOT"}
)
_MIN_MEAN_MOTION_REV_DAY = 1.5  # geostationary fleets are bought from many makers
_SHELL_WIDTH_REV_DAY = 0.25  # about 80 km of height in a low orbit
# The bands of inclination begin at 4, 9, 14 degrees and so on, which no large constellation's inclination lies near.
_BAND_WIDTH_DEG = 5.0
_BAND_SHIFT_DEG = 1.0
# A verdict takes up to about this many passes. An object borrows until it has as many, and lends no more.
_NEWCOMER_PASSES = 16
_MAX_SHARED_PASSES = _NEWCOMER_PASSES


def family_of(elements: ElementSet) -> str | None:
    """Return a name such as `IRIDIUM 85/14.25` for numbered satellites in one orbital shell, and None for any other.

    The inclination in degrees and the revolutions a day are part of it, since the generations of a constellation fly in
    different shells, and a satellite that is still raising its orbit flies in another attitude.
    """
    match = _NUMBERED_NAME.fullmatch((elements.name or "").upper().strip())
    if match is None:
        return None
    series = match["series"]
    if series.split()[0] in _CATCH_ALL_NAMES or elements.mean_motion_rev_day < _MIN_MEAN_MOTION_REV_DAY:
        return None
    shell_rev_day = elements.mean_motion_rev_day // _SHELL_WIDTH_REV_DAY * _SHELL_WIDTH_REV_DAY
    band_deg = (elements.inclination_deg + _BAND_SHIFT_DEG) // _BAND_WIDTH_DEG * _BAND_WIDTH_DEG
    return f"{series} {band_deg:.0f}/{shell_rev_day:g}"


def is_newcomer(signature: Signature) -> bool:
    """Tell whether the object still has much to learn from its family. Later, that could only mislead it."""
    pass_count = len(_object_passes(signature)) + signature.forgotten_count
    return not signature.earlier and pass_count < _NEWCOMER_PASSES


def shared_passes(signature: Signature) -> list[ObservedPass]:
    """Return the latest passes that the object can teach its family. One that spins, or has changed, is no example."""
    passes = _object_passes(signature)
    if signature.earlier or any(scored.observed.variability == "periodic" for scored in passes):
        return []
    return [scored.observed for scored in passes if not scored.departs][-_MAX_SHARED_PASSES:]


def _object_passes(signature: Signature) -> list[ScoredPass]:
    return [scored for scored in signature.passes if scored.observed.norad_id == signature.norad_id]
