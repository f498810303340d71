"""Each object's learned signature, how far through the store it has got, and what it shares with its family."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from itertools import chain, zip_longest
from typing import Any

from sqlalchemy import delete, func, insert, select, update

from estimator.signature.family import family_of
from observatory.store.schema import element_sets, estimates, signatures
from observatory.store.session import Session
from observatory.store.state import delete_state, get_state, put_state
from skymodel.elements.element_set import ElementSet

POOLED_PASSES = 64  # as many as one signature can hold
_POOL_GROWTH = 1.1  # at which a family's members learn from it again


@dataclass(frozen=True)
class Progress:
    """What a stored signature accounts for.

    Attributes:
        uploads: How often the user has replaced the signature or changed its family. An estimator that began before
            then may not store what it has learned.
        measurement_sequence: Every measurement up to this one has been learned from.
        element_sequence: The last element set that was stored by then.
        wants_elements_before: A set that comes later with an epoch before this may place some pass better.
        family_count: How many passes the rest of its family had to share by then.
    """

    uploads: int = 0
    measurement_sequence: int = 0
    element_sequence: int = 0
    wants_elements_before: float | None = None
    family_count: int = 0


@dataclass(frozen=True)
class Contribution:
    """An object's family, the passes that it shares with that, and when the last of them began."""

    family: str | None = None
    passes: tuple[dict[str, Any], ...] = ()
    latest_tai_s: float | None = None


def signature_of(session: Session, norad_id: int) -> dict[str, Any] | None:
    """Return the signature of `norad_id` as a signature file holds it, or None if it has none."""
    return session.connection.scalar(select(signatures.c.document).where(signatures.c.norad_id == norad_id)) or None


def signature_versions(session: Session, norad_ids: Collection[int]) -> dict[int, int]:
    """Return, for each of `norad_ids` that has a signature, a number that changes whenever that does."""
    rows = session.connection.execute(select(signatures.c.norad_id, signatures.c.version))
    return {row.norad_id: row.version for row in rows if row.norad_id in norad_ids}


def progress_of(session: Session, norad_id: int) -> Progress:
    """Return how far through the store the signature of `norad_id` has got."""
    columns = [signatures.c[name] for name in Progress.__dataclass_fields__]
    row = session.connection.execute(select(*columns).where(signatures.c.norad_id == norad_id)).first()
    return Progress(*row) if row else Progress()


def set_signature(
    session: Session, norad_id: int, document: dict[str, Any], progress: Progress, contribution: Contribution
) -> None:
    """Store a signature in place of the object's earlier one.

    Args:
        norad_id: The object.
        document: The signature, as its file holds it.
        progress: What it accounts for.
        contribution: What it shares with its family.
    """
    is_object = signatures.c.norad_id == norad_id
    version = session.connection.scalar(select(signatures.c.version).where(is_object)) or 0
    session.connection.execute(delete(signatures).where(is_object))
    row = {
        "norad_id": norad_id,
        "version": version + 1,
        "document": document,
        "family": contribution.family,
        "shared": list(contribution.passes),
        "shared_count": len(contribution.passes),
        "latest": contribution.latest_tai_s,
    }
    session.connection.execute(insert(signatures), {**row, **asdict(progress)})


def replace_signature(session: Session, norad_id: int, document: dict[str, Any]) -> None:
    """Store a user's `document` as the signature of `norad_id`, and have its measurements learned on top."""
    set_signature(session, norad_id, document, Progress(progress_of(session, norad_id).uploads + 1), Contribution())
    ask_to_relearn(session, [norad_id])


def ask_to_relearn(session: Session, norad_ids: Collection[int]) -> None:
    """Mark the estimates of `norad_ids` as behind, so that they are made afresh even if nobody listens now."""
    for norad_id in norad_ids:
        session.connection.execute(update(estimates).where(estimates.c.norad_id == norad_id).values(last_sequence=0))
        session.announce("relearn", {"norad_id": norad_id})


def family_name(session: Session, elements: ElementSet) -> str | None:
    """Return the family that the user chose for an object, or else the one that its `elements` suggest."""
    chosen = get_state(session, f"families/{elements.norad_id}")
    return chosen["family"] if chosen else family_of(elements)


def choose_family(session: Session, norad_id: int, family: str | None, is_automatic: bool = False) -> None:
    """Set an object's family, and drop what it has learned from others.

    Args:
        norad_id: The object.
        family: Any name, or None for no family.
        is_automatic: Whether to go back to the family that its name and orbit suggest, whatever `family` is.
    """
    delete_state(session, f"families/{norad_id}")
    if not is_automatic:
        put_state(session, f"families/{norad_id}", {"family": family})
    if document := signature_of(session, norad_id):
        own_passes = [entry for entry in document["passes"] if entry["norad_id"] == norad_id]
        document = {**document, "norad_id": norad_id, "passes": own_passes, "solutions": {}}
    replace_signature(session, norad_id, document or {})


def family_count(session: Session, family: str, norad_id: int) -> int:
    """Return how many passes the members of `family` other than `norad_id` share."""
    query = select(func.sum(signatures.c.shared_count))
    return int(
        session.connection.scalar(query.where(signatures.c.family == family, signatures.c.norad_id != norad_id)) or 0
    )


def family_passes(session: Session, family: str, norad_id: int) -> list[dict[str, Any]]:
    """Return the passes that the members of `family` other than `norad_id` share.

    They are the latest of each member in turn, beginning with the members that were seen most lately.
    """
    is_other = (signatures.c.family == family) & (signatures.c.norad_id != norad_id) & (signatures.c.shared_count > 0)
    query = select(signatures.c.shared).where(is_other).order_by(signatures.c.latest.desc()).limit(POOLED_PASSES)
    by_member = [shared[::-1] for shared in session.connection.scalars(query)]
    return list(filter(None, chain.from_iterable(zip_longest(*by_member))))[:POOLED_PASSES]


def members_behind(session: Session, family: str) -> list[int]:
    """Return the members of `family` that learned from it while it had markedly less to teach.

    Those that are already due to learn again are left out.
    """
    query = select(
        signatures.c.norad_id, signatures.c.shared_count, signatures.c.family_count, estimates.c.last_sequence
    )
    query = query.join(estimates, estimates.c.norad_id == signatures.c.norad_id).where(signatures.c.family == family)
    rows = session.connection.execute(query).all()
    total = sum(row.shared_count for row in rows)
    return [
        row.norad_id
        for row in rows
        if row.last_sequence and min(total - row.shared_count, POOLED_PASSES) > _POOL_GROWTH * row.family_count
    ]


def objects_with_nearer_elements(session: Session, norad_id: int | None = None) -> set[int]:
    """Return the objects for which a new element set may place some learned pass better.

    Args:
        norad_id: If given, only this object is considered.
    """
    is_nearer = (
        (element_sets.c.norad_id == signatures.c.norad_id)
        & (element_sets.c.sequence > signatures.c.element_sequence)
        & (element_sets.c.epoch < signatures.c.wants_elements_before)
    )
    query = select(signatures.c.norad_id).join(element_sets, is_nearer).distinct()
    return set(
        session.connection.scalars(query if norad_id is None else query.where(signatures.c.norad_id == norad_id))
    )
