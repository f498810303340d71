"""An object's signature as its magnitudes stream in."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import Cloud
from estimator.attitude.follower import Effort, attitude_summary
from estimator.curve.pass_orbits import PassOrbits
from estimator.curve.photometry import Photometry
from estimator.mode.mixture import ModeChange, ModeMixture
from estimator.signature.accuracy import compared_passes, model_accuracy, model_gain_nats
from estimator.signature.collector import PassCollector
from estimator.signature.display import Display
from estimator.signature.findings import Findings
from estimator.signature.forecasting import Forecaster
from estimator.signature.learner import CONFIDENT, SignatureLearner
from estimator.signature.mixture import LawMixture
from estimator.signature.particles import PARTICLES, frame_expert, signature_clouds
from estimator.signature.passes import ObservedPass
from estimator.signature.record import Signature
from estimator.signature.telling import TellingPass, most_telling_pass
from skymodel.dynamics.aem import Attitudes
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

_BETWEEN_REVIEWS_S = 15.0
_GROWTH_BETWEEN_REVIEWS = 0.25
_ATTITUDE_STEP_S = 5.0
_QUICK_POINTS = 60  # a signature of no more normal points is fitted in a tenth of a second


class SignatureFollower:
    """After a `review`, `findings` are the signature's, and `recent` is of its latest few passes alone.

    Args:
        orbits: The object's element sets.
        model: A drawing, as a prior. One with no pointing modes is of no use here.
        others: The orbits of the objects that its modes point at.
        start: What was learned before, of this object or of its family.
    """

    def __init__(
        self,
        norad_id: int,
        orbits: PassOrbits,
        model: TargetModel | None,
        others: Mapping[int, Propagator],
        start: Signature | None,
    ) -> None:
        self._norad_id = norad_id
        self._orbits = orbits
        self._others = others
        self._learner = SignatureLearner(norad_id, model, others, start)
        self.findings: Findings | None = None
        self.display: Display | None = None
        self._model_gain_nats = 0.0
        self.recent: LawMixture | None = None
        self._clouds: list[Cloud] | None = None
        self._attitude: dict[str, Any] | None = None
        self._telling: list[TellingPass | None] = []
        self._has_hurried = False
        self.restart()

    @property
    def signature(self) -> Signature:
        return self._learner.signature

    @property
    def misplaced(self) -> int:
        """How many points were left out because the elements put the object out of sight."""
        return self._collector.misplaced

    def discard(self, tai_s: Sequence[float]) -> None:
        """Forget any pass that holds one of these times."""
        self._learner.discard(tai_s)

    def restart(self) -> None:
        """Before the points are given again. What was learned stays."""
        self._collector = PassCollector(self._norad_id)
        self._reviewed_count = 0
        self._reviewed_tai_s = -float("inf")

    def add(self, photometry: Photometry, band: str | None) -> None:
        """Points in time order, with their view, brought to `band`."""
        self._collector.add(photometry, band)

    def offer(self, passes: Iterable[ObservedPass]) -> None:
        """Whole passes, of this object or of its family, to be taken in at the next thorough review."""
        self._learner.offer(passes)

    def review(self, thorough: bool, modes: ModeMixture | None = None) -> None:
        """Unless `thorough`, it waits until the pass has grown, and leaves a large signature as it is.

        `modes` are the filters of the model's modes, which have had the same points.
        """
        if not (thorough or self._has_grown()):
            return
        learner = self._learner
        latest = self._collector.latest
        is_news = self._collector.count != self._reviewed_count
        self._reviewed_count = self._collector.count
        self._reviewed_tai_s = latest.rows[-1][0] if latest else -float("inf")
        learner.offer(self._collector.take())
        size = sum(map(len, learner.pending)) + sum(len(judged.observed) for judged in learner.passes)
        has_learned = (thorough or size <= _QUICK_POINTS) and learner.review()
        is_news |= thorough and self._has_hurried
        self._has_hurried = not thorough
        if has_learned or self.findings is None:
            self.findings = Findings.of(learner)
            self._clouds = None
            self._attitude = None
            self._telling = []
        elif not is_news:
            return
        if modes:
            self._compare_model(modes.changes)
        self._prepare_display()

    def accuracy(self, modes: ModeMixture) -> float:
        """The probability that the model is accurate, given its own filters; 1 until there is a pass to tell by."""
        if self._learner.model is None or self.recent is None:
            return 1.0
        return model_accuracy(self._learner.model, self._model_gain_nats, modes, self.recent.passes)

    def clouds(self, sample: int) -> list[Cloud]:
        """Of the latest pass, by the particle filter on the signature; each has `sample` particles."""
        if self._clouds is None and self.findings and self.findings.own:
            self._clouds = signature_clouds(self.findings.mixture, self.findings.own[-1].observed, sample)
        return self._clouds or []

    def held(self, mode_name: str | None) -> tuple[Mode, float] | None:
        """The attitude that is sure, as a mode and a roll: the model's mode of this name, or with no model a law's."""
        if self.findings is None:
            return None
        mixture = self.findings.mixture
        ranked = [mixture.experts[number].expert for number in np.argsort(-mixture.expert_weights)]
        if mixture.model:
            ranked = [expert for expert in ranked if expert.model and expert.mode and expert.mode.name == mode_name]
        else:
            ranked = [expert for expert in ranked if self.findings.law_probabilities[expert.law] >= CONFIDENT]
        return (ranked[0].mode, ranked[0].roll_rad) if ranked and ranked[0].mode else None

    def attitude(self, effort: Effort) -> dict[str, Any] | None:
        """For an object with no model: the particles' clusters at the end of its latest pass."""
        if self._attitude is None and self.findings and (clouds := self.clouds(effort.sample)):
            now = self.findings.own[-1].observed.view[-1:]
            self._attitude = attitude_summary(clouds[-1], now, self.held(None), self._others, effort.listed_clusters)
            self._attitude |= {"particles": PARTICLES, "frame": frame_expert(self.findings.mixture).expert.name}
        return self._attitude

    def held_attitudes(self, mode_name: str | None) -> list[Attitudes]:
        """Over each of its passes that does not depart, if an attitude is `held`."""
        held = self.held(mode_name)
        segments = []
        for judged in self.findings.own if self.findings else ():
            observed = judged.observed
            if held and not judged.departs and observed.end_tai_s > observed.start_tai_s:
                count = int((observed.end_tai_s - observed.start_tai_s) / _ATTITUDE_STEP_S) + 2
                tai_s = np.linspace(observed.start_tai_s, observed.end_tai_s, count)
                view = view_from(observed.site, self._orbits.at(observed.start_tai_s), tai_s)
                matrices = body_from_gcrs(held[0], view, self._others, np.array([held[1]]))[0]
                quaternions = Rotation.from_matrix(matrices).inv().as_quat()
                segments.append(Attitudes(tai_s, quaternions, f"By its learned signature: {held[0].name}"))
        return segments

    def telling_pass(self) -> TellingPass | None:
        """Of those that follow its latest pass, from the same site."""
        if not self._telling and self.findings and self.findings.own:
            latest = self.findings.own[-1].observed
            elements = self._orbits.at(latest.end_tai_s).elements
            self._telling = [None]
            with suppress(PropagationError):
                forecaster = Forecaster(self.findings.mixture)
                self._telling = [most_telling_pass(forecaster, elements, latest.site, latest.end_tai_s + 600)]
        return self._telling[0] if self._telling else None

    def summary(self) -> dict[str, Any]:
        """What was learned from, and how well. There must be `findings`."""
        findings = self.findings
        assert findings
        return {
            "passes": len(findings.own) + findings.forgotten_count,
            "set_aside": sum(judged.is_set_aside for judged in findings.own),
            "family_passes": sum(observed.norad_id != self._norad_id for observed in findings.mixture.passes),
            "error_magnitude": findings.mixture.error_magnitude,
            "since": format_utc(findings.earlier[-1].until_tai_s) if findings.earlier else None,
            "earlier": [
                {"until": format_utc(earlier.until_tai_s), "attitude_law": earlier.attitude_law, "mode": earlier.mode}
                for earlier in findings.earlier
            ],
            "model_error_magnitude": findings.model_error_magnitude,
            "misplaced": self.misplaced,
        }

    def _has_grown(self) -> bool:
        latest = self._collector.latest
        if latest is None:
            return False
        new_count = self._collector.count - self._reviewed_count
        is_due = latest.rows[-1][0] >= self._reviewed_tai_s + _BETWEEN_REVIEWS_S
        return is_due and new_count >= _GROWTH_BETWEEN_REVIEWS * len(latest.rows)

    def _compare_model(self, changes: Sequence[ModeChange]) -> None:
        learner = self._learner
        own = [judged.observed for judged in learner.own_passes if not judged.is_set_aside]
        own += filter(learner.is_own, learner.pending)
        if learner.model is None or not own:
            return
        passes = compared_passes(sorted(own, key=lambda observed: observed.start_tai_s), changes)
        self.recent = learner.fitted_mixture_of(passes) or LawMixture(passes, learner.model, self._others)
        self._model_gain_nats = model_gain_nats(self.recent)

    def _prepare_display(self) -> None:
        latest = self._collector.latest
        if self.findings is None or latest is None:
            self.display = None
            return
        view, magnitudes, _ = latest.curve
        others = tuple(
            observed
            for observed in self.findings.mixture.passes
            if (observed.norad_id, observed.site) != (self._norad_id, latest.site) or observed.end_tai_s < view.tai_s[0]
        )
        is_whole = others == self.findings.mixture.passes
        fitted = self.findings.mixture if is_whole else self._learner.fitted_mixture_of(others)
        self.display = Display(self._norad_id, self.findings, view, magnitudes, others, fitted)
