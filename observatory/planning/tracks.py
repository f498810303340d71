"""Many passes at once, sampled in the site's own axes (east, north, up)."""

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

_SLOW_STEP_S = 120.0
_MOST_SAMPLES = 400
_SKY_STEP_S = 300.0  # a chord of this long misses the Sun or the Moon by a few arcseconds


@dataclass(frozen=True)
class Tracks:
    """Each pass has the samples from its entry in `firsts` to the next, evenly spaced. States are in TEME."""

    site: Site
    passes: Sequence[Pass]
    firsts: Array
    tai_s: Array
    local: Array
    range_km: Array
    states: Array
    toward_teme: Array

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.passes)), np.diff(self.firsts))

    def between(self, values: Array, passes: Array, tai_s: Array) -> Array:
        """One of the sampled quantities at other times within these passes."""
        first = self.firsts[passes]
        last = self.firsts[passes + 1] - 1
        place = (tai_s - self.tai_s[first]) / (self.tai_s[last] - self.tai_s[first]) * (last - first)
        before = first + np.clip(place.astype(int), 0, last - first - 1)
        share = (first + place - before).reshape(-1, *[1] * (values.ndim - 1))
        return np.asarray(values[before] * (1 - share) + values[before + 1] * share)


def sample_tracks(site: Site, passes: Sequence[Pass], element_sets: Sequence[ElementSet], fast_step_s: float) -> Tracks:
    """`element_sets` has one entry for each pass."""
    spans = np.array([(visible.start_tai_s, visible.end_tai_s) for visible in passes])
    steps_s = [fast_step_s if own.is_low_orbit or own.eccentricity > 0.1 else _SLOW_STEP_S for own in element_sets]
    counts = np.clip((spans[:, 1] - spans[:, 0]) // steps_s + 2, 3, _MOST_SAMPLES).astype(int)
    firsts = np.append(0, np.cumsum(counts))
    owners = np.repeat(np.arange(len(passes)), counts)
    shares = (np.arange(firsts[-1]) - firsts[owners]) / (counts[owners] - 1)
    tai_s = np.where(shares < 1, spans[owners, 0] + shares * (spans[:, 1] - spans[:, 0])[owners], spans[owners, 1])
    propagators = {elements: Propagator(elements) for elements in set(element_sets)}
    states, _ = sample_teme([propagators[elements] for elements in element_sets], counts, tai_s)
    rotation = itrs_from_teme(tai_s)
    offset_km = states[:, :3] - site.position_itrs_km @ rotation
    range_km = np.sqrt(np.einsum("ni,ni->n", offset_km, offset_km))
    toward = offset_km / range_km[:, None]
    local = np.einsum("nij,nj->ni", rotation, toward) @ site.east_north_up_itrs.T
    return Tracks(site, passes, firsts, tai_s, local, range_km, states, toward)


def sun_and_moon(site: Site, tai_s: Array) -> tuple[Array, Array]:
    """Local vectors toward each, of unit length to a part in ten thousand."""
    nodes, which = np.unique(tai_s // _SKY_STEP_S, return_inverse=True)
    ends_tai_s = (nodes[:, None] + [0, 1]) * _SKY_STEP_S
    bodies_km = np.stack([sun_gcrs_km(ends_tai_s), moon_gcrs_km(ends_tai_s)])
    from_site_km = np.einsum("neij,bnej->bnei", itrs_from_gcrs(ends_tai_s), bodies_km) - site.position_itrs_km
    ends = from_site_km @ site.east_north_up_itrs.T / np.linalg.norm(from_site_km, axis=-1, keepdims=True)
    share = (tai_s / _SKY_STEP_S - nodes[which])[:, None]
    sun, moon = ends[:, which, 0] * (1 - share) + ends[:, which, 1] * share
    return sun, moon


def apart_deg(first: Array, second: Array) -> Array:
    """Of vectors of about unit length."""
    lengths2 = np.einsum("ni,ni->n", first, first) * np.einsum("ni,ni->n", second, second)
    return np.asarray(np.degrees(np.arccos(np.clip(np.einsum("ni,ni->n", first, second) / np.sqrt(lengths2), -1, 1))))


def elevation_deg(local: Array) -> Array:
    return np.asarray(np.degrees(np.arctan2(local[..., 2], np.hypot(local[..., 0], local[..., 1]))))
