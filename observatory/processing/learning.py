"""What an object's signature is given from the store besides the last week's measurements, and what goes back."""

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

_LONGEST_PASS_S = 3600.0
_STALE_S = 3 * DAY_S


@dataclass(frozen=True)
class Sources:
    """As the store had them at one moment.

    Attributes:
        stored: The object's signature, if the estimators are starting.
        archive: The times of measurements that are too old for the other estimators, and not yet learned from.
        archive_passes: Those, once they have been read; `misplaced` of their points had no fitting elements.
    """

    progress: Progress
    stored: dict[str, Any] | None = None
    family: str | None = None
    family_passes: tuple[dict[str, Any], ...] = ()
    archive: Interval | None = None
    archive_passes: tuple[ObservedPass, ...] = ()
    misplaced: int = 0

    def start(self) -> Signature | None:
        """One that cannot be read is learned again as the object is seen."""
        try:
            return parse_signature(self.stored, "the stored signature") if self.stored else None
        except InputError as error:
            logging.getLogger(__name__).warning("%s", error)
            return None

    def offer_to(self, assessor: Assessor) -> None:
        if self.family_passes and (signature := assessor.signature) and is_newcomer(signature):
            assessor.add_passes(parse_passes(self.family_passes, "a family's stored pass"))
        assessor.add_passes(self.archive_passes)


def sources_for(
    session: Session, elements: ElementSet, first_tai_s: float, is_starting: bool, is_final: bool
) -> Sources:
    """Only a final estimate waits for the family and the archive.

    Args:
        first_tai_s: The time of the earliest measurement that the estimators have, or are about to be given.
    """
    norad_id = elements.norad_id
    progress = progress_of(session, norad_id)
    family = family_name(session, elements)
    sources = Sources(progress, signature_of(session, norad_id) if is_starting else None, family)
    if not is_final:
        return sources
    sequence = 0 if objects_with_nearer_elements(session, norad_id) else progress.measurement_sequence
    span = span_of_new(session, norad_id, sequence, first_tai_s)
    count = family_count(session, family, norad_id) if family else 0
    return replace(
        sources,
        progress=replace(progress, element_sequence=last_element_set(session), family_count=min(count, POOLED_PASSES)),
        family_passes=tuple(family_passes(session, family, norad_id)) if family else (),
        archive=span and Interval(span.start_tai_s - _LONGEST_PASS_S, span.end_tai_s + _LONGEST_PASS_S),
    )


@dataclass(frozen=True)
class Learned:
    """A signature that is ready to be stored."""

    norad_id: int
    document: dict[str, Any]
    progress: Progress
    contribution: Contribution

    @classmethod
    def of(
        cls, assessor: Assessor, sources: Sources, history: tuple[ElementSet, ...], sequence: int
    ) -> "Learned | None":
        """After a thorough review of every measurement up to `sequence`, with the element sets in `history`."""
        signature = assessor.signature
        latest_tai_s = assessor.latest_tai_s
        if signature is None or signature.norad_id is None or latest_tai_s is None:
            return None
        epochs_tai_s = [elements.epoch_tai_s for elements in history]
        newest_tai_s = max(epochs_tai_s)
        # Each day's new set is nearer to the last pass, but too little so to learn everything again.
        is_stale = min(abs(latest_tai_s - epoch_tai_s) for epoch_tai_s in epochs_tai_s) > _STALE_S
        is_ill_placed = is_stale or sources.misplaced or assessor.misplaced
        if not (signature.passes or is_ill_placed):
            return None
        before_tai_s = max(newest_tai_s, latest_tai_s + _STALE_S) if is_ill_placed else newest_tai_s
        progress = replace(sources.progress, measurement_sequence=sequence, wants_elements_before=before_tai_s)
        shared = shared_passes(signature) if sources.family else []
        contribution = Contribution(sources.family, tuple(passes_document(shared)), latest_tai_s)
        if not is_newcomer(signature):
            progress = replace(progress, family_count=POOLED_PASSES)
        return cls(signature.norad_id, signature_document(signature), progress, contribution)

    def store(self, session: Session) -> None:
        if progress_of(session, self.norad_id).uploads != self.progress.uploads:
            return
        is_news = signature_of(session, self.norad_id) != self.document
        set_signature(session, self.norad_id, self.document, self.progress, self.contribution)
        if is_news:
            session.announce("signature", {"norad_id": self.norad_id})
        if family := self.contribution.family:
            ask_to_relearn(session, members_behind(session, family))
