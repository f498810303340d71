"""An object's signature as its magnitudes stream in, and what an `Assessor` asks of it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import ParticleCloud
from estimator.attitude.follower import ParticleBudget, attitude_summary
from estimator.curve.pass_orbits import PassOrbits
from estimator.curve.photometry import Photometry
from estimator.mode.mixture import ModeChange, ModeMixture
from estimator.signature.accuracy import compared_passes, model_accuracy, model_gain_nats
from estimator.signature.collector import PassCollector
from estimator.signature.display import SignatureDisplay
from estimator.signature.findings import SignatureFindings
from estimator.signature.forecasting import Forecaster
from estimator.signature.laws import CONFIDENT, LawExpert
from estimator.signature.learner import SignatureLearner
from estimator.signature.mixture import LawMixture
from estimator.signature.particles import PARTICLE_COUNT, frame_expert, signature_clouds
from estimator.signature.passes import ObservedPass
from estimator.signature.record import Signature
from estimator.signature.telling import InformativePass, find_informative_pass
from skymodel.arrays import Array
from skymodel.dynamics.aem import Attitudes
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError
from skymodel.targets.model import Mode, TargetModel
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

# A quick review waits for this long and for this share of the pass to be new, so a pass costs only a few fits.
_MIN_REVIEW_INTERVAL_S = 15.0
_MIN_NEW_SHARE = 0.25
_MAX_QUICK_POINTS = 60  # a signature of no more normal points is fitted in a tenth of a second
_ATTITUDE_STEP_S = 5.0  # between the quaternions of an attitude history
_NEXT_PASS_DELAY_S = 600.0  # so that the rest of the latest pass is not offered as the next


class SignatureFollower:
    """Collects one object's photometry into passes, and learns from them at each `review`.

    Args:
        norad_id: The object's catalogue number.
        orbits: The object's element sets.
        model: A model, as a prior. One with no pointing modes is of no use here.
        others: The orbits of the objects that its modes point at, by catalogue number.
        start: What was learned before, of this object or of its family.

    Attributes:
        findings: What the signature said at the last review, or None before there is a pass.
        display: The data for plots of the same.
        recent: With a model, the fit to the latest few passes alone, against which the model's accuracy is judged.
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
        self.findings: SignatureFindings | None = None
        self.display: SignatureDisplay | None = None
        self.recent: LawMixture | None = None
        self._model_gain_nats = 0.0
        self._was_last_review_quick = False

        # These are computed when first asked for, and kept until the findings change.
        self._clouds: list[ParticleCloud] | None = None
        self._attitude: dict[str, Any] | None = None
        self._informative_pass: InformativePass | None = None
        self._has_sought_informative_pass = False
        self.restart()

    @property
    def signature(self) -> Signature:
        """The signature as of the last review."""
        return self._learner.signature

    @property
    def misplaced(self) -> int:
        """How many points were left out because the elements put the object out of sight."""
        return self._collector.misplaced

    def discard(self, tai_s: Sequence[float]) -> None:
        """Forget any pass that holds one of these times."""
        self._learner.discard(tai_s)

    def restart(self) -> None:
        """Prepare to be given the points again from the start. What was learned stays."""
        self._collector = PassCollector(self._norad_id)
        self._reviewed_count = 0
        self._reviewed_tai_s = -float("inf")

    def add(self, photometry: Photometry, band: str | None) -> None:
        """Take the next points, in time order and with their view. Their magnitudes have been brought to `band`."""
        self._collector.add(photometry, band)

    def offer(self, passes: Iterable[ObservedPass]) -> None:
        """Queue whole passes, of this object or of its family, to be taken in at the next thorough review."""
        self._learner.offer(passes)

    def review(self, thorough: bool, modes: ModeMixture | None = None) -> None:
        """Learn from what has been added, and bring `findings`, `recent` and `display` up to date.

        Args:
            thorough: If false, it waits until the pass has grown, and leaves a large signature as it is.
            modes: The filters of the model's modes, which have had the same points.
        """
        if not (thorough or self._has_grown()):
            return
        has_new_points = self._collector.count != self._reviewed_count
        is_catching_up = thorough and self._was_last_review_quick
        latest = self._collector.latest
        self._reviewed_count = self._collector.count
        self._reviewed_tai_s = latest.last_tai_s if latest else -float("inf")

        learner = self._learner
        learner.offer(self._collector.take())
        point_count = sum(map(len, learner.pending)) + sum(len(scored.observed) for scored in learner.passes)
        has_learned = False
        if thorough or point_count <= _MAX_QUICK_POINTS:
            has_learned = learner.review()
        self._was_last_review_quick = not thorough

        if has_learned or self.findings is None:
            self.findings = SignatureFindings.of(learner)
            self._clouds = None
            self._attitude = None
            self._informative_pass = None
            self._has_sought_informative_pass = False
        elif not (has_new_points or is_catching_up):
            return
        if modes:
            self._compare_model(modes.changes)
        self._prepare_display()

    def accuracy(self, modes: ModeMixture) -> float:
        """Return the probability that the model is accurate, given its filters. It is 1 until there is a pass."""
        if self._learner.model is None or self.recent is None:
            return 1.0
        return model_accuracy(self._learner.model, self._model_gain_nats, modes, self.recent.passes)

    def clouds(self, sample_size: int) -> list[ParticleCloud]:
        """Return the particle filter's attitudes over the latest pass, each cloud with `sample_size` particles."""
        if self._clouds is None and self.findings and self.findings.object_passes:
            latest = self.findings.object_passes[-1].observed
            self._clouds = signature_clouds(self.findings.mixture, latest, sample_size)
        return self._clouds or []

    def held(self, mode_name: str | None) -> tuple[Mode, float] | None:
        """Return the attitude that is sure as a pointing mode and a roll in radians, or None if there is no such mode.

        Args:
            mode_name: The model's mode that has been named. With no model it is ignored, and a law's mode is given.
        """
        expert = self._held_expert(mode_name)
        if expert is None or expert.mode is None:
            return None
        return expert.mode, expert.roll_rad

    def attitude(self, budget: ParticleBudget) -> dict[str, Any] | None:
        """Return as JSON the particles' clusters at the end of the latest pass, for an object with no model."""
        if self._attitude is not None or self.findings is None:
            return self._attitude
        clouds = self.clouds(budget.sample)
        if not clouds:
            return None
        now = self.findings.object_passes[-1].observed.view[-1:]
        summary = attitude_summary(clouds[-1], now, None, self._others, budget.listed_clusters)
        # A law's attitude need not be a pointing mode, so its quaternion is filled in here.
        expert = self._held_expert(None)
        if expert:
            summary["held"] = _quaternions(expert.body_from_gcrs(now)[0]).tolist()
        summary["particles"] = PARTICLE_COUNT
        summary["frame"] = frame_expert(self.findings.mixture).expert.name
        self._attitude = summary
        return summary

    def held_attitudes(self, mode_name: str | None) -> list[Attitudes]:
        """Return an attitude history over each pass that does not depart, if an attitude is sure. See `held`."""
        expert = self._held_expert(mode_name)
        if expert is None or self.findings is None:
            return []
        segments = []
        for scored in self.findings.object_passes:
            observed = scored.observed
            duration_s = observed.end_tai_s - observed.start_tai_s
            if scored.departs or duration_s <= 0:
                continue
            tai_s = np.linspace(observed.start_tai_s, observed.end_tai_s, int(duration_s / _ATTITUDE_STEP_S) + 2)
            view = view_from(observed.site, self._orbits.at(observed.start_tai_s), tai_s)
            quaternions = _quaternions(expert.body_from_gcrs(view))
            segments.append(Attitudes(tai_s, quaternions, f"By its learned signature: {expert.attitude_name}"))
        return segments

    def telling_pass(self) -> InformativePass | None:
        """Return the coming pass over the site of the latest that would best tell the laws apart, if there is one."""
        if not self._has_sought_informative_pass and self.findings and self.findings.object_passes:
            latest = self.findings.object_passes[-1].observed
            elements = self._orbits.at(latest.end_tai_s).elements
            self._has_sought_informative_pass = True
            with suppress(PropagationError):
                forecaster = Forecaster(self.findings.mixture)
                after_tai_s = latest.end_tai_s + _NEXT_PASS_DELAY_S
                self._informative_pass = find_informative_pass(forecaster, elements, latest.site, after_tai_s)
        return self._informative_pass

    def summary(self) -> dict[str, Any]:
        """Return as JSON what was learned from, and how well. There must be `findings`."""
        findings = self.findings
        assert findings
        return {
            "passes": len(findings.object_passes) + findings.forgotten_count,
            "set_aside": sum(scored.is_set_aside for scored in findings.object_passes),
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

    def _held_expert(self, mode_name: str | None) -> LawExpert | None:
        """Return the likeliest expert of the model's named mode or, with no model, of the law that is sure."""
        if self.findings is None:
            return None
        mixture = self.findings.mixture
        ranked = [fitted.expert for fitted in mixture.ranked]
        if mixture.model:
            candidates = [expert for expert in ranked if expert.model and expert.attitude_name == mode_name]
        else:
            candidates = [expert for expert in ranked if self.findings.law_probabilities[expert.law] >= CONFIDENT]
        if not candidates or candidates[0].is_free:
            return None
        return candidates[0]

    def _has_grown(self) -> bool:
        latest = self._collector.latest
        if latest is None:
            return False
        new_count = self._collector.count - self._reviewed_count
        is_due = latest.last_tai_s >= self._reviewed_tai_s + _MIN_REVIEW_INTERVAL_S
        return is_due and new_count >= _MIN_NEW_SHARE * len(latest.rows)

    def _compare_model(self, changes: Sequence[ModeChange]) -> None:
        """Fit the latest few passes alone, and measure how much better the model's filters predict them."""
        learner = self._learner
        object_passes = [scored.observed for scored in learner.object_passes if not scored.is_set_aside]
        object_passes += filter(learner.is_of_object, learner.pending)
        if learner.model is None or not object_passes:
            return
        passes = compared_passes(sorted(object_passes, key=lambda observed: observed.start_tai_s), changes)
        self.recent = learner.cached_mixture_of(passes) or LawMixture(passes, learner.model, self._others)
        self._model_gain_nats = model_gain_nats(self.recent)

    def _prepare_display(self) -> None:
        latest = self._collector.latest
        if self.findings is None or latest is None:
            self.display = None
            return
        view, magnitudes, _ = latest.curve

        def is_another_pass(observed: ObservedPass) -> bool:
            is_same_view = (observed.norad_id, observed.site) == (self._norad_id, latest.site)
            return not is_same_view or observed.end_tai_s < view.tai_s[0]

        mixture = self.findings.mixture
        other_passes = tuple(filter(is_another_pass, mixture.passes))
        fitted = mixture if other_passes == mixture.passes else self._learner.cached_mixture_of(other_passes)
        self.display = SignatureDisplay(self._norad_id, self.findings, view, magnitudes, other_passes, fitted)


def _quaternions(body_from_gcrs: Array) -> Array:
    """Return the scalar-last quaternions from the body to GCRS, for attitude matrices of shape (..., 3, 3)."""
    return np.asarray(Rotation.from_matrix(body_from_gcrs).inv().as_quat())
