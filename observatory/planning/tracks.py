"""The geometry of many passes at once, sampled on one flat array.

A *local* vector is a direction in the site's own axes: east, north and up. Directions here are geometric, with no
light time or refraction, which is accurate enough to plan by.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array
from skymodel.earth.frames import itrs_from_gcrs, itrs_from_teme
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator, sample_teme
from skymodel.visibility.passes import Pass

# The step for a high, round orbit, which moves by a degree or so in this time.
_SLOW_STEP_S = 120.0
# A more eccentric orbit may be fast near perigee, so it is sampled as a low one is.
_MAX_SLOW_ECCENTRICITY = 0.1
# The samples of one pass: enough to interpolate between, and few enough to bound the memory of a batch.
_MIN_SAMPLES = 3
_MAX_SAMPLES = 400
# Interpolating along a chord of this length misplaces the Sun or the Moon by a few arcseconds.
_SKY_STEP_S = 300.0


@dataclass(frozen=True)
class Tracks:
    """Passes, each sampled evenly from its start to its end, and laid end to end in arrays of n samples.

    Attributes:
        site: Where they are seen from.
        passes: The passes, in the order of their samples.
        offsets: Pass `p` has the samples from `offsets[p]` up to `offsets[p + 1]`.
        tai_s: Shape (n,).
        local: Unit vectors toward the object (east, north, up), shape (n, 3).
        range_km: Shape (n,).
        states: The object's position and velocity in TEME, in km and km/s, shape (n, 6).
        toward_teme: Unit vectors from the site toward the object in TEME, shape (n, 3).
    """

    site: Site
    passes: Sequence[Pass]
    offsets: Array
    tai_s: Array
    local: Array
    range_km: Array
    states: Array
    toward_teme: Array

    @property
    def pass_indices(self) -> Array:
        """The pass that each sample belongs to, shape (n,)."""
        return np.repeat(np.arange(len(self.passes)), np.diff(self.offsets))

    def interpolate(self, values: Array, passes: Array, tai_s: Array) -> Array:
        """Interpolate a sampled quantity linearly, in many passes at once, which `np.interp` cannot do.

        Args:
            values: One entry for each sample, shape (n, ...).
            passes, tai_s: The index of a pass and a time within it, for each result, shape (m,).
        """
        first = self.offsets[passes]
        last = self.offsets[passes + 1] - 1
        steps = (tai_s - self.tai_s[first]) / (self.tai_s[last] - self.tai_s[first]) * (last - first)
        before = first + np.clip(steps.astype(int), 0, last - first - 1)
        weight = (first + steps - before).reshape(-1, *[1] * (values.ndim - 1))
        return np.asarray(values[before] * (1 - weight) + values[before + 1] * weight)


def sample_tracks(site: Site, passes: Sequence[Pass], element_sets: Sequence[ElementSet], fast_step_s: float) -> Tracks:
    """Sample passes by SGP4.

    Args:
        site: Where they are seen from.
        passes: At least one.
        element_sets: One for each pass.
        fast_step_s: The step wanted for low or eccentric orbits.
    """
    starts_tai_s, ends_tai_s = np.array([(visible.start_tai_s, visible.end_tai_s) for visible in passes]).T
    durations_s = ends_tai_s - starts_tai_s
    steps_s = [fast_step_s if _is_fast(elements) else _SLOW_STEP_S for elements in element_sets]
    counts = np.clip(durations_s // steps_s + 2, _MIN_SAMPLES, _MAX_SAMPLES).astype(int)
    offsets = np.append(0, np.cumsum(counts))
    pass_indices = np.repeat(np.arange(len(passes)), counts)
    fractions = (np.arange(offsets[-1]) - offsets[pass_indices]) / (counts[pass_indices] - 1)
    tai_s = starts_tai_s[pass_indices] + fractions * durations_s[pass_indices]
    tai_s = np.where(fractions < 1, tai_s, ends_tai_s[pass_indices])  # the end exactly, free of round-off

    propagators = {elements: Propagator(elements) for elements in set(element_sets)}
    states, _ = sample_teme([propagators[elements] for elements in element_sets], counts, tai_s)
    to_itrs = itrs_from_teme(tai_s)
    position_teme_km = states[:, :3]
    from_site_teme_km = position_teme_km - site.position_itrs_km @ to_itrs
    range_km = np.sqrt(np.einsum("ni,ni->n", from_site_teme_km, from_site_teme_km))
    toward_teme = from_site_teme_km / range_km[:, None]
    local = np.einsum("nij,nj->ni", to_itrs, toward_teme) @ site.east_north_up_itrs.T
    return Tracks(site, passes, offsets, tai_s, local, range_km, states, toward_teme)


def _is_fast(elements: ElementSet) -> bool:
    return elements.is_low_orbit or elements.eccentricity > _MAX_SLOW_ECCENTRICITY


def sun_and_moon(site: Site, tai_s: Array) -> tuple[Array, Array]:
    """Return local vectors from `site` toward the Sun and the Moon at the times `tai_s`, each of shape (n, 3).

    They are interpolated on a coarse grid of times, so they are of unit length only to a part in ten thousand.
    """
    cells, cell_of_time = np.unique(tai_s // _SKY_STEP_S, return_inverse=True)
    edges_tai_s = (cells[:, None] + [0, 1]) * _SKY_STEP_S
    bodies_gcrs_km = np.stack([sun_gcrs_km(edges_tai_s), moon_gcrs_km(edges_tai_s)])  # body, cell, edge, axis
    from_site_km = np.einsum("neij,bnej->bnei", itrs_from_gcrs(edges_tai_s), bodies_gcrs_km) - site.position_itrs_km
    at_edges = from_site_km @ site.east_north_up_itrs.T / np.linalg.norm(from_site_km, axis=-1, keepdims=True)
    weight = (tai_s / _SKY_STEP_S - cells[cell_of_time])[:, None]
    sun, moon = at_edges[:, cell_of_time, 0] * (1 - weight) + at_edges[:, cell_of_time, 1] * weight
    return sun, moon


def angle_apart_deg(first: Array, second: Array) -> Array:
    """Return the angle between the vectors `first` and `second`, each of shape (n, 3) and of about unit length."""
    squared_lengths = np.einsum("ni,ni->n", first, first) * np.einsum("ni,ni->n", second, second)
    cosine = np.einsum("ni,ni->n", first, second) / np.sqrt(squared_lengths)
    return np.asarray(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def elevation_deg(local: Array) -> Array:
    """Return the elevation of `local` vectors (east, north, up), whose shape is (..., 3)."""
    return np.asarray(np.degrees(np.arctan2(local[..., 2], np.hypot(local[..., 0], local[..., 1]))))
