"""A sample of the particle filter's posterior, and the distinct attitude solutions in it.

A light curve seldom fixes one attitude, so a mean would say little. The sample is summarised by clusters instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, unit
from skymodel.time.utc import format_utc

# A smaller radius would cut one broad solution into many, and a larger one would merge distinct solutions.
CLUSTER_RADIUS_DEG = 30.0
# Clustering stops at this count or this total weight, since a nearly uniform cloud would give an endless list.
_MAX_CLUSTERS = 48
_REPORTED_WEIGHT = 0.999
# About this many particles are tried as centres, which keeps the cost linear in the size of the cloud.
_CANDIDATE_CENTRES = 512
# The k of the nearest-neighbour density. A larger one is less noisy, and blurs narrow solutions more.
_DENSITY_NEIGHBOURS = 10


@dataclass(frozen=True)
class Cluster:
    """One attitude solution: the particles within `CLUSTER_RADIUS_DEG` of a centre.

    Attributes:
        weight: The fraction of the cloud's particles that it holds.
        quaternion: Their mean attitude, from the body to GCRS with the scalar last, shape (4,).
        spread_deg: Their rms angle from that mean.
        rate_rad_s: Their mean angular rate about the body's axes, shape (3,).
    """

    weight: float
    quaternion: Array
    spread_deg: float
    rate_rad_s: Array

    def to_json(self) -> dict[str, Any]:
        """Return the cluster as JSON, with its rate in degrees a second."""
        return {
            "weight": self.weight,
            "quaternion": self.quaternion.tolist(),
            "spread_deg": self.spread_deg,
            "rate_deg_s": np.degrees(self.rate_rad_s).tolist(),
        }


def rotation_angles_deg(first: Array, second: Array) -> Array:
    """Return the angle of the rotation between each of some attitudes and each of some others.

    Args:
        first: Unit quaternions, shape (n, 4).
        second: Unit quaternions, shape (m, 4), or one of shape (4,).

    Returns:
        The angles, shape (n, m) or (n,).
    """
    return np.asarray(np.degrees(2 * np.arccos(np.minimum(np.abs(first @ second.T), 1))))


def mean_quaternion(quaternions: Array, reference: Array) -> Array:
    """Average quaternions, shape (n, 4), that lie near `reference`. Each is first given the sign of that one."""
    return unit(np.sign(quaternions @ reference) @ quaternions)


@dataclass(frozen=True)
class ParticleCloud:
    """Equally weighted particles that stand for the posterior of the attitude and the angular rate at one time.

    Attributes:
        tai_s: The time at which it holds.
        quaternions: The attitudes, from the body to GCRS with the scalar last, shape (n, 4).
        rates_rad_s: Each particle's mean angular rate about the body's axes, shape (n, 3).
        rate_variances: The variance of each particle's rate about that mean, in (rad/s)^2, shape (3,).
        prior_rate_variances: What the rate's variance would be had there been no light curve, shape (3,).
    """

    tai_s: float
    quaternions: Array
    rates_rad_s: Array
    rate_variances: Array
    prior_rate_variances: Array

    @cached_property
    def clusters(self) -> list[Cluster]:
        """The distinct solutions, heaviest first, until nearly all the weight is accounted for or there are 48."""
        return list(islice(self._clusters(), _MAX_CLUSTERS))

    @cached_property
    def heaviest(self) -> Cluster:
        """The solution with the most weight."""
        return next(self._clusters())

    @cached_property
    def matrices(self) -> Array:
        """The attitudes as rotation matrices from the body to GCRS, shape (n, 3, 3)."""
        return np.asarray(Rotation.from_quat(self.quaternions).as_matrix())

    def credibility(self, quaternion: Array) -> float:
        """Return the probability held by the smallest region of highest density that contains an attitude.

        Density is judged at half of the particles, by the distance to the tenth nearest of the other half.

        Args:
            quaternion: The attitude to test, from the body to GCRS with the scalar last, shape (4,).

        Returns:
            A number from 0 to 1. Below 0.9, the attitude lies inside the 90 % credible region.
        """
        tested = np.vstack([self.quaternions[::2], quaternion])
        others = self.quaternions[1::2]
        # The cosine of half the angle to the k-th neighbour, which grows with the density.
        closeness = np.partition(np.abs(tested @ others.T), -_DENSITY_NEIGHBOURS, axis=1)[:, -_DENSITY_NEIGHBOURS]
        return float(np.mean(closeness[:-1] > closeness[-1]))

    def mixed_with(self, other: "ParticleCloud", weight: float) -> "ParticleCloud":
        """Return a mixture of this cloud and another, with as many particles as this one has.

        Args:
            other: The cloud that supplies the rest of the particles. Its time and variances are not used.
            weight: The fraction of the particles to take from this cloud.
        """
        count = len(self.quaternions)
        kept_count = round(weight * count)
        if kept_count == count:
            return self
        kept = np.linspace(0, count - 1, kept_count).astype(int)
        taken = np.linspace(0, len(other.quaternions) - 1, count - kept_count).astype(int)
        return replace(
            self,
            quaternions=np.vstack([self.quaternions[kept], other.quaternions[taken]]),
            rates_rad_s=np.vstack([self.rates_rad_s[kept], other.rates_rad_s[taken]]),
        )

    def to_json(self, most: int) -> dict[str, Any]:
        """Return the time, the heaviest clusters and the weight of the rest, as JSON.

        Args:
            most: The largest number of clusters to list.
        """
        listed = list(islice(self._clusters(), most))
        return {
            "time": format_utc(self.tai_s),
            "clusters": [cluster.to_json() for cluster in listed],
            "other_weight": max(1 - sum(cluster.weight for cluster in listed), 0.0),
        }

    def _clusters(self) -> Iterator[Cluster]:
        """Cluster greedily: each one is taken around the centre that has the most unassigned particles near it."""
        count = len(self.quaternions)
        centres, is_near = self._neighbourhoods
        is_unassigned = np.ones(count, bool)
        near_counts = is_near.sum(axis=0)
        while is_unassigned.sum() > (1 - _REPORTED_WEIGHT) * count and near_counts.max():
            densest = near_counts.argmax()
            members = np.flatnonzero(is_near[:, densest] & is_unassigned)
            quaternions = self.quaternions[members]
            mean = mean_quaternion(quaternions, centres[densest])
            spread_deg = float(np.sqrt(np.mean(rotation_angles_deg(quaternions, mean) ** 2)))
            yield Cluster(len(members) / count, mean, spread_deg, self.rates_rad_s[members].mean(axis=0))

            is_unassigned[members] = False
            near_counts = near_counts - is_near[members].sum(axis=0)

    @cached_property
    def _neighbourhoods(self) -> tuple[Array, Array]:
        """The candidate centres, shape (m, 4), and whether each particle is near each of them, shape (n, m)."""
        quaternions = self.quaternions.astype(np.float32)
        centres = quaternions[:: max(len(quaternions) // _CANDIDATE_CENTRES, 1)]
        cos_half_radius = np.float32(np.cos(np.radians(CLUSTER_RADIUS_DEG) / 2))
        return centres, np.abs(quaternions @ centres.T) > cos_half_radius
