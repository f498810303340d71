"""Two hundred made-up objects that burn and change their attitude in secret, and a watcher who measures them.

There are no pixels. A visit gives the true angles and brightness with noise, and feeds the product's orbit filter. A
burn is noticed when that filter refuses the angles; a change of attitude when the brightness has stepped.
"""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from estimator.observations.observation import observations_of
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.noise_model import OrbitNoiseModel
from observatory.planning.knowledge import Knowledge, KnownOrbit
from observatory.planning.windows import observable_passes
from observatory.records.belt import field_elements, field_number
from skymodel import ElementSet, Measurement, View
from skymodel.dynamics.orbit import propagate_states, velocity_normal_binormal_axes
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import Direction

STEP_S = 900.0
DAY_S = 86400.0
# How many, the median days between changes, the usual burn in m/s, and the usual magnitude at 1,000 km.
KINDS = {
    "GEO": (60, 5, 0.15, 3.5),
    "GEO ADRIFT": (25, 150, 0.05, 4.5),
    "GEO R/B": (25, 2000, 0.01, 5.0),
    "MEO": (35, 40, 0.1, 5.0),
    "GTO R/B": (20, 2000, 0.01, 5.0),
    "LEO": (18, 15, 0.03, 6.5),
    "LEO R/B": (17, 2000, 0.01, 6.0),
}
_REFUSED_DISTANCE2 = 25.0
_STEP_SIGMAS = 4.0
_CALIBRATION_MAGNITUDE = 0.08


@dataclass(frozen=True)
class Change:
    row: int
    tai_s: float
    burn_km_s: np.ndarray | None
    step_magnitude: float


def _elements(kind, number, tai_s, site, rng):
    node_deg, perigee_deg, anomaly_deg = rng.uniform(0, 360, 3).tolist()
    if kind.startswith("GEO"):
        still = field_elements(field_number(site.longitude_deg + rng.uniform(-50, 50)), tai_s - DAY_S)
        drift, tilt_deg = (0.0, 0.05) if kind == "GEO" else (-rng.uniform(0.002, 0.012), rng.uniform(2, 14))
        shape = (still.epoch_tai_s, still.mean_motion_rev_day + drift, 3e-4, tilt_deg, node_deg, perigee_deg)
        return ElementSet(number, *shape, (still.mean_anomaly_deg - node_deg - perigee_deg) % 360, name=kind)
    rev_day, eccentricity, tilt_deg = {
        "MEO": (rng.uniform(1.7, 2.13), 0.005, rng.uniform(54, 65)),
        "GTO": (rng.uniform(2.0, 2.25), 0.71, rng.uniform(5, 63)),
        "LEO": (rng.uniform(12.5, 14.4), 0.002, rng.uniform(50, 99)),
    }[kind[:3]]
    return ElementSet(number, tai_s, rev_day, eccentricity, tilt_deg, node_deg, perigee_deg, anomaly_deg, name=kind)


class Truth:
    """Every object can be seen on most of the nights, as any would be that an owner chose to watch."""

    def __init__(self, span, limits, seed):
        rng = np.random.default_rng(seed)
        self.site = limits.site
        self.start_tai_s = span.start_tai_s
        kinds = rng.permutation([kind for kind, (count, *_) in KINDS.items() for _ in range(count)]).tolist()
        self.sets = []
        self.changes = []
        self.guesses = []
        states = []
        for row, kind in enumerate(kinds):
            nights = ()
            while len(nights) < 0.7 * span.duration_s / DAY_S:
                elements = _elements(kind, row + 1, span.start_tai_s, limits.site, rng)
                passes = observable_passes([elements], span, limits)[0]
                nights = {(p.start_tai_s - span.start_tai_s) // DAY_S for p in passes if p.interval.duration_s > 90}
            self.sets.append(elements)
            self.guesses.append(guess := APrioriState.from_elements(Propagator(elements), span.start_tai_s))
            orbit = rng.multivariate_normal(guess.state[:6], guess.covariance[:6, :6], method="eigh")
            states.append([*orbit, *rng.uniform(0.005, 0.04, 2)])
            _, days, burn_m_s, _ = KINDS[kind]
            for _ in range(rng.poisson(span.duration_s / DAY_S / days * rng.lognormal(0, 1))):
                tai_s = span.start_tai_s + STEP_S * rng.integers(1, span.duration_s / STEP_S)
                # Mostly along the track; and to turn the plane takes ten times as much.
                burn_km_s = (
                    np.array([(1, 0, 0), (0, 10, 0)][int(rng.random() < 0.3)]) * rng.lognormal(0, 0.5) * burn_m_s / 1000
                )
                sign = rng.choice([-1, 1])
                is_burn = rng.random() < 0.6
                self.changes.append(
                    Change(row, tai_s, sign * burn_km_s if is_burn else None, sign * rng.uniform(0.5, 1.5))
                )
        self.magnitudes = np.array([KINDS[kind][3] for kind in kinds]) + rng.normal(0, 0.8, len(kinds))
        self.states = [np.array(states)]
        for tai_s in np.arange(span.start_tai_s + STEP_S, span.end_tai_s + STEP_S, STEP_S):
            self.states.append(now := propagate_states(self.states[-1], tai_s - STEP_S, tai_s))
            for change in self.changes:
                if change.burn_km_s is not None and abs(change.tai_s - tai_s) < 1:
                    now[change.row, 3:6] += change.burn_km_s @ velocity_normal_binormal_axes(now[change.row])

    def states_at(self, rows, tai_s):
        step = int((tai_s - self.start_tai_s) // STEP_S)
        return propagate_states(self.states[step][rows], self.start_tai_s + step * STEP_S, tai_s)


class Watcher:
    """The same for every way of tasking."""

    def __init__(self, truth, seed):
        self.truth = truth
        self.rng = np.random.default_rng(seed)
        self.filters = [OrbitFilter(guess, OrbitNoiseModel()) for guess in truth.guesses]
        self.knowledge = {}
        self.noticed_tai_s = {}
        self.false_alarms = 0
        self.visits = Counter()
        self.errors_km = []
        self._next_grade_tai_s = truth.start_tai_s
        self._ahead = np.array([guess.state[:8] for guess in truth.guesses])
        self._ahead_tai_s = np.full(len(self.filters), truth.start_tai_s)

    def visit(self, row, span):
        """The kinds of change that it shows; None if the object is not seen."""
        self.grade_until(span.start_tai_s)
        self.visits[self.truth.sets[row].name] += 1
        is_low = self.truth.sets[row].is_low_orbit
        known = self.knowledge.get(row + 1, Knowledge())
        tai_s = np.array(span if is_low or self.truth.sets[row].eccentricity > 0.1 else [np.mean(span)])
        states = np.array([self.truth.states_at(row, own) for own in tai_s])
        view = View(self.truth.site, tai_s, states[:, :3], states[:, 3:6])
        phase_deg = float(view.phase_angle_deg[0])
        far = 5 * np.log10(view.range_km[0] / 1000)
        standard = self.truth.magnitudes[row] + 0.015 * (phase_deg - 60)
        # A 20 cm telescope's 8 s frames reach a signal-to-noise ratio of 5 near magnitude 16.
        snr = 5 * 10 ** (-0.4 * (standard + far - (13.5 if is_low else 16)))
        frames = max(span.duration_s // 9, 1)
        if snr + self.rng.normal() < 5 or view.sunlit_fraction[0] < 0.1:
            return None
        sigma_arcsec = np.hypot(0.5, 13 / snr / frames**0.5) * (4 if is_low else 1)
        seen = [
            Direction.of(own)
            for own in view.astrometric_direction + self.rng.normal(0, sigma_arcsec / 206265, (len(tai_s), 3))
        ]
        points = [
            Measurement(tai_s=t, ra_deg=d.ra_deg, dec_deg=d.dec_deg, sigma_arcsec=sigma_arcsec, site=self.truth.site)
            for t, d in zip(tai_s.tolist(), seen, strict=True)
        ]
        kinds = ["manoeuvre"] * self._has_burned(row, observations_of(points))
        pending = [
            n
            for n, c in enumerate(self.truth.changes)
            if c.row == row and c.tai_s < tai_s[0] and n not in self.noticed_tai_s
        ]
        burns = [n for n in pending if self.truth.changes[n].burn_km_s is not None]
        self.false_alarms += bool(kinds and not burns)
        self.noticed_tai_s |= dict.fromkeys(burns if kinds else (), span.end_tai_s)
        turns = [n for n in pending if n not in burns]
        sigma = np.hypot(_CALIBRATION_MAGNITUDE, 1.1 / snr / frames**0.5)
        if (
            turns
            and abs(sum(self.truth.changes[n].step_magnitude for n in turns) / sigma + self.rng.normal()) > _STEP_SIGMAS
        ):
            self.noticed_tai_s |= dict.fromkeys(turns, span.end_tai_s)
            kinds.append("mode-change")
        own = self.filters[row]
        self._ahead[row], self._ahead_tai_s[row] = own.filters.means[0, :8], own.tai_s
        self.knowledge[row + 1] = replace(
            known,
            seen_tai_s=own.tai_s,
            orbit=KnownOrbit(own.tai_s, self._ahead[row].copy(), own.covariance_gcrs),
            mode="steady",
            phase_curve=np.array([[phase_deg], [standard], [sigma]]),
            changes_tai_s=known.changes_tai_s + (own.tai_s,) * len(kinds),
        )
        return kinds

    def _has_burned(self, row, observations):
        """Then it goes over the gap again, allowing for a burn anywhere in it."""
        before = deepcopy(self.filters[row])
        if (
            max(self.filters[row].update(observation).mahalanobis_squared[0] for observation in observations)
            < _REFUSED_DISTANCE2
        ):
            return False
        usual_km_s = 5e-5 if self.truth.sets[row].is_low_orbit else 2e-4
        for widening in (1, 4, 16):
            own = self.filters[row] = deepcopy(before)
            for tai_s in np.linspace(before.tai_s - 1, observations[0].tai_s, 5)[:-1].clip(before.tai_s):
                own.coast(tai_s)
                axes = velocity_normal_binormal_axes(own.filters.means[0]) * (
                    usual_km_s * widening * np.array([[1], [5], [0.3]])
                )
                own.filters.covariances[0, 3:6, 3:6] += axes.T @ axes
            if (
                max(own.update(observation).mahalanobis_squared[0] for observation in observations)
                < _REFUSED_DISTANCE2 / 2
            ):
                return True
        # As the live tracker does when nothing explains the angles.
        guess = APrioriState.from_elements(Propagator(self.truth.sets[row]), observations[0].tai_s).widened(10, 10)
        self.filters[row] = OrbitFilter(guess, OrbitNoiseModel())
        for observation in observations:
            self.filters[row].update(observation)
        return True

    def grade_until(self, tai_s):
        """Every object's error of position, each three hours by night and by day."""
        while (now_tai_s := self._next_grade_tai_s) <= tai_s:
            self._ahead = propagate_states(self._ahead, self._ahead_tai_s, now_tai_s)
            self._ahead_tai_s[:], self._next_grade_tai_s = now_tai_s, now_tai_s + 3 * 3600
            misses_km = self._ahead[:, :3] - self.truth.states_at(slice(None), now_tai_s)[:, :3]
            self.errors_km.append((now_tai_s, np.linalg.norm(misses_km, axis=1)))
