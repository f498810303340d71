"""Everything that is inferred about one object, from a stream of its measurements."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from estimator.assess.assessment import Assessment
from estimator.assess.diagnostics import Diagnostics
from estimator.assess.verdicts import Verdicts
from estimator.attitude.cloud import Cloud
from estimator.attitude.follower import Effort, FreeAttitude
from estimator.attitude.history import attitude_history
from estimator.body.follower import Pointing, ShapeFollower
from estimator.curve.colours import Colours
from estimator.curve.foreign_tracks import ForeignTracks
from estimator.curve.leading_site import LeadingSite
from estimator.curve.pass_orbits import PassOrbits
from estimator.curve.photometry import Photometry, photometry_of
from estimator.curve.record import CurveRecord
from estimator.mode.mixture import ModeMixture, Moment
from estimator.observations.observation import observations_of
from estimator.orbit.tracker import OrbitTracker
from estimator.signature.accuracy import prior_accuracy
from estimator.signature.follower import SignatureFollower
from estimator.signature.passes import ObservedPass
from estimator.signature.record import Signature
from skymodel.dynamics.aem import Attitudes
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.targets.model import Mode, TargetModel

__all__ = ["Assessment", "Assessor"]

_REMEMBERED_POINTS = 20000
_BATCH = 64
_SURELY_ACCURATE = 0.995
_Run = tuple[Propagator | None, list[Measurement]]


class Assessor:
    """Runs the period search on any light curve; given elements, the orbit filter and the signature too; and given a
    model, its modes and banks.

    Args:
        elements: The object's element set.
        model: A target model.
        others: The element sets of any objects that the model's modes point at.
        effort: For the particle filter.
        element_history: More of the object's element sets. Each pass is placed by the one nearest to it.
        signature: What was learned before, of this object or of its design.
    """

    def __init__(
        self,
        elements: ElementSet | None = None,
        model: TargetModel | None = None,
        others: Iterable[ElementSet] = (),
        effort: Effort | None = None,
        *,
        element_history: Iterable[ElementSet] = (),
        signature: Signature | None = None,
    ) -> None:
        if model and model.modes and elements is None:
            raise InputError("pointing modes depend on the orbit; give the object's element set too")
        self._norad_id = elements.norad_id if elements else None
        self._model = model
        self._propagator = Propagator(elements) if elements else None
        self._others = {other.norad_id: Propagator(other) for other in others}
        self._history: deque[Measurement] = deque(maxlen=_REMEMBERED_POINTS)
        self._effort = effort or Effort()
        self._is_high = bool(elements and not elements.is_low_orbit)
        self._count = 0
        self.latest_tai_s: float | None = None
        self._pass_orbits: PassOrbits | None = None
        self._signature: SignatureFollower | None = None
        if elements:
            self._pass_orbits = PassOrbits([elements, *element_history])
            self._signature = SignatureFollower(elements.norad_id, self._pass_orbits, model, self._others, signature)
        self._begin()

    def _begin(self) -> None:
        model = self._model
        orbit = self._propagator
        self._orbit = OrbitTracker(orbit, model.bank if model else None) if orbit else None
        self._foreign = ForeignTracks()
        self._begin_brightness()

    def _begin_brightness(self) -> None:
        model = self._model
        orbit = self._propagator
        self._mixture = ModeMixture(model, self._others, has_rival=True) if model and model.modes else None
        self._free = FreeAttitude(model, orbit, self._others, self._effort) if model and orbit else None
        self._shape = ShapeFollower(model, orbit, self._others) if model and model.shape and orbit else None
        self._curve, self._colours, self._lead = CurveRecord(), Colours(), LeadingSite()
        if self._signature:
            self._signature.restart()

    def add(self, measurements: Iterable[Measurement]) -> None:
        """In any order. One that comes late makes the estimators go through the last 20,000 again."""
        ordered = sorted(measurements, key=lambda measurement: measurement.tai_s)
        self._count += len(ordered)
        if ordered and self.latest_tai_s is not None and ordered[0].tai_s < self.latest_tai_s:
            ordered = sorted([*self._history, *ordered], key=lambda measurement: measurement.tai_s)
            self._history.clear()
            self._begin()
        runs = self._runs(ordered)
        foreign = [point for orbit, run in runs if orbit for point in self._foreign.add(run, orbit)]
        if self._signature and foreign:
            self._signature.discard([point.tai_s for point in foreign])
            if self._history and min(point.tai_s for point in foreign) <= self._history[-1].tai_s:
                self._begin_brightness()
                runs = self._runs([*self._history, *ordered])
        for orbit, run in runs:
            self._add_magnitudes([point for point in run if point not in self._foreign.found], orbit)
        if self._orbit:
            for observation in observations_of([point for point in ordered if point.site and point.ra_deg is not None]):
                self._orbit.update(observation)
        for measurement in ordered:
            if measurement.norad_id is not None:
                self._norad_id = measurement.norad_id
            self._history.append(measurement)
            self.latest_tai_s = measurement.tai_s

    def add_passes(self, passes: Iterable[ObservedPass]) -> None:
        """For the signature alone, at the next thorough review: the object's older passes, or its family's."""
        if self._signature:
            self._signature.offer(passes)

    def assess(self, thorough: bool = True) -> Assessment:
        self.review(thorough)
        return self.standing()

    def review(self, thorough: bool) -> None:
        """Unless `thorough`, the searches for periods, burns, sizes and signatures wait until the data have grown."""
        self._curve.review(thorough, self._colours.band)
        if self._signature:
            self._signature.review(thorough, self._mixture)
        if self._orbit:
            self._orbit.review(thorough)
        if self._shape:
            self._shape.review(self._pointing(), thorough)

    def standing(self) -> Assessment:
        """What the filters say now, with what the searches found at the last review."""
        verdicts = self._verdicts()
        body = self._shape.tracker if self._shape else None
        attitude, measures = self._attitude(verdicts)
        for name, is_hidden in zip(measures, self._mixture.hidden.tolist() if self._mixture else (), strict=False):
            measures[name]["hidden"] = is_hidden
        is_tumbling = self._mixture is None and body is not None and body.estimate.is_tumbling
        return Assessment(
            self._norad_id,
            self.latest_tai_s,
            self._count,
            "rotating" if is_tumbling else verdicts.mode,
            verdicts.mode_probabilities,
            self._curve.rotation.period,
            verdicts.changes,
            self._orbit.estimate if self._orbit else None,
            body.estimate if body else None,
            self._shape.note if self._shape else None,
            [layer for bank in (body, self._orbit.declared if self._orbit else None) if bank for layer in bank.layers],
            attitude,
            measures,
            self._curve.phase_curve,
            verdicts.departures,
            verdicts.law_probabilities,
            verdicts.signature_summary(len(self._foreign.found)),
        )

    @property
    def signature(self) -> Signature | None:
        """As of the last thorough review; None without elements."""
        return self._signature.signature if self._signature else None

    @property
    def misplaced(self) -> int:
        """How many points the signature has left out because their elements put the object out of sight."""
        return self._signature.misplaced if self._signature else 0

    @property
    def moments(self) -> Sequence[Moment]:
        """The modes' probabilities after each point, in the model's order and with `unexplained` last."""
        return self._verdicts().course().moments

    @property
    def clouds(self) -> Sequence[Cloud]:
        """The particles on the model at the latest times, as many as the `effort` keeps."""
        return self._free.clouds if self._free else ()

    def grounds(self) -> Diagnostics:
        names = self._mixture.names if self._mixture else []
        residuals = self._orbit.residuals if self._orbit else ()
        verdicts = self._verdicts()
        cloud = self.clouds[-1] if self.clouds else None
        if_rough, accuracy = self._if_rough(verdicts)
        if cloud and if_rough:
            cloud = cloud.mixed_with(if_rough, accuracy)
        course = verdicts.course()
        display = self._signature.display if self._signature else None
        return Diagnostics(names, course.by_model, cloud, list(residuals), course, display)

    def attitudes(self) -> list[Attitudes]:
        """At the times of the `clouds`; or over each pass, if it is the signature that has named the attitude."""
        verdicts = self._verdicts()
        by_signature = self._signature and (self._model is None or verdicts.accuracy <= 0.5)
        if by_signature and self._signature and (segments := self._signature.held_attitudes(verdicts.sure_mode)):
            return segments
        modes = None if by_signature else self._mixture
        return attitude_history(self.clouds, modes, self._propagator, self._others) if self._propagator else []

    def _verdicts(self) -> Verdicts:
        return Verdicts(self._curve, self._mixture, self._signature)

    def _attitude(self, verdicts: Verdicts) -> tuple[dict[str, Any] | None, dict[str, dict[str, Any]]]:
        if self._free:
            return self._free.describe(self._held(verdicts), *self._if_rough(verdicts))
        return self._signature.attitude(self._effort) if self._signature else None, {}

    def _if_rough(self, verdicts: Verdicts) -> tuple[Cloud | None, float]:
        """The attitudes by the signature, and the probability that those by the model may be believed instead.

        A free attitude can fit almost any curve with almost any model, so only a fit in a mode shows it accurate.
        """
        if not (self._model and self._signature):
            return None, 1.0
        in_a_mode = verdicts.chance_in_a_mode
        accuracy = verdicts.accuracy * (in_a_mode + (1 - in_a_mode) * prior_accuracy(self._model))
        clouds = self._signature.clouds(self._effort.sample) if accuracy < _SURELY_ACCURATE else []
        return clouds[-1] if clouds else None, accuracy

    def _held(self, verdicts: Verdicts) -> tuple[Mode, float] | None:
        if self._mixture is None or verdicts.sure_mode is None:
            return None
        number, roll_rad = self._mixture.best_pointing
        if self._mixture.names[number] == verdicts.sure_mode and verdicts.accuracy > 0.5:
            return self._mixture.modes[number], roll_rad
        return self._signature.held(verdicts.sure_mode) if self._signature else None

    def _pointing(self) -> Pointing | None:
        """The likeliest mode even if none fits, since the fault may be the model's size."""
        if not (self._model and self._mixture) or self._curve.rotation.state == "rotating":
            return None
        mode, roll_rad = self._mixture.best_pointing
        changes = self._mixture.changes
        is_switch = changes and changes[-1].to == self._model.modes[mode].name
        # Rounded, since the banks start again whenever the roll differs.
        return Pointing(
            self._model.modes[mode], round(roll_rad * 50) / 50, changes[-1].settled_tai_s if is_switch else -np.inf
        )

    def _runs(self, measurements: list[Measurement]) -> list[_Run]:
        return list(self._pass_orbits.runs(measurements)) if self._pass_orbits else [(None, measurements)]

    def _add_magnitudes(self, measurements: list[Measurement], orbit: Propagator | None) -> None:
        for _, run in groupby(measurements, key=lambda measurement: measurement.site is None):
            batch = list(run)
            for first in range(0, len(batch), _BATCH):
                if photometry := photometry_of(batch[first : first + _BATCH], orbit, self._colours):
                    self._add_brightness(photometry, orbit)

    def _add_brightness(self, new: Photometry, orbit: Propagator | None) -> None:
        if new.view and self._signature:
            self._signature.add(new, self._colours.band)
        if new.view and self._free:
            rival = self._free.update(new.view, new.magnitudes, new.sigmas, new.is_limit, orbit)
            if self._mixture:
                self._mixture.update(
                    new.view, new.magnitudes, new.sigmas, new.is_limit, rival, [point.site for point in new.points]
                )
        if new.view and self._shape:
            pairs = zip(new.points, new.magnitudes.tolist(), strict=True)
            for observation in observations_of(
                [replace(point, magnitude=value) for point, value in pairs if not point.is_limit]
            ):
                self._shape.update(observation)
        magnitudes, phase_angles_deg = new.reduced(self._is_high)
        is_kept = (
            np.array([self._lead.admits(point.site, point.tai_s, point.camera) for point in new.points]) & ~new.is_limit
        )
        self._curve.extend(*(part[is_kept] for part in (new.tai_s, magnitudes, new.sigmas, phase_angles_deg)))
