"""The experiments on which pointing mode an object is in, and when that changes."""

from typing import Literal

import numpy as np
from pydantic import AliasChoices, Field
from scipy.spatial.transform import Rotation

from estimator.assess.assessor import Assessor
from estimator.attitude.follower import ParticleBudget
from estimator.experiments.outcome import ExperimentKind, Measures, Positive, Trace
from estimator.experiments.passes import PassSetup, SimulatedCurve, observe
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

_DATED_WITHIN_S = 30.0  # a change that is reported this near its true time counts as dated
_MIN_ELEVATION_DEG = 20


class ModeSetup(PassSetup):
    """A pass in which each run draws the object's mode and the geometry.

    Attributes:
        behaviour: The object `holds` its mode, or `switches` to another in the middle half of the pass, or `tumbles`
            about some axis.
        spread_deg: How far the orbit's node and anomaly are moved at random, which moves the pass across the sky.
        spread_days: If given, any long enough pass within this many days is drawn instead.
        slew_s: How long a switch takes.
        periods_s: The range of a tumble's period, which is drawn uniformly in its logarithm.
    """

    behaviour: Literal["holds", "switches", "tumbles"] = Field(
        default="holds", validation_alias=AliasChoices("behaviour", "conduct")
    )
    spread_deg: float = Field(0.0, ge=0, le=30)
    spread_days: float = Field(0.0, ge=0, le=100)
    slew_s: Positive = 20.0
    periods_s: tuple[Positive, Positive] = (8.0, 400.0)

    def drawn(self, rng: np.random.Generator) -> "ModeSetup":
        """Return this setup with one run's own pass."""
        if self.spread_days:
            return self.model_copy(update={"start": format_utc(self._any_start_tai_s(rng))})
        angles = ("ascending_node_deg", "mean_anomaly_deg")
        moved = {key: (getattr(self.elements, key) + rng.uniform(-1, 1) * self.spread_deg) % 360 for key in angles}
        return self.model_copy(update={"elements": self.elements.model_copy(update=moved)})

    def _any_start_tai_s(self, rng: np.random.Generator) -> float:
        """Draw a pass that is long enough, and return the start that centres the light curve in it."""
        start_tai_s = parse_utc(self.start)
        half_span_s = self.spread_days * DAY_S
        span = Interval(start_tai_s - half_span_s, start_tai_s + half_span_s)
        search = find_passes(
            [self.elements.propagator.elements], Site(*self.site), span, min_elevation_deg=_MIN_ELEVATION_DEG
        )
        windows = [found.interval for found in search.passes if found.interval.duration_s >= self.duration_s]
        if not windows:
            raise InputError("setup: no sunlit pass within spread_days lasts duration_s; allow more days")
        return (sum(windows[rng.integers(len(windows))]) - self.duration_s) / 2


class ModeMethod(Schema):
    """The `Assessor` as the service runs it, with this many `particles` for the free attitude."""

    particles: int = Field(ParticleBudget.particles, ge=128, le=1_000_000)


def _tumbling(setup: ModeSetup, view: View, rng: np.random.Generator) -> Array:
    """Draw a steady spin from a random attitude, as matrices from GCRS to the body, shape (n, 3, 3)."""
    axis = unit(rng.normal(size=3))
    period_s = np.exp(rng.uniform(*np.log(setup.periods_s)))
    rate_rad_s = axis * 2 * np.pi / period_s
    first = Rotation.from_quat(rng.normal(size=4))
    spun = first * Rotation.from_rotvec(np.outer(view.tai_s - view.tai_s[0], rate_rad_s))
    return np.asarray(spun.inv().as_matrix())


def _assessor_of(setup: ModeSetup, method: ModeMethod, curve: SimulatedCurve) -> Assessor:
    """Return an assessor that has been given the whole curve."""
    others = [other.propagator.elements for other in setup.others]
    assessor = Assessor(setup.elements.propagator.elements, setup.model, others, ParticleBudget(method.particles))
    rows = zip(curve.view.tai_s.tolist(), curve.magnitudes.tolist(), curve.sigmas.tolist(), strict=True)
    assessor.add(
        Measurement(tai_s=tai_s, magnitude=magnitude, sigma_magnitude=sigma, site=curve.view.site)
        for tai_s, magnitude, sigma in rows
    )
    return assessor


def _modes(base: ModeSetup, method: ModeMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure whether the verdict is right, whether a change is dated, and how often a confident mode is the true."""
    setup = base.drawn(rng)
    view = setup.view
    modes = setup.model.modes
    names = [mode.name for mode in modes]
    first, last = (modes[index] for index in rng.permutation(len(modes))[[0, -1]])
    attitudes = setup.attitudes(last, view, rng)
    switch_tai_s = view.tai_s[0] + setup.duration_s * rng.uniform(0.25, 0.75)
    if setup.behaviour == "tumbles":
        attitudes = _tumbling(setup, view, rng)
    elif setup.behaviour == "switches":
        attitudes = slewed(setup.attitudes(first, view, rng), attitudes, (view.tai_s - switch_tai_s) / setup.slew_s)

    assessor = _assessor_of(setup, method, observe(setup, view, attitudes, rng))
    assessment = assessor.assess()
    history = assessor.mode_history
    if trace:
        for snapshot in history:
            curves = dict(zip([*names, "unexplained"], snapshot.probabilities.tolist(), strict=True))
            trace.add(snapshot.tai_s - view.tai_s[0], {"probability": curves})

    # The index of the true mode at each point. A tumble and a slew are rightly unexplained.
    unexplained = len(modes)
    true = np.full(len(history), unexplained if setup.behaviour == "tumbles" else modes.index(last))
    if setup.behaviour == "switches":
        since_s = np.array([snapshot.tai_s for snapshot in history]) - switch_tai_s
        true = np.select([since_s < 0, since_s < setup.slew_s], [modes.index(first), unexplained], true)

    probabilities = np.array([snapshot.probabilities for snapshot in history]).reshape(-1, len(modes) + 1)
    is_confident = probabilities.max(axis=1) >= CONFIDENT
    is_right = probabilities.argmax(axis=1) == true
    dated = [abs(change.tai_s - switch_tai_s) <= _DATED_WITHIN_S for change in assessment.changes]
    return {
        "right": assessment.mode == last.name,
        "wrong": assessment.mode in names and assessment.mode != last.name,
        "first": bool(is_right[-1:].any()),
        "given_a_mode": assessment.mode in names,
        "dated": dated == [True],
        "changes": bool(assessment.changes),
        "sure_and_right": np.array([(is_confident & is_right).sum(), is_confident.sum()]),
    }


MODES = ExperimentKind(ModeSetup, ModeMethod, _modes)
