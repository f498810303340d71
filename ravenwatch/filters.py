"""The filters that Ravenwatch is built on, for use with models of your own.

`UnscentedKalmanFilter` runs a batch of filters at once, for any dynamics and measurement. A bank weighs such a batch,
one filter for each hypothesis: `FlatBank` is multiple-model adaptive estimation or a mixture of experts, and
`HierarchicalBank` is LaPointe's (2016) hierarchical mixture of experts (HME). Either takes any class that has the three
methods of `Experts`. `AttitudeParticleFilter` is Coder's (2016) Rao-Blackwellized particle filter (RBPF).
"""

from estimator.attitude.cloud import Cluster, ParticleCloud
from estimator.attitude.dynamics import Agility
from estimator.attitude.filter import AttitudeParticleFilter
from estimator.attitude.light_curve import LightCurvePoint, light_curve_points, relative_flux_variances
from estimator.attitude.settings import ParticleFilterSettings
from estimator.filters.banks import Experts, FlatBank, HierarchicalBank, Hypothesis, Layer, Promotion
from estimator.filters.gates import BayesGate, LearningRate, MixtureOfExpertsGate
from estimator.filters.unscented import EXTENDED, OutlierModel, SigmaPointRule, UnscentedKalmanFilter, UpdateResult

__all__ = [
    "EXTENDED",
    "Agility",
    "AttitudeParticleFilter",
    "BayesGate",
    "Cluster",
    "Experts",
    "FlatBank",
    "HierarchicalBank",
    "Hypothesis",
    "Layer",
    "LearningRate",
    "LightCurvePoint",
    "MixtureOfExpertsGate",
    "OutlierModel",
    "ParticleCloud",
    "ParticleFilterSettings",
    "Promotion",
    "SigmaPointRule",
    "UnscentedKalmanFilter",
    "UpdateResult",
    "light_curve_points",
    "relative_flux_variances",
]
