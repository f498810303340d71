"""What is news in an object's estimate. Each finding is announced once, and again only if its wording changes."""

from collections.abc import Iterator
from typing import Any

from observatory.store.session import Session
from observatory.store.state import get_state, put_state
from skymodel.time.utc import parse_utc

_KEPT_ALERTS = 50  # for each object, which keeps its document small
# More data move a finding's estimated time. Within these spans it is still the same finding, and no new alert.
_SAME_CHANGE_S = 120.0
_SAME_BURN_S = 3600.0
_SAME_MISFIT_S = 12 * 3600.0


def alerts_of(session: Session, norad_id: int) -> list[dict[str, Any]]:
    """Return the alerts of the object `norad_id`, oldest first."""
    return list(get_state(session, f"alerts/{norad_id}").get("alerts", []))


def raise_alerts(session: Session, norad_id: int, estimate: dict[str, Any], is_final: bool) -> None:
    """Announce whatever is new in an estimate, and store it with the object's alerts.

    Args:
        norad_id: The object.
        estimate: The estimate, as JSON.
        is_final: Whether it accounts for all the measurements. Only then is an alert reworded, except that a change of
            mode is reworded as soon as its new mode is known.
    """
    alerts = alerts_of(session, norad_id)
    is_changed = False
    for kind, time, text, same_within_s in _findings(estimate, is_final):
        alert = _matching_alert(alerts, kind, time, same_within_s)
        if alert is None:
            alert = {"id": f"{norad_id}/{kind}/{time}", "norad_id": norad_id, "kind": kind}
            alerts.append(alert)
        elif alert["text"] == text or not (is_final or kind == "mode-change"):
            continue
        alert.update(revised="text" in alert, time=time, text=text)
        session.announce("alert", dict(alert))
        is_changed = True
    if is_changed:
        put_state(session, f"alerts/{norad_id}", {"alerts": alerts[-_KEPT_ALERTS:]})


def _matching_alert(alerts: list[dict[str, Any]], kind: str, time: str, within_s: float) -> dict[str, Any] | None:
    for alert in alerts:
        if alert["kind"] == kind and abs(parse_utc(alert["time"]) - parse_utc(time)) <= within_s:
            return alert
    return None


def _findings(estimate: dict[str, Any], is_final: bool) -> Iterator[tuple[str, str, str, float]]:
    """Yield each finding's kind, time and text, and the span within which another is the same one."""
    for change in estimate.get("changes", [])[-_KEPT_ALERTS // 2 :]:
        ending = "" if change["to"] in ("undetermined", "unexplained") else f" to {change['to']}"
        yield "mode-change", change["time"], f"changed its attitude{ending}", _SAME_CHANGE_S
    for burn in (estimate.get("orbit") or {}).get("manoeuvres", []):
        within_s = max(3 * burn["sigma_time_s"], _SAME_BURN_S)
        yield "manoeuvre", burn["time"], f"burned {burn['delta_v_m_s']:.2g} m/s", within_s
    for departure in estimate.get("departures", []):
        yield departure["kind"], departure["time"], departure["text"], _SAME_CHANGE_S
    if is_final and estimate.get("mode") == "unexplained":
        yield "unexplained", estimate["time"], "fits none of its model's modes", _SAME_MISFIT_S
