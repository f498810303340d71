"""A weighted sample of attitudes, and the distinct solutions in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, unit
from skymodel.time.utc import format_utc

CLUSTER_RADIUS_DEG = 30.0
_MOST_CLUSTERS = 48
_REPORTED_WEIGHT = 0.999
_SEEDS = 512
_NEIGHBOURS = 10


@dataclass(frozen=True)
class Cluster:
    """The particles within `CLUSTER_RADIUS_DEG` of `quaternion`; `spread_deg` is their rms distance from it."""

    weight: float
    quaternion: Array
    spread_deg: float
    rate_rad_s: Array

    def to_json(self) -> dict[str, Any]:
        return {
            "weight": self.weight,
            "quaternion": self.quaternion.tolist(),
            "spread_deg": self.spread_deg,
            "rate_deg_s": np.degrees(self.rate_rad_s).tolist(),
        }


def apart_deg(first: Array, second: Array) -> Array:
    """Between every one of the first quaternions and every one of the second."""
    return np.asarray(np.degrees(2 * np.arccos(np.minimum(np.abs(first @ second.T), 1))))


@dataclass(frozen=True)
class Cloud:
    """Equally likely particles. Each one's rate, about the body's axes, is uncertain by `rate_variances` more.

    `prior_rate_variances` are what the rates' variances would be had there been no light curve.
    """

    tai_s: float
    quaternions: Array
    rates_rad_s: Array
    rate_variances: Array
    prior_rate_variances: Array

    @cached_property
    def clusters(self) -> list[Cluster]:
        """Heaviest first, taken from the densest place left until nearly all the weight is accounted for."""
        return list(islice(self._clusters(), _MOST_CLUSTERS))

    @cached_property
    def heaviest(self) -> Cluster:
        return next(self._clusters())

    def _clusters(self) -> Iterator[Cluster]:
        count = len(self.quaternions)
        seeds, is_near = self._neighbours
        is_free = np.ones(count, bool)
        counts = is_near.sum(axis=0)
        while is_free.sum() > (1 - _REPORTED_WEIGHT) * count and counts.max():
            members = np.flatnonzero(is_near[:, counts.argmax()] & is_free)
            own = self.quaternions[members]
            centre = unit(np.sign(own @ seeds[counts.argmax()]) @ own)
            spread_deg = float(np.sqrt(np.mean(apart_deg(own, centre) ** 2)))
            yield Cluster(len(members) / count, centre, spread_deg, self.rates_rad_s[members].mean(axis=0))
            is_free[members], counts = False, counts - is_near[members].sum(axis=0)

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        """Some of the particles as seeds, and for each particle, the seeds that it is near."""
        single = self.quaternions.astype(np.float32)
        seeds = single[:: max(len(single) // _SEEDS, 1)]
        return seeds, np.abs(single @ seeds.T) > np.float32(np.cos(np.radians(CLUSTER_RADIUS_DEG) / 2))

    def credibility(self, quaternion: Array) -> float:
        """The least probability that a region of highest density must hold to take in `quaternion`.

        Density is judged by the distance to the tenth nearest of the other half of the particles.
        """
        tested = np.vstack([self.quaternions[::2], quaternion])
        others = self.quaternions[1::2]
        nearness = np.partition(np.abs(tested @ others.T), -_NEIGHBOURS, axis=1)[:, -_NEIGHBOURS]
        return float(np.mean(nearness[:-1] > nearness[-1]))

    @cached_property
    def matrices(self) -> Array:
        """From the body to GCRS."""
        return np.asarray(Rotation.from_quat(self.quaternions).as_matrix())

    def mixed_with(self, other: "Cloud", own_share: float) -> "Cloud":
        """As many particles as this has, of which `own_share` are its own and the rest are the other's."""
        count = len(self.quaternions)
        own_count = round(own_share * count)
        if own_count == count:
            return self
        own = np.linspace(0, count - 1, own_count).astype(int)
        theirs = np.linspace(0, len(other.quaternions) - 1, count - own_count).astype(int)
        return replace(
            self,
            quaternions=np.vstack([self.quaternions[own], other.quaternions[theirs]]),
            rates_rad_s=np.vstack([self.rates_rad_s[own], other.rates_rad_s[theirs]]),
        )

    def to_json(self, most: int) -> dict[str, Any]:
        shown = list(islice(self._clusters(), most))
        return {
            "time": format_utc(self.tai_s),
            "clusters": [cluster.to_json() for cluster in shown],
            "other_weight": max(1 - sum(cluster.weight for cluster in shown), 0.0),
        }
