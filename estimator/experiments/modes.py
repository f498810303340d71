"""The experiments on which pointing mode an object is in, and when that changes."""

from typing import Literal

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from estimator.assess.assessor import Assessor
from estimator.attitude.follower import Effort
from estimator.experiments.flight import Positive
from estimator.experiments.outcome import Kind, Measures, Trace
from estimator.experiments.passes import PassSetup, observe
from estimator.mode.mixture import CONFIDENT
from skymodel.arrays import Array, unit
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.toml import Schema
from skymodel.measurements.record import Measurement
from skymodel.targets.pointing import slewed
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc
from skymodel.visibility.passes import find_passes
from skymodel.visibility.view import View

_DATED_WITHIN_S = 30.0


class Conduct(PassSetup):
    """Each run draws the object's mode, and the place and heading of its pass within `spread_deg`; or with
    `spread_days`, any long pass within so many days.

    It `holds` the mode; or `switches` to another in the middle half of the pass, taking `slew_s`; or `tumbles`
    about some axis, with a period drawn evenly in its logarithm from `periods_s`.
    """

    conduct: Literal["holds", "switches", "tumbles"] = "holds"
    spread_deg: float = Field(0.0, ge=0, le=30)
    spread_days: float = Field(0.0, ge=0, le=100)
    slew_s: Positive = 20.0
    periods_s: tuple[Positive, Positive] = (8.0, 400.0)

    def drawn(self, rng: np.random.Generator) -> "Conduct":
        if self.spread_days:
            return self.model_copy(update={"start": format_utc(self._any_start_tai_s(rng))})
        angles = ("ascending_node_deg", "mean_anomaly_deg")
        moved = {key: (getattr(self.elements, key) + rng.uniform(-1, 1) * self.spread_deg) % 360 for key in angles}
        return self.model_copy(update={"elements": self.elements.model_copy(update=moved)})

    def _any_start_tai_s(self, rng: np.random.Generator) -> float:
        start_tai_s = parse_utc(self.start)
        reach_s = self.spread_days * DAY_S
        span = Interval(start_tai_s - reach_s, start_tai_s + reach_s)
        search = find_passes([self.elements.propagator.elements], Site(*self.site), span, min_elevation_deg=20)
        windows = [found.interval for found in search.passes if found.interval.duration_s >= self.duration_s]
        if not windows:
            raise InputError("setup: no sunlit pass within spread_days lasts duration_s; allow more days")
        return (sum(windows[rng.integers(len(windows))]) - self.duration_s) / 2


class ModeMethod(Schema):
    particles: int = Field(Effort.particles, ge=128, le=1_000_000)


def _tumbling(setup: Conduct, view: View, rng: np.random.Generator) -> Array:
    rate_rad_s = unit(rng.normal(size=3)) * 2 * np.pi / np.exp(rng.uniform(*np.log(setup.periods_s)))
    turned = Rotation.from_quat(rng.normal(size=4)) * Rotation.from_rotvec(
        np.outer(view.tai_s - view.tai_s[0], rate_rad_s)
    )
    return np.asarray(turned.inv().as_matrix())


def _modes(base: Conduct, method: ModeMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    setup = base.drawn(rng)
    view = setup.view
    modes = setup.model.modes
    first, last = (modes[index] for index in rng.permutation(len(modes))[[0, -1]])
    attitudes = setup.attitudes(last, view, rng)
    switch_tai_s = view.tai_s[0] + setup.duration_s * rng.uniform(0.25, 0.75)
    if setup.conduct == "tumbles":
        attitudes = _tumbling(setup, view, rng)
    elif setup.conduct == "switches":
        attitudes = slewed(setup.attitudes(first, view, rng), attitudes, (view.tai_s - switch_tai_s) / setup.slew_s)
    curve = observe(setup, view, attitudes, rng)
    others = [other.propagator.elements for other in setup.others]
    assessor = Assessor(setup.elements.propagator.elements, setup.model, others, Effort(method.particles))
    columns = zip(curve.view.tai_s.tolist(), curve.magnitudes.tolist(), curve.sigmas.tolist(), strict=True)
    assessor.add(Measurement(tai_s=t, magnitude=m, sigma_magnitude=sigma, site=view.site) for t, m, sigma in columns)
    verdict = assessor.assess()
    names = [mode.name for mode in modes]
    true = np.full(len(assessor.moments), len(modes) if setup.conduct == "tumbles" else modes.index(last))
    if setup.conduct == "switches":
        since_s = np.array([moment.tai_s for moment in assessor.moments]) - switch_tai_s
        true = np.select([since_s < 0, since_s < setup.slew_s], [modes.index(first), len(modes)], true)
    chances = np.array([moment.probabilities for moment in assessor.moments]).reshape(-1, len(modes) + 1)
    if trace:
        for moment in assessor.moments:
            curves = dict(zip([*names, "unexplained"], moment.probabilities.tolist(), strict=True))
            trace.add(moment.tai_s - view.tai_s[0], {"probability": curves})
    is_sure = chances.max(axis=1) >= CONFIDENT
    is_right = chances.argmax(axis=1) == true
    dated = [abs(change.tai_s - switch_tai_s) <= _DATED_WITHIN_S for change in verdict.changes]
    return {
        "right": verdict.mode == last.name,
        "wrong": verdict.mode in names and verdict.mode != last.name,
        "first": bool(is_right[-1:].any()),
        "given_a_mode": verdict.mode in names,
        "dated": dated == [True],
        "changes": bool(verdict.changes),
        "sure_and_right": np.array([(is_sure & is_right).sum(), is_sure.sum()]),
    }


MODES = Kind(Conduct, ModeMethod, _modes)
