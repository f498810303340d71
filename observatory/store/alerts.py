"""What is news in an object's estimate. Each finding is announced once, and again only if its wording changes."""

from collections.abc import Iterator
from typing import Any

from observatory.store.session import Session
from observatory.store.state import recall, remember
from skymodel.time.utc import parse_utc

_KEPT = 50
_SAME_CHANGE_S = 120.0
_SAME_BURN_S = 3600.0
_SAME_MISFIT_S = 12 * 3600.0


def alerts_of(session: Session, norad_id: int) -> list[dict[str, Any]]:
    """Oldest first."""
    return list(recall(session, f"alerts/{norad_id}").get("alerts", []))


def raise_alerts(session: Session, norad_id: int, estimate: dict[str, Any], is_final: bool) -> None:
    alerts = alerts_of(session, norad_id)
    is_changed = False
    for kind, time, text, same_within_s in _findings(estimate, is_final):
        alike = (
            a for a in alerts if a["kind"] == kind and abs(parse_utc(a["time"]) - parse_utc(time)) <= same_within_s
        )
        if (alert := next(alike, None)) is None:
            alerts.append(alert := {"id": f"{norad_id}/{kind}/{time}", "norad_id": norad_id, "kind": kind})
        elif alert["text"] == text or not (is_final or kind == "mode-change"):
            continue
        alert.update(revised="text" in alert, time=time, text=text)
        session.announce("alert", dict(alert))
        is_changed = True
    if is_changed:
        remember(session, f"alerts/{norad_id}", {"alerts": alerts[-_KEPT:]})


def _findings(estimate: dict[str, Any], is_final: bool) -> Iterator[tuple[str, str, str, float]]:
    for change in estimate.get("changes", [])[-_KEPT // 2 :]:
        ending = "" if change["to"] in ("undetermined", "unexplained") else f" to {change['to']}"
        yield "mode-change", change["time"], f"changed its attitude{ending}", _SAME_CHANGE_S
    for burn in (estimate.get("orbit") or {}).get("manoeuvres", []):
        within_s = max(3 * burn["sigma_time_s"], _SAME_BURN_S)
        yield "manoeuvre", burn["time"], f"burned {burn['delta_v_m_s']:.2g} m/s", within_s
    for departure in estimate.get("departures", []):
        yield departure["kind"], departure["time"], departure["text"], _SAME_CHANGE_S
    if is_final and estimate.get("mode") == "unexplained":
        yield "unexplained", estimate["time"], "fits none of its model's modes", _SAME_MISFIT_S
