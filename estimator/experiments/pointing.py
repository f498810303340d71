"""The experiments on agile attitude and pointing modes."""

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import CLUSTER_RADIUS_DEG, apart_deg
from estimator.attitude.filter import AttitudeFilter, ParticleMethod
from estimator.experiments.outcome import Kind, Measures, Trace
from estimator.experiments.passes import Curve, PassSetup, observe

_JUDGED_STEPS = 24
_PROBES = Rotation.random(2000, np.random.default_rng(0)).as_quat()


class AgileMethod(ParticleMethod):
    """Without `window_deg` the start is uniform. With `knows_rate`, it is told each step's true turn."""

    window_deg: float | None = Field(None, ge=0, le=90)
    knows_rate: bool = False

    def started(self, setup: PassSetup, curve: Curve, rng: np.random.Generator) -> AttitudeFilter:
        if self.window_deg is None:
            return AttitudeFilter(setup.model, self, int(rng.integers(2**31)))
        # The window holds the truth, but is not centred on it.
        off = Rotation.from_rotvec(rng.uniform(-self.window_deg, self.window_deg, 3), degrees=True)
        near = (Rotation.from_quat(curve.quaternions[0]) * off).as_quat()
        return AttitudeFilter(setup.model, self, int(rng.integers(2**31)), near, self.window_deg)


def _agile(setup: PassSetup, method: AgileMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    view = setup.view
    curve = observe(setup, view, setup.attitudes(setup.model.modes[0], view, rng), rng)
    particles, true, is_inside = method.started(setup, curve, rng), Rotation.from_quat(curve.quaternions), []
    turns_rad = np.vstack([np.zeros(3), (true[:-1].inv() * true[1:]).as_rotvec()]) * method.knows_rate
    for left, (point, quaternion, turn_rad) in enumerate(
        zip(curve.points, curve.quaternions, turns_rad, strict=True), 1 - len(true)
    ):
        particles.update(point, turn_rad)
        if left % max(len(true) // _JUDGED_STEPS, 1) == 0:
            cloud = particles.cloud()
            is_inside.append(cloud.credibility(quaternion) < 0.9)
            if trace:
                errors_deg = (Rotation.from_quat(quaternion).inv() * Rotation.from_quat(cloud.quaternions)).as_rotvec(
                    True
                )
                curves = {"probability needed to hold the truth": {"region": cloud.credibility(quaternion)}}
                trace.add(
                    point.tai_s - view.tai_s[0],
                    curves,
                    {"attitude (deg)": (errors_deg.mean(axis=0), errors_deg.std(axis=0))},
                )
    cloud = particles.cloud(4096)
    centres = np.array([cluster.quaternion for cluster in cloud.clusters])
    return {
        "inside_90": float(np.mean(is_inside)),
        "reported": bool(apart_deg(centres, curve.quaternions[-1]).min() < CLUSTER_RADIUS_DEG),
        "clusters": len(centres),
        "share_of_all_attitudes": float(np.mean(apart_deg(_PROBES, centres).min(axis=1) < CLUSTER_RADIUS_DEG)),
        "median_error_deg": float(np.median(apart_deg(cloud.quaternions, curve.quaternions[-1]))),
    }


AGILE = Kind(PassSetup, AgileMethod, _agile)
