"""Stored element sets and target models."""

import hashlib
import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from sqlalchemy import and_, delete, func, insert, select, update

from observatory.store.schema import element_sets, estimates, models
from observatory.store.session import Session
from observatory.store.state import get_state, put_state
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import TargetModel, parse_model
from skymodel.time.utc import format_utc

_SEPARATE_COLUMNS = ("norad_id", "epoch_tai_s", "name")  # these are searched by; the rest of a set is one JSON column
_REFINED_SUBJECT = "refined-elements"
_REFINED_KEPT = 100  # objects, which bounds the one document that holds them


def add_element_sets(session: Session, sets: Iterable[ElementSet]) -> int:
    """Store those of `sets` that are not stored already, and return how many that was."""
    added = session.insert_new(element_sets, [_row(elements) for elements in sets])
    if added:
        session.announce("catalog", {"added": len(added)})
    return len(added)


def catalog_of(session: Session, norad_ids: Iterable[int]) -> Catalog:
    """Return every stored element set of the objects `norad_ids`."""
    query = select(element_sets).where(element_sets.c.norad_id.in_(set(norad_ids))).order_by(element_sets.c.sequence)
    return Catalog(map(_element_set, session.connection.execute(query)))


def newest_catalog(session: Session) -> Catalog:
    """Return the newest element set of every object."""
    columns = element_sets.c
    newest = select(columns.norad_id, func.max(columns.epoch).label("epoch")).group_by(columns.norad_id).subquery()
    query = select(element_sets).join(
        newest, and_(columns.norad_id == newest.c.norad_id, columns.epoch == newest.c.epoch)
    )
    return Catalog(map(_element_set, session.connection.execute(query.order_by(columns.sequence))))


def last_element_set(session: Session) -> int:
    """Return a number that grows whenever an element set is added."""
    return session.connection.scalar(select(func.max(element_sets.c.sequence))) or 0


def keep_for_recognition(session: Session, elements: ElementSet) -> None:
    """Store `elements` that were fitted to the observatory's own orbit of an object.

    They serve only to name what is seen in frames, and never join the catalogue.
    """
    others = [
        fields
        for fields in get_state(session, _REFINED_SUBJECT).get("sets", [])
        if fields["norad_id"] != elements.norad_id
    ]
    put_state(session, _REFINED_SUBJECT, {"sets": [*others[-_REFINED_KEPT:], vars(elements)]})
    session.announce("refined", {"norad_id": elements.norad_id})


def refined_sets(session: Session) -> list[ElementSet]:
    """Return the element sets that `keep_for_recognition` stored."""
    return [ElementSet(**fields) for fields in get_state(session, _REFINED_SUBJECT).get("sets", [])]


def names_of(session: Session, norad_ids: Iterable[int]) -> dict[int, str]:
    """Return the newest name of each of `norad_ids` that has one."""
    columns = element_sets.c
    query = select(columns.norad_id, columns.name).where(
        columns.norad_id.in_(set(norad_ids)), columns.name.is_not(None)
    )
    return {row.norad_id: row.name for row in session.connection.execute(query.order_by(columns.epoch))}


def set_model(session: Session, norad_id: int, model: TargetModel) -> None:
    """Give the object `norad_id` this `model`, and announce it if that is a change."""
    if model != model_of(session, norad_id):
        session.connection.execute(delete(models).where(models.c.norad_id == norad_id))
        session.connection.execute(insert(models), {"norad_id": norad_id, "model": model.to_document()})
        # Its estimate is then behind, so it is made afresh even if no estimator is listening now.
        session.connection.execute(update(estimates).where(estimates.c.norad_id == norad_id).values(last_sequence=0))
        session.announce("model", {"norad_id": norad_id, "name": model.name})


def model_of(session: Session, norad_id: int) -> TargetModel | None:
    """Return the target model of the object `norad_id`, or None if it has none."""
    document = session.connection.scalar(select(models.c.model).where(models.c.norad_id == norad_id))
    return None if document is None else parse_model(document, f"the stored model of object {norad_id}")


def models_of(session: Session, norad_ids: set[int]) -> dict[int, TargetModel]:
    """Return the target models of those of `norad_ids` that have one."""
    rows = session.connection.execute(select(models))
    return {row.norad_id: _parsed_model(json.dumps(row.model)) for row in rows if row.norad_id in norad_ids}


@lru_cache(maxsize=1000)
def _parsed_model(text: str) -> TargetModel:
    return parse_model(json.loads(text), "a stored model")


def _row(elements: ElementSet) -> dict[str, Any]:
    """Return an element set's row. Its id is a hash of its content, so that a repeat counts once."""
    values = {key: value for key, value in vars(elements).items() if key not in _SEPARATE_COLUMNS}
    content = json.dumps(
        [elements.norad_id, format_utc(elements.epoch_tai_s, 6), elements.name, values], sort_keys=True
    )
    return {
        "id": hashlib.sha256(content.encode()).hexdigest()[:24],
        "norad_id": elements.norad_id,
        "epoch": elements.epoch_tai_s,
        "name": elements.name,
        "elements": values,
    }


def _element_set(row: Any) -> ElementSet:
    return ElementSet(norad_id=row.norad_id, epoch_tai_s=row.epoch, name=row.name, **row.elements)
