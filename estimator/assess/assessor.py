"""Everything that is inferred about one object, from a stream of its measurements.

The filters take each measurement as it comes. The searches, which need the whole record, wait for a review.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from estimator.assess.assessment import Assessment
from estimator.assess.diagnostics import Diagnostics
from estimator.assess.verdicts import Verdicts
from estimator.attitude.cloud import ParticleCloud
from estimator.attitude.follower import FreeAttitude, ParticleBudget
from estimator.attitude.history import attitude_history
from estimator.body.follower import Pointing, ShapeFollower
from estimator.curve.colours import Colours
from estimator.curve.foreign_tracks import ForeignTracks
from estimator.curve.leading_site import LeadingSite
from estimator.curve.pass_orbits import PassOrbits
from estimator.curve.photometry import Photometry, photometry_of, relative_photometry, saturated_photometry
from estimator.curve.record import CurveRecord
from estimator.mode.mixture import ModeMixture, ModeSnapshot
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
from skymodel.measurements.record import UNDATED, Measurement
from skymodel.targets.model import Mode, TargetModel

__all__ = ["Assessment", "Assessor"]

# The measurements that are kept for a replay. It bounds both the memory and the time that a late point can cost.
_MAX_REMEMBERED_POINTS = 20000
_BATCH = 64  # points whose geometry is found at once
# Above this probability that the model is accurate, the signature's particles are not worth the time to find them.
_SURELY_ACCURATE = 0.995
# The shape's banks start again whenever the roll differs, so it is rounded to about a degree.
_ROLL_STEPS_PER_RAD = 50

# Consecutive measurements, and the orbit that places them.
_Run = tuple[Propagator | None, list[Measurement]]


class Assessor:
    """Runs every estimator that its inputs allow on the measurements of one object.

    Any light curve gets the period search. With elements, the orbit filter and the signature run too. With a model
    as well, so do the particle filter, the pointing modes' filters and the banks. Call `add`, and then `assess`, as
    often as there are new measurements.

    Args:
        elements: The object's element set.
        model: Its shape and materials, with any pointing modes and banks to try.
        others: The element sets of any objects that the model's modes point at.
        effort: How much computing and memory the particle filter may take.
        element_history: More of the object's element sets. Each pass is placed by the one nearest to it.
        signature: What was learned before, of this object or of its design.

    Attributes:
        latest_tai_s: The time of the latest measurement, or None before the first.

    Raises:
        InputError: The model has pointing modes, but there are no elements.
    """

    def __init__(
        self,
        elements: ElementSet | None = None,
        model: TargetModel | None = None,
        others: Iterable[ElementSet] = (),
        effort: ParticleBudget | None = None,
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
        self._remembered: deque[Measurement] = deque(maxlen=_MAX_REMEMBERED_POINTS)
        self._effort = effort or ParticleBudget()
        self._is_high_orbit = bool(elements and not elements.is_low_orbit)
        self._count = 0
        self.latest_tai_s: float | None = None
        self._pass_orbits: PassOrbits | None = None
        self._signature: SignatureFollower | None = None
        if elements:
            self._pass_orbits = PassOrbits([elements, *element_history])
            self._signature = SignatureFollower(elements.norad_id, self._pass_orbits, model, self._others, signature)
        self._start_estimators()

    def _start_estimators(self) -> None:
        """Make every estimator afresh."""
        model = self._model
        orbit = self._propagator
        self._orbit_tracker = OrbitTracker(orbit, model.bank if model else None) if orbit else None
        self._foreign = ForeignTracks()
        self._start_brightness_estimators()

    def _start_brightness_estimators(self) -> None:
        """Make afresh the estimators that use magnitudes."""
        model = self._model
        orbit = self._propagator
        self._mixture = ModeMixture(model, self._others, with_free_attitude=True) if model and model.modes else None
        self._free_attitude = FreeAttitude(model, orbit, self._others, self._effort) if model and orbit else None
        self._shape = ShapeFollower(model, orbit, self._others) if model and model.shape and orbit else None
        self._curve = CurveRecord()
        self._colours = Colours()
        self._leading_site = LeadingSite()
        if self._signature:
            self._signature.restart()

    def add(self, measurements: Iterable[Measurement]) -> None:
        """Give measurements to the filters.

        Args:
            measurements: Magnitudes, angles or both, in any order. One that is earlier than the latest already added
                makes the estimators go through the last 20,000 again.
        """
        ordered = sorted(measurements, key=lambda measurement: measurement.tai_s)
        self._count += len(ordered)
        if ordered and self.latest_tai_s is not None and ordered[0].tai_s < self.latest_tai_s:
            ordered = sorted([*self._remembered, *ordered], key=lambda measurement: measurement.tai_s)
            self._remembered.clear()
            self._start_estimators()

        # Points may turn out to be another object's. If their magnitudes were already used, those are run again.
        runs = self._runs_by_orbit(ordered)
        foreign: list[Measurement] = []
        for orbit, run in runs:
            if orbit:
                foreign += self._foreign.add(run, orbit)
        if self._signature and foreign:
            self._signature.discard([point.tai_s for point in foreign])
            if self._remembered and min(point.tai_s for point in foreign) <= self._remembered[-1].tai_s:
                self._start_brightness_estimators()
                runs = self._runs_by_orbit([*self._remembered, *ordered])

        for orbit, run in runs:
            self._add_magnitudes([point for point in run if point not in self._foreign.found], orbit)
        if self._orbit_tracker:
            with_angles = [
                point for point in ordered if point.site and point.ra_deg is not None and UNDATED not in point.flags
            ]
            for observation in observations_of(with_angles):
                self._orbit_tracker.update(observation)

        for measurement in ordered:
            if measurement.norad_id is not None:
                self._norad_id = measurement.norad_id
            self._remembered.append(measurement)
            self.latest_tai_s = measurement.tai_s

    def add_passes(self, passes: Iterable[ObservedPass]) -> None:
        """Give whole passes to the signature alone, which learns from them at the next thorough review.

        Args:
            passes: The object's older passes, or those of others of its design.
        """
        if self._signature:
            self._signature.offer(passes)

    def assess(self, thorough: bool = True) -> Assessment:
        """Review the measurements so far, and return the conclusions.

        Args:
            thorough: Whether to run every search now, as for `review`.
        """
        self.review(thorough)
        return self.current_assessment()

    def review(self, thorough: bool) -> None:
        """Run the searches that need the whole record: for periods, manoeuvres, sizes and the signature.

        Args:
            thorough: If false, each search waits until its data have grown enough, which suits a live stream.
        """
        self._curve.review(thorough, self._colours.band)
        if self._signature:
            self._signature.review(thorough, self._mixture)
        if self._orbit_tracker:
            self._orbit_tracker.review(thorough)
        if self._shape:
            self._shape.review(self._pointing_for_shape(), thorough)

    def current_assessment(self) -> Assessment:
        """Return what the filters say now, with what the searches found at the last review. It runs no search."""
        verdicts = self._verdicts()
        attitude, measures = self._attitude(verdicts)
        if self._mixture:
            for name, is_hidden in zip(measures, self._mixture.is_hidden.tolist(), strict=False):
                measures[name]["hidden"] = is_hidden

        body = self._shape.tracker if self._shape else None
        shape = body.estimate if body else None
        is_tumbling = self._mixture is None and shape is not None and shape.is_tumbling

        banks = list(body.layers) if body else []
        if self._orbit_tracker and self._orbit_tracker.declared:
            banks += self._orbit_tracker.declared.layers

        return Assessment(
            norad_id=self._norad_id,
            tai_s=self.latest_tai_s,
            measurements=self._count,
            mode="rotating" if is_tumbling else verdicts.mode,
            probabilities=verdicts.mode_probabilities,
            period=self._curve.rotation.period,
            unresolved_magnitude=self._curve.rotation.unresolved_magnitude,
            changes=verdicts.changes,
            orbit=self._orbit_tracker.estimate if self._orbit_tracker else None,
            shape=shape,
            shape_note=self._shape.note if self._shape else None,
            banks=banks,
            attitude=attitude,
            mode_measures=measures,
            phase_curve=self._curve.phase_curve,
            departures=verdicts.departures,
            law_probabilities=verdicts.law_probabilities,
            signature=verdicts.signature_summary(len(self._foreign.found)),
        )

    def standing(self) -> Assessment:
        """Another name for `current_assessment`."""
        return self.current_assessment()

    @property
    def signature(self) -> Signature | None:
        """What had been learned of the object's surfaces at the last thorough review, or None without elements."""
        return self._signature.signature if self._signature else None

    @property
    def misplaced(self) -> int:
        """How many points the signature has left out because their elements put the object out of sight."""
        return self._signature.misplaced if self._signature else 0

    @property
    def mode_history(self) -> Sequence[ModeSnapshot]:
        """The modes' probabilities after each point, in the model's order and with `unexplained` last."""
        return self._verdicts().mode_history().snapshots

    @property
    def moments(self) -> Sequence[ModeSnapshot]:
        """Another name for `mode_history`."""
        return self.mode_history

    @property
    def clouds(self) -> Sequence[ParticleCloud]:
        """Samples of the particle filter's posterior at the latest times, as many as the `effort` keeps."""
        return self._free_attitude.clouds if self._free_attitude else ()

    def diagnostics(self) -> Diagnostics:
        """Return a copy of the evidence: the modes' history, the latest particles and the orbit's residuals."""
        names = self._mixture.names if self._mixture else []
        residuals = self._orbit_tracker.residuals if self._orbit_tracker else ()
        verdicts = self._verdicts()
        cloud = self.clouds[-1] if self.clouds else None
        if_rough, accuracy = self._cloud_if_rough(verdicts)
        if cloud and if_rough:
            cloud = cloud.mixed_with(if_rough, accuracy)
        history = verdicts.mode_history()
        display = self._signature.display if self._signature else None
        return Diagnostics(names, history.by_model, cloud, list(residuals), history, display)

    def grounds(self) -> Diagnostics:
        """Another name for `diagnostics`."""
        return self.diagnostics()

    def attitudes(self) -> list[Attitudes]:
        """Return the attitude history, as the segments of an attitude ephemeris.

        It is at the times of the `clouds`, or over each pass if it is the signature that has named the attitude.
        """
        verdicts = self._verdicts()
        by_signature = self._signature and (self._model is None or verdicts.accuracy <= 0.5)
        if by_signature and self._signature:
            segments = self._signature.held_attitudes(verdicts.confident_mode)
            if segments:
                return segments
        modes = None if by_signature else self._mixture
        return attitude_history(self.clouds, modes, self._propagator, self._others) if self._propagator else []

    def _verdicts(self) -> Verdicts:
        return Verdicts(self._curve, self._mixture, self._signature)

    def _attitude(self, verdicts: Verdicts) -> tuple[dict[str, Any] | None, dict[str, dict[str, Any]]]:
        """Return the attitude's summary, by the model or else the signature, and Coder's measures by mode."""
        if self._free_attitude:
            return self._free_attitude.describe(self._held_pointing(verdicts), *self._cloud_if_rough(verdicts))
        summary = self._signature.attitude(self._effort) if self._signature else None
        return summary, {}

    def _cloud_if_rough(self, verdicts: Verdicts) -> tuple[ParticleCloud | None, float]:
        """Return the attitudes by the signature, and the probability that those by the model may be believed instead.

        A free attitude can fit almost any curve with almost any model, so only a fit in a mode shows it accurate.
        """
        if not (self._model and self._signature):
            return None, 1.0
        in_a_mode = verdicts.best_mode_probability
        accuracy = verdicts.accuracy * (in_a_mode + (1 - in_a_mode) * prior_accuracy(self._model))
        clouds = self._signature.clouds(self._effort.sample) if accuracy < _SURELY_ACCURATE else []
        latest = clouds[-1] if clouds else None
        return latest, accuracy

    def _held_pointing(self, verdicts: Verdicts) -> tuple[Mode, float] | None:
        """Return the mode that is the verdict and its roll in radians, from whichever source gave that verdict."""
        if self._mixture is None or verdicts.confident_mode is None:
            return None
        number, roll_rad = self._mixture.likeliest_pointing
        if self._mixture.names[number] == verdicts.confident_mode and verdicts.accuracy > 0.5:
            return self._mixture.modes[number], roll_rad
        return self._signature.held(verdicts.confident_mode) if self._signature else None

    def _pointing_for_shape(self) -> Pointing | None:
        """Return the likeliest mode even if none fits, since the fault may be the model's size."""
        if not (self._model and self._mixture) or self._curve.rotation.state == "rotating":
            return None
        number, roll_rad = self._mixture.likeliest_pointing
        mode = self._model.modes[number]
        changes = self._mixture.changes
        since_tai_s = changes[-1].settled_tai_s if changes and changes[-1].to == mode.name else -np.inf
        return Pointing(mode, round(roll_rad * _ROLL_STEPS_PER_RAD) / _ROLL_STEPS_PER_RAD, since_tai_s)

    def _runs_by_orbit(self, measurements: list[Measurement]) -> list[_Run]:
        return list(self._pass_orbits.runs(measurements)) if self._pass_orbits else [(None, measurements)]

    def _add_magnitudes(self, measurements: list[Measurement], orbit: Propagator | None) -> None:
        """Find the geometry of the magnitudes, in batches in which every point has a site or none has."""
        if relative := relative_photometry(measurements):
            self._extend_curve(relative)
        for _, group in groupby(measurements, key=lambda measurement: measurement.site is None):
            alike = list(group)
            for first in range(0, len(alike), _BATCH):
                batch = alike[first : first + _BATCH]
                if photometry := photometry_of(batch, orbit, self._colours):
                    self._add_brightness(photometry, orbit)
                if saturated := saturated_photometry(batch, orbit, self._colours):
                    self._extend_curve(saturated)

    def _add_brightness(self, batch: Photometry, orbit: Propagator | None) -> None:
        """Give one batch of magnitudes to each estimator. All but the light curve's record need the view."""
        if batch.view and self._signature:
            self._signature.add(batch, self._colours.band)

        if batch.view and self._free_attitude:
            by_particles = self._free_attitude.update(batch.view, batch.magnitudes, batch.sigmas, batch.is_limit, orbit)
            if self._mixture:
                self._mixture.update(
                    batch.view,
                    batch.magnitudes,
                    batch.sigmas,
                    batch.is_limit,
                    free_attitude_log_likelihoods=by_particles,
                    sites=[point.site for point in batch.points],
                )

        if batch.view and self._shape:
            # The batch's magnitudes have been brought to one band, and its points' own have not.
            pairs = zip(batch.points, batch.magnitudes.tolist(), strict=True)
            detections = [replace(point, magnitude=magnitude) for point, magnitude in pairs if not point.is_limit]
            for observation in observations_of(detections):
                self._shape.update(observation)
        self._extend_curve(batch)

    def _extend_curve(self, batch: Photometry) -> None:
        magnitudes, phase_angles_deg = batch.reduced(self._is_high_orbit)
        is_leading = [self._leading_site.admits(point.site, point.tai_s, point.camera) for point in batch.points]
        is_kept = np.array(is_leading)
        # A limit shows when the object was dark, which a period needs. With no phase angle, nothing else uses it.
        phase_angles_deg = np.where(batch.is_limit, np.nan, phase_angles_deg)
        self._curve.extend(batch.tai_s[is_kept], magnitudes[is_kept], batch.sigmas[is_kept], phase_angles_deg[is_kept])
