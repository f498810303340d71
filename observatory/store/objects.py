"""All that the store knows of an object, gathered from its tables."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import func, select

from estimator.assess.assessor import Assessor
from observatory.store.alerts import alerts_of
from observatory.store.browsing import count_within, within
from observatory.store.elements import catalog_of
from observatory.store.estimates import estimate_of
from observatory.store.schema import element_sets, measurements, models, tasks
from observatory.store.session import Session


def known_objects(session: Session) -> list[int]:
    """Return the number of every object that was tasked or measured, in ascending order."""
    known = set(session.connection.scalars(select(tasks.c.norad_id).distinct()))
    # Stepping through the index from one object to the next saves reading every measurement.
    column = measurements.c.norad_id
    last = -1
    while (found := session.connection.scalar(select(func.min(column)).where(column > last))) is not None:
        known.add(found)
        last = found
    return sorted(known - {None})


def is_known(session: Session, norad_id: int) -> bool:
    """Return whether the store has anything of `norad_id`, even just an element set."""
    queries = (
        select(table.c.norad_id).where(table.c.norad_id == norad_id)
        for table in (element_sets, measurements, tasks, models)
    )
    return any(session.connection.execute(query.limit(1)).first() for query in queries)


def describe_objects(session: Session, norad_ids: Sequence[int] | None = None) -> list[dict[str, Any]]:
    """Return the API's description of each of `norad_ids`, or by default of all the `known_objects`.

    An estimate that an earlier release stored gets the fields that have been added since, empty.
    """
    norad_ids = known_objects(session) if norad_ids is None else norad_ids
    catalog = catalog_of(session, norad_ids)
    no_estimate = {**Assessor().assess().to_json(), "note": None}
    described = []
    for norad_id in norad_ids:
        elements = catalog.nearest(norad_id, session.now_tai_s) if norad_id in catalog else None
        described.append(
            {
                **no_estimate,
                **estimate_of(session, norad_id),
                "alerts": alerts_of(session, norad_id),
                "norad_id": norad_id,
                "name": elements and elements.name,
                "elements": elements and elements.age_json(session.now_tai_s),
                "measurements": count_within(session, within(norad_id, None, None)),
            }
        )
    return described
