"""The stored side of learning an object's photometric signature.

The other estimators see only the last week of measurements, but a signature is learned from all of them, and from
the passes of other objects of its family. `SignatureInputs` brings those from the store, and `LearnedSignature` takes
the result back.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any

from estimator.assess.assessor import Assessor
from estimator.signature.family import is_newcomer, shared_passes
from estimator.signature.file import parse_passes, parse_signature, passes_document, signature_document
from estimator.signature.passes import ObservedPass
from estimator.signature.record import Signature
from observatory.store.elements import last_element_set
from observatory.store.measurements import span_of_new
from observatory.store.session import Session
from observatory.store.signatures import (
    POOLED_PASSES,
    Contribution,
    Progress,
    ask_to_relearn,
    family_count,
    family_name,
    family_passes,
    members_behind,
    objects_with_nearer_elements,
    progress_of,
    set_signature,
    signature_of,
)
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.time.interval import Interval

# The archive is read this far beyond its new measurements on each side, so that a pass is not cut in two.
_MAX_PASS_S = 3600.0
# Elements further than this from a pass are worth replacing. Each day's new set is nearer to the last pass too, but
# by too little to justify learning everything again.
_STALE_ELEMENTS_S = 3 * DAY_S


@dataclass(frozen=True)
class SignatureInputs:
    """What an object's signature is learned from besides its recent measurements, as the store had it at one moment.

    Attributes:
        progress: How much of the store's contents the signature has taken in.
        stored: The object's stored signature document, if the estimators are starting.
        family: The name of the object's family, if it has one.
        family_passes: The documents of the passes that the family's other members share.
        archive: The times of measurements that are too old for the other estimators, and not yet learned from.
        archive_passes: Those measurements as passes, once they have been read.
        points_without_elements: How many of them no element set fitted.
    """

    progress: Progress
    stored: dict[str, Any] | None = None
    family: str | None = None
    family_passes: tuple[dict[str, Any], ...] = ()
    archive: Interval | None = None
    archive_passes: tuple[ObservedPass, ...] = ()
    points_without_elements: int = 0

    def initial_signature(self) -> Signature | None:
        """Parse the stored signature. An unreadable one gives None, and is learned again as the object is seen."""
        if not self.stored:
            return None
        try:
            return parse_signature(self.stored, "the stored signature")
        except InputError as error:
            logging.getLogger(__name__).warning("%s", error)
            return None

    def add_passes_to(self, assessor: Assessor) -> None:
        """Give the assessor the archive's passes, and the family's too if the object has few of its own."""
        signature = assessor.signature if self.family_passes else None
        if signature and is_newcomer(signature):
            assessor.add_passes(parse_passes(self.family_passes, "a family's stored pass"))
        assessor.add_passes(self.archive_passes)


def read_signature_inputs(
    session: Session, elements: ElementSet, first_tai_s: float, is_starting: bool, is_final: bool
) -> SignatureInputs:
    """Read what a signature needs. The archive's span is found here, and its measurements are left to the caller.

    Args:
        session: An open transaction of the store.
        elements: The object's current element set.
        first_tai_s: The time of the earliest measurement that the estimators have, or are about to be given.
        is_starting: Whether the estimators are new, and so need the stored signature.
        is_final: Whether the estimate will be final. Only then does it wait for the family and the archive.
    """
    norad_id = elements.norad_id
    progress = progress_of(session, norad_id)
    family = family_name(session, elements)
    stored = signature_of(session, norad_id) if is_starting else None
    if not is_final:
        return SignatureInputs(progress, stored, family)

    # With better element sets for its old passes, the whole archive is learned again.
    has_nearer_elements = objects_with_nearer_elements(session, norad_id)
    learned_up_to = 0 if has_nearer_elements else progress.measurement_sequence
    span = span_of_new(session, norad_id, learned_up_to, first_tai_s)
    archive = Interval(span.start_tai_s - _MAX_PASS_S, span.end_tai_s + _MAX_PASS_S) if span else None

    pooled_count = min(family_count(session, family, norad_id), POOLED_PASSES) if family else 0
    return SignatureInputs(
        progress=replace(progress, element_sequence=last_element_set(session), family_count=pooled_count),
        stored=stored,
        family=family,
        family_passes=tuple(family_passes(session, family, norad_id)) if family else (),
        archive=archive,
    )


@dataclass(frozen=True)
class LearnedSignature:
    """A signature that is ready to be stored.

    Attributes:
        norad_id: The object's catalogue number.
        document: The signature, as JSON values.
        progress: How much of the store's contents it has taken in.
        contribution: The passes that the object shares with its family.
    """

    norad_id: int
    document: dict[str, Any]
    progress: Progress
    contribution: Contribution

    @classmethod
    def of(
        cls, assessor: Assessor, inputs: SignatureInputs, element_history: tuple[ElementSet, ...], sequence: int
    ) -> "LearnedSignature | None":
        """Take the signature from an assessor that has just made a thorough review.

        Args:
            assessor: The object's estimators.
            inputs: What they were given from the store.
            element_history: All of the object's element sets.
            sequence: The sequence number of the last measurement that they have had.

        Returns:
            The signature, or None if nothing has been learned and no better element set would change that.
        """
        signature = assessor.signature
        latest_tai_s = assessor.latest_tai_s
        if signature is None or signature.norad_id is None or latest_tai_s is None:
            return None

        epochs_tai_s = [elements.epoch_tai_s for elements in element_history]
        newest_epoch_tai_s = max(epochs_tai_s)
        are_elements_stale = min(abs(latest_tai_s - epoch_tai_s) for epoch_tai_s in epochs_tai_s) > _STALE_ELEMENTS_S
        needs_better_elements = are_elements_stale or inputs.points_without_elements or assessor.misplaced
        if not (signature.passes or needs_better_elements):
            return None

        # An element set that arrives later, with an epoch before this time, has the signature learned again.
        wanted_before_tai_s = newest_epoch_tai_s
        if needs_better_elements:
            wanted_before_tai_s = max(newest_epoch_tai_s, latest_tai_s + _STALE_ELEMENTS_S)
        progress = replace(inputs.progress, measurement_sequence=sequence, wants_elements_before=wanted_before_tai_s)

        shared = shared_passes(signature) if inputs.family else []
        contribution = Contribution(inputs.family, tuple(passes_document(shared)), latest_tai_s)
        # An object with enough passes of its own counts as having all of its family's, so it is not asked again.
        if not is_newcomer(signature):
            progress = replace(progress, family_count=POOLED_PASSES)
        return cls(signature.norad_id, signature_document(signature), progress, contribution)

    def store(self, session: Session) -> None:
        """Write the signature, unless one has been uploaded meanwhile, and have its family's newcomers learn again."""
        if progress_of(session, self.norad_id).uploads != self.progress.uploads:
            return
        has_changed = signature_of(session, self.norad_id) != self.document
        set_signature(session, self.norad_id, self.document, self.progress, self.contribution)
        if has_changed:
            session.announce("signature", {"norad_id": self.norad_id})
        if self.contribution.family:
            ask_to_relearn(session, members_behind(session, self.contribution.family))
