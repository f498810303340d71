"""All that the store knows of an object, gathered from its tables."""

from typing import Any

from sqlalchemy import select

from estimator.assessment import Assessor
from observatory.store.alerts import alerts_of
from observatory.store.elements import catalog_of
from observatory.store.estimates import all_estimates
from observatory.store.measurements import count_by_object
from observatory.store.schema import tasks
from observatory.store.session import Session


def describe_objects(session: Session, only: int | None = None) -> list[dict[str, Any]]:
    """Every object that was tasked or measured, or just one, which may also be merely catalogued."""
    counts, estimates = count_by_object(session), all_estimates(session)
    tasked = session.connection.scalars(select(tasks.c.norad_id).distinct())
    known = {norad_id for norad_id in (*tasked, *counts) if norad_id is not None}
    catalog = catalog_of(session, known if only is None else [only])
    chosen = sorted(known) if only is None else [only] * (only in known or only in catalog)
    no_estimate = {**Assessor().assess().to_json(), "note": None}
    described = []
    for norad_id in chosen:
        elements = catalog.nearest(norad_id, session.now_tai_s) if norad_id in catalog else None
        described.append(
            {
                **no_estimate,
                **estimates.get(norad_id, {}),
                "alerts": alerts_of(session, norad_id),
                "norad_id": norad_id,
                "name": elements and elements.name,
                "elements": elements and elements.age_json(session.now_tai_s),
                "measurements": counts.get(norad_id, 0),
            }
        )
    return described
