"""Predicts how bright an object will be at each opportunity.

The prediction comes from the best source that there is: the object's learned signature, its measured phase curve, its
target model, or else a diffuse sphere of an assumed size.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from observatory.planning.knowledge import PHASE_CURVE_RANGE_KM, Knowledge
from observatory.planning.signatures import forecast_by_signature
from observatory.planning.visibility_cache import ModelForecasts, Visibility
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.radiometry import sphere_magnitude
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import view_from

Source = Literal["signature", "history", "model", "sphere"]

# The uncertainty of each source, in magnitudes. A sphere's is wide because the object's size is only assumed.
_SPHERE_SIGMA = 2.0
_MODEL_SIGMA = 0.5
_HISTORY_SIGMA = 0.15
# A phase curve is trusted less for each degree between the phase angle wanted and the nearest that was measured.
_SIGMA_PER_DEG = 0.02
# A mode that leaves its roll open is averaged over these.
_ROLLS_RAD = np.linspace(0, 2 * np.pi, 6, endpoint=False)
# An arbitrary turn, which takes the 60 attitudes of the icosahedral group off the model's own axes.
_SKEW_RAD = [0.3, 0.5, 0.7]
# Keeps the magnitude of an unlit model finite.
_MAX_MAGNITUDE = 25.0
# A model is evaluated at this many times at most, and interpolated between them, to keep a plan quick.
_MAX_MODEL_TIMES = 60


def source_of(knowledge: Knowledge) -> Source:
    """Return the best source of brightness that `knowledge` holds."""
    if knowledge.signature:
        return "signature"
    if knowledge.phase_curve is not None:
        return "history"
    return "model" if knowledge.model else "sphere"


def predicted_magnitudes(
    site: Site, opportunities: Array, objects: Sequence[tuple[ElementSet, Knowledge, Visibility]]
) -> tuple[Array, Array]:
    """Return each opportunity's magnitude above the atmosphere, and its standard deviation.

    Args:
        site: Where the objects are seen from.
        opportunities: Those of all the `objects`, joined in order.
        objects: What is known of each. Forecasts that are slow to make are kept in its `Visibility`.
    """
    counts = [len(visibility.opportunities) for _, _, visibility in objects]
    phases_deg = opportunities["phase_angle_deg"]
    metre_sphere = sphere_magnitude(1.0, opportunities["range_km"], phases_deg)
    # Each source gives its magnitudes less this sphere's, which carries them to other ranges and phase angles.
    offsets = np.repeat([-5 * np.log10(_assumed_diameter_m(elements)) for elements, _, _ in objects], counts)
    sigmas = np.full(len(opportunities), _SPHERE_SIGMA)
    first = 0
    for (elements, knowledge, visibility), count in zip(objects, counts, strict=True):
        if not count:
            continue
        rows = slice(first, first + count)
        first += count
        if knowledge.signature:
            learned = visibility.signature_forecasts
            if learned is None or learned.signature is not knowledge.signature:
                learned = forecast_by_signature(knowledge.signature, elements, site, visibility.opportunities)
                visibility.signature_forecasts = learned
            offsets[rows] = learned.offsets
            sigmas[rows] = learned.sigmas_magnitude
        elif knowledge.phase_curve is not None:
            offsets[rows], sigmas[rows] = _by_phase_curve(knowledge.phase_curve, phases_deg[rows])
        elif knowledge.model:
            modelled = visibility.model_forecasts
            if modelled is None or modelled.model != knowledge.model:
                modelled = _by_model(site, elements, knowledge.model, opportunities["middle_tai_s"][rows])
                visibility.model_forecasts = modelled
            offsets[rows] = modelled.offsets
            sigmas[rows] = modelled.sigmas_magnitude
    return metre_sphere + offsets, sigmas


def attitude_law_nats(objects: Sequence[tuple[ElementSet, Knowledge, Visibility]]) -> Array:
    """Return each opportunity's information gain about the attitude law, which is zero without a signature.

    `predicted_magnitudes` must have been called on these `objects` first.
    """
    parts = []
    for _, knowledge, visibility in objects:
        if knowledge.signature and visibility.signature_forecasts:
            parts.append(visibility.signature_forecasts.law_nats)
        else:
            parts.append(np.zeros(len(visibility.opportunities)))
    return np.concatenate(parts)


def _by_phase_curve(phase_curve: Array, phases_deg: Array) -> tuple[Array, Array]:
    """Return the offsets from a one-metre sphere, and their uncertainties, interpolated in phase angle."""
    measured_deg, magnitudes, scatters = phase_curve
    measured_offsets = magnitudes - sphere_magnitude(1.0, PHASE_CURVE_RANGE_KM, measured_deg)
    to_nearest_deg = np.abs(phases_deg[:, None] - measured_deg).min(axis=1)
    curve_sigmas = np.hypot(_HISTORY_SIGMA, _SIGMA_PER_DEG * to_nearest_deg)
    sigmas = np.hypot(np.interp(phases_deg, measured_deg, scatters), curve_sigmas)
    return np.interp(phases_deg, measured_deg, measured_offsets), sigmas


def _assumed_diameter_m(elements: ElementSet) -> float:
    """Return a typical size for this kind of object.

    What is catalogued high up is large, since nothing smaller is found there. A survey looks for the small.
    """
    if elements.norad_id < 0:
        return 1.0
    if "DEB" in (elements.name or "").split():
        return 0.3 if elements.is_low_orbit else 1.0
    return 2.0 if elements.is_low_orbit else 5.0


def _by_model(site: Site, elements: ElementSet, model: TargetModel, tai_s: Array) -> ModelForecasts:
    """Average the model's flux over its modes, or over all attitudes if it has none. The spread adds uncertainty."""
    times_tai_s = np.unique(tai_s)
    times_tai_s = times_tai_s[np.unique(np.linspace(0, len(times_tai_s) - 1, _MAX_MODEL_TIMES).astype(int))]
    view = view_from(site, elements, times_tai_s)
    attitudes = [
        body_from_gcrs(mode, view, {}, 0 * _ROLLS_RAD if mode.roll else _ROLLS_RAD)
        for mode in model.modes
        if not mode.other_objects
    ]
    if attitudes:
        all_attitudes = np.concatenate(attitudes)
    else:
        all_attitudes = (Rotation.create_group("I") * Rotation.from_rotvec(_SKEW_RAD)).as_matrix()[:, None]
    fluxes = Lighting(model.facets, all_attitudes, view).fluxes().sum(-1)  # attitude, time
    mean_flux = fluxes.mean(axis=0)
    magnitudes = np.minimum(magnitude_of(mean_flux), _MAX_MAGNITUDE)
    offsets = magnitudes - sphere_magnitude(1.0, view.range_km, view.phase_angle_deg)
    sigmas = np.hypot(_MODEL_SIGMA, fluxes.std(axis=0) / np.maximum(mean_flux, 1e-30))
    return ModelForecasts(model, np.interp(tai_s, times_tai_s, offsets), np.interp(tai_s, times_tai_s, sigmas))
