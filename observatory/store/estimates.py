"""Each object's latest estimate. Earlier ones are in the event log."""

from typing import Any

from sqlalchemy import delete, func, insert, select

from estimator.assess.diagnostics import Diagnostics
from observatory.store.alerts import raise_alerts
from observatory.store.schema import estimates, measurements
from observatory.store.session import Session
from observatory.store.state import get_state, put_state

_KEPT_VERDICTS = 2000  # hours in which the object was observed, which is months of whole nights


def set_estimate(session: Session, norad_id: int, last_sequence: int, estimate: dict[str, Any]) -> None:
    """Store and announce an object's estimate, and raise any alerts in it.

    Args:
        norad_id: The object.
        last_sequence: The last measurement that the estimate fully accounts for, or 0 if it is only provisional.
        estimate: The estimate, as JSON.
    """
    session.connection.execute(delete(estimates).where(estimates.c.norad_id == norad_id))
    session.connection.execute(
        insert(estimates), {"norad_id": norad_id, "last_sequence": last_sequence, "estimate": estimate}
    )
    session.announce("estimate", estimate)
    raise_alerts(session, norad_id, estimate, is_final=last_sequence > 0)


def set_evidence(session: Session, norad_id: int, evidence: dict[str, Any]) -> None:
    """Store the `evidence` behind the estimate of `norad_id`, which is what the dashboard plots."""
    put_state(session, f"evidence/{norad_id}", evidence)


def keep_verdict(session: Session, norad_id: int, estimate: dict[str, Any]) -> None:
    """Add the main fields of a final `estimate` to the history of `norad_id`, which keeps each hour's last."""
    if not estimate["time"]:
        return
    verdict = {key: estimate[key] for key in ("time", "mode", "period_s", "standard_magnitude", "attitude_law")}
    hour = verdict["time"][: len("YYYY-MM-DDTHH")]
    others = [earlier for earlier in verdicts_of(session, norad_id) if not earlier["time"].startswith(hour)]
    verdicts = sorted([*others, verdict], key=lambda entry: entry["time"])
    put_state(session, f"verdicts/{norad_id}", {"verdicts": verdicts[-_KEPT_VERDICTS:]})


def evidence_of(session: Session, norad_id: int) -> dict[str, Any]:
    """Return what `set_evidence` stored for `norad_id`, or the same fields empty."""
    return get_state(session, f"evidence/{norad_id}") or Diagnostics([], [], None, []).document


def verdicts_of(session: Session, norad_id: int) -> list[dict[str, Any]]:
    """Return the hourly verdicts on `norad_id`, oldest first."""
    return list(get_state(session, f"verdicts/{norad_id}").get("verdicts", []))


def estimate_of(session: Session, norad_id: int) -> dict[str, Any]:
    """Return the latest estimate of `norad_id`, which is empty if there is none."""
    return session.connection.scalar(select(estimates.c.estimate).where(estimates.c.norad_id == norad_id)) or {}


def all_estimates(session: Session) -> dict[int, dict[str, Any]]:
    """Return every object's latest estimate, by catalogue number."""
    return {row.norad_id: row.estimate for row in session.connection.execute(select(estimates))}


def count_provisional(session: Session) -> int:
    """Return how many objects' estimates are not final."""
    return session.connection.execute(select(func.count()).where(estimates.c.last_sequence == 0)).scalar_one()


def objects_behind(session: Session) -> set[int]:
    """Return the objects that have measurements which their estimate does not account for."""
    joined = measurements.outerjoin(estimates, measurements.c.norad_id == estimates.c.norad_id)
    is_behind = measurements.c.sequence > func.coalesce(estimates.c.last_sequence, 0)
    query = select(measurements.c.norad_id).select_from(joined).where(is_behind, measurements.c.norad_id.is_not(None))
    return set(session.connection.scalars(query.distinct()))
