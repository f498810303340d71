"""A night's report: one HTML file with no scripts, which needs nothing else to be read."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from html import escape
from typing import Any

import numpy as np

from observatory.products.nights import night_span, nights_of
from observatory.store.browsing import all_alerts, measured_between, thinned_curve, within
from observatory.store.elements import names_of
from observatory.store.objects import known_objects
from observatory.store.session import Session
from observatory.store.tasks import tasks_since
from skymodel.earth.site import Site
from skymodel.time.interval import Interval
from skymodel.time.utc import parse_utc

_DRAWN_POINTS = 800
_WIDTH = 760
_HEIGHT = 150
_MARGIN = 44
_GAP_S = 300.0
_STYLE = """body{max-width:800px;margin:2em auto;padding:0 1em;font:15px/1.5 system-ui,sans-serif;color:#1b2430}
table{width:100%;border-collapse:collapse}td,th{padding:3px 10px 3px 0;border-bottom:1px solid #d5dae2;text-align:left}
h2{margin-top:1.6em}h3{margin-bottom:0}h3+p{margin-top:0}body{overflow-wrap:anywhere}td:first-child{white-space:nowrap}
svg{width:100%}text{font-size:11px;fill:#566}path{stroke:#0072b2;stroke-width:3.5;stroke-linecap:round}
rect{fill:none;stroke:#d5dae2}section{break-inside:avoid}"""
_VERDICTS = {
    None: "No verdict yet",
    "steady": "Steady, with no sign of rotation",
    "unexplained": "Fits none of its model's modes",
    "undetermined": "Undetermined",
    "rotating": "Rotating",
}
_LAWS = {"earth": "Points at the Earth", "sun": "Points at the Sun", "inertial": "Holds still among the stars"}


def night_report(session: Session, site: Site, night: date) -> str:
    span = night_span(site, night)
    tasks = [
        task.to_json() for task in tasks_since(session, span.start_tai_s) if task.span and span.holds(task.span[0])
    ]
    counts = measured_between(session, span, known_objects(session))
    alerts = [alert for alert in all_alerts(session)[::-1] if span.holds(parse_utc(alert["time"]))]
    names = names_of(session, [*counts, *(alert["norad_id"] for alert in alerts)])
    states = Counter(task["state"] for task in tasks)

    def name(norad_id: int) -> str:
        return f"{names[norad_id]} ({norad_id})" if norad_id in names else f"Object {norad_id}"

    tally = ", ".join(f"{count} {state}" for state, count in states.most_common()) or "none"
    parts = [
        f"<h1>The night of {night}</h1><p>At {site}. Times are UTC.</p>",
        f"<p>Objects measured: {len(counts)}. Measurements: {sum(counts.values()):,}. Tasks: {tally}.</p>",
        "<h2>Alerts</h2>",
        _table(("Time", "Object", "What"), [(a["time"][11:19], name(a["norad_id"]), a["text"]) for a in alerts]),
        "<h2>Objects</h2>" if counts else "",
        *(_object(session, site, span, norad_id, name(norad_id)) for norad_id in counts),
        "<h2>Tasks</h2>",
        _table(
            ("Start", "Object", "Seen / frames", "State"), map(_task_row, sorted(tasks, key=lambda task: task["start"]))
        ),
        "<h2>The site</h2>",
        _table(("Time", "What"), _site_log(session, span)),
    ]
    head = (
        f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>Ravenwatch, {night}</title>'
    )
    icon = '<link rel="icon" href="data:,">'
    return f'<!doctype html>\n<html lang="en">{head}{icon}<style>{_STYLE}</style>\n' + "\n".join(parts) + "</html>\n"


def _task_row(task: dict[str, Any]) -> tuple[str, ...]:
    place = f" at {', '.join(task['sites'])}" if task["sites"] else ""
    state = ": ".join(filter(None, (task["state"] + place, task["reason"])))
    return (
        task["start"][11:19],
        task["name"] or str(task["norad_id"]),
        f"{task['measurements']} / {task['frames']}",
        state,
    )


def _site_log(session: Session, span: Interval) -> Iterable[tuple[str, str]]:
    for time, topic, data in session.events_between(span, ("safety", "alarm", "calibration")):
        if topic == "safety":
            text = "Safe to open" if data["safe"] else f"Unsafe: {', '.join(data['reasons'])}"
        elif topic == "alarm":
            text = f"{'Alarm' if data['standing'] else 'Alarm over'}: {data['message']}"
        else:
            text = f"{data['chore']}: {'done' if data['done'] else data.get('reason')}"
        yield time[11:19], text


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>\n" for row in rows)
    return (
        f"<table><tr>{''.join(f'<th>{own}</th>' for own in headings)}</tr>\n{body}</table>" if body else "<p>None.</p>"
    )


def _object(session: Session, site: Site, span: Interval, norad_id: int, name: str) -> str:
    (night,) = nights_of(session, site, norad_id, span.end_tai_s, 1)
    facts = [_VERDICTS.get(night["mode"]) or f"In the pointing mode {night['mode']}"]
    if law := _LAWS.get(night["attitude_law"]):
        facts.append(law)
    if night["period_s"]:
        facts[0] += f", and repeats every {night['period_s']:.4g} s"
    if night["standard_magnitude"] is not None:
        facts.append(f"Standard magnitude {night['standard_magnitude']:.1f}")
    facts.append(f"{night['measurements']:,} measurements from {night['start'][11:16]} to {night['end'][11:16]}")
    curve = thinned_curve(session, within(norad_id, *span), _DRAWN_POINTS)
    return f"<section><h3>{escape(name)}</h3><p>{escape('. '.join(facts))}.</p>{_drawing(curve)}</section>"


def _drawing(curve: dict[str, Any]) -> str:
    """Long gaps are closed up, and each stretch is labelled with its time where there is room."""
    is_point = ~np.array(curve["upper_limit"], bool)
    times = np.array(curve["time"])[is_point]
    magnitudes = np.array(curve["magnitude"])[is_point]
    if len(times) < 2:
        return ""
    steps_s = np.diff([parse_utc(time) for time in times], prepend=-np.inf)
    is_gap = steps_s > _GAP_S
    places = np.where(is_gap, 0.04 * steps_s[~is_gap].sum() + 1, steps_s).cumsum()
    xs = _MARGIN + 6 + (places - places[0]) / max(np.ptp(places), 1e-9) * (_WIDTH - _MARGIN - 12)
    ys = 8 + (magnitudes - magnitudes.min()) / max(np.ptp(magnitudes), 0.1) * (_HEIGHT - 36)
    labels = [f'<text x="0" y="{ys[n] + 4:.0f}">{magnitudes[n]:.1f} mag</text>' for n in {ys.argmin(), ys.argmax()}]
    free_x = 0.0
    for index in [*np.flatnonzero(is_gap), len(xs) - 1]:
        if xs[index] >= free_x:
            labels.append(f'<text x="{min(xs[index], _WIDTH - 54):.0f}" y="{_HEIGHT - 4}">{times[index][11:19]}</text>')
            free_x = xs[index] + 100
    dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in zip(xs, ys, strict=True))
    frame = f'<rect x="{_MARGIN}" y="1" width="{_WIDTH - _MARGIN - 1}" height="{_HEIGHT - 20}"/>'
    opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Light curve">'
    return f'{opening}{frame}<path d="{dots}"/>{"".join(labels)}</svg>'
