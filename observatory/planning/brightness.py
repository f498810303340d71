"""How bright an object will be: by its signature, else by its own history, else by its model, else as a sphere."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from observatory.planning.knowledge import Knowledge
from observatory.planning.signatures import forecast_chances
from observatory.planning.visibility_cache import Prospect
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.radiometry import sphere_magnitude
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import view_from

Source = Literal["signature", "history", "model", "sphere"]
_SPHERE_SIGMA = 2.0
_MODEL_SIGMA = 0.5
_HISTORY_SIGMA = 0.15
_SIGMA_PER_DEG = 0.02
_ROLLS_RAD = np.linspace(0, 2 * np.pi, 6, endpoint=False)
_FAINTEST = 25.0
_MOST_MODELLED = 60


def source_of(knowledge: Knowledge) -> Source:
    if knowledge.signature:
        return "signature"
    return "history" if knowledge.phase_curve is not None else "model" if knowledge.model else "sphere"


def predicted_magnitudes(
    site: Site, chances: Array, objects: Sequence[tuple[ElementSet, Knowledge, Prospect]]
) -> tuple[Array, Array]:
    """Each chance's magnitude above the air, and its standard deviation. `chances` are the prospects', joined."""
    counts = [len(prospect.chances) for _, _, prospect in objects]
    phases_deg = chances["phase_angle_deg"]
    metre_sphere = sphere_magnitude(1.0, chances["range_km"], phases_deg)
    # Each source gives its magnitudes less this sphere's, which carries them to other ranges and phase angles.
    offsets = np.repeat([-5 * np.log10(_usual_diameter_m(elements)) for elements, _, _ in objects], counts)
    sigmas = np.full(len(chances), _SPHERE_SIGMA)
    first = 0
    for (elements, knowledge, prospect), count in zip(objects, counts, strict=True):
        rows = slice(first, first + count)
        first = first + count
        if count and knowledge.signature:
            if prospect.forecasts is None or prospect.forecasts.signature is not knowledge.signature:
                prospect.forecasts = forecast_chances(knowledge.signature, elements, site, prospect.chances)
            offsets[rows], sigmas[rows] = prospect.forecasts.offsets, prospect.forecasts.sigmas_magnitude
        elif count and knowledge.phase_curve is not None:
            seen_deg, magnitudes, scatters = knowledge.phase_curve
            offsets[rows] = np.interp(phases_deg[rows], seen_deg, magnitudes - sphere_magnitude(1.0, 1000.0, seen_deg))
            unseen_deg = np.abs(phases_deg[rows, None] - seen_deg).min(axis=1)
            doubt = np.hypot(_HISTORY_SIGMA, _SIGMA_PER_DEG * unseen_deg)
            sigmas[rows] = np.hypot(np.interp(phases_deg[rows], seen_deg, scatters), doubt)
        elif count and knowledge.model:
            if prospect.modelled is None or prospect.modelled[0] != knowledge.model:
                prospect.modelled = (
                    knowledge.model,
                    *_by_model(site, elements, knowledge, chances["middle_tai_s"][rows]),
                )
            _, offsets[rows], sigmas[rows] = prospect.modelled
    return metre_sphere + offsets, sigmas


def law_nats_of(objects: Sequence[tuple[ElementSet, Knowledge, Prospect]]) -> Array:
    """What each chance would teach of its object's attitude law. `predicted_magnitudes` must have been asked first."""
    return np.concatenate(
        [
            prospect.forecasts.law_nats
            if knowledge.signature and prospect.forecasts
            else np.zeros(len(prospect.chances))
            for _, knowledge, prospect in objects
        ]
    )


def _usual_diameter_m(elements: ElementSet) -> float:
    """What is catalogued high up is large, since nothing smaller is found there. A survey looks for the small."""
    if elements.norad_id < 0:
        return 1.0
    if "DEB" in (elements.name or "").split():
        return 0.3 if elements.is_low_orbit else 1.0
    return 2.0 if elements.is_low_orbit else 5.0


def _by_model(site: Site, elements: ElementSet, knowledge: Knowledge, tai_s: Array) -> tuple[Array, Array]:
    """Over its modes, or over all attitudes if it has none; the spread among them is part of the doubt."""
    assert knowledge.model
    times_tai_s = np.unique(tai_s)
    times_tai_s = times_tai_s[np.unique(np.linspace(0, len(times_tai_s) - 1, _MOST_MODELLED).astype(int))]
    view = view_from(site, elements, times_tai_s)
    attitudes = [
        body_from_gcrs(mode, view, {}, 0 * _ROLLS_RAD if mode.roll else _ROLLS_RAD)
        for mode in knowledge.model.modes
        if not mode.other_objects
    ]
    any_way = (Rotation.create_group("I") * Rotation.from_rotvec([0.3, 0.5, 0.7])).as_matrix()[:, None]
    fluxes = (
        Lighting(knowledge.model.facets, np.concatenate(attitudes) if attitudes else any_way, view).fluxes().sum(-1)
    )
    mean = fluxes.mean(axis=0)
    spread = fluxes.std(axis=0)
    offsets = np.minimum(magnitude_of(mean), _FAINTEST) - sphere_magnitude(1.0, view.range_km, view.phase_angle_deg)
    sigmas = np.hypot(_MODEL_SIGMA, spread / np.maximum(mean, 1e-30))
    return np.interp(tai_s, times_tai_s, offsets), np.interp(tai_s, times_tai_s, sigmas)
