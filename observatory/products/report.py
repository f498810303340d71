"""A night's report: one HTML file with no scripts, which needs nothing else to be read."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from html import escape
from typing import Any

import numpy as np

from estimator.signature.laws import HELD_VERDICTS, VERDICT_WORDING
from observatory.products.nights import night_span, nights_of
from observatory.store.browsing import all_alerts, measured_between, thinned_curve, within
from observatory.store.elements import names_of
from observatory.store.objects import known_objects
from observatory.store.session import Session
from observatory.store.tasks import tasks_since
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.time.interval import Interval
from skymodel.time.utc import parse_utc

# The parts of a time in ISO 8601.
_HH_MM_SS = slice(11, 19)
_HH_MM = slice(11, 16)

# A light curve's picture, in SVG units. Magnitudes are labelled in the left margin, and times in the bottom one.
_WIDTH = 760
_HEIGHT = 150
_LEFT_MARGIN = 44
_BOTTOM_MARGIN = 20
_X_PADDING = 6
_Y_PADDING = 8
_TIME_LABEL_WIDTH = 54
_TIME_LABEL_SPACING = 100
_MAX_PLOTTED_POINTS = 800  # about one for each unit of width
_MIN_RANGE_MAGNITUDE = 0.1  # so that the noise of a flat curve does not fill the picture
# A pause of more than this divides two passes, and is drawn as a small share of the time that was observed.
_GAP_S = 300.0
_DRAWN_GAP_SHARE = 0.04

_STYLE = """body{max-width:800px;margin:2em auto;padding:0 1em;font:15px/1.5 system-ui,sans-serif;color:#1b2430}
table{width:100%;border-collapse:collapse}td,th{padding:3px 10px 3px 0;border-bottom:1px solid #d5dae2;text-align:left}
h2{margin-top:1.6em}h3{margin-bottom:0}h3+p{margin-top:0}body{overflow-wrap:anywhere}td:first-child{white-space:nowrap}
svg{width:100%}text{font-size:11px;fill:#566}path{stroke:#0072b2;stroke-width:3.5;stroke-linecap:round}
rect{fill:none;stroke:#d5dae2}section{break-inside:avoid}"""
# Any other value of `mode` is the name of a model's pointing mode.
_MODE_STATEMENTS = {
    None: "No verdict yet",
    "steady": "Steady, with no sign of rotation",
    "unexplained": "Fits none of its model's modes",
    "undetermined": "Undetermined",
    "rotating": "Rotating",
}


def night_report(session: Session, site: Site, night: date) -> str:
    """Return the HTML of a night's report: its alerts, each object's verdict and curve, its tasks and the site's log.

    Args:
        session: Reads the store.
        site: The observatory, whose local noon divides the nights.
        night: The date of the night's evening.
    """
    span = night_span(site, night)
    tasks = [
        task.to_json()
        for task in tasks_since(session, span.start_tai_s)
        if task.span and span.holds(task.span.start_tai_s)
    ]
    counts = measured_between(session, span, known_objects(session))
    alerts = [alert for alert in all_alerts(session)[::-1] if span.holds(parse_utc(alert["time"]))]
    names = names_of(session, [*counts, *(alert["norad_id"] for alert in alerts)])

    def name(norad_id: int) -> str:
        return f"{names[norad_id]} ({norad_id})" if norad_id in names else f"Object {norad_id}"

    states = Counter(task["state"] for task in tasks)
    tally = ", ".join(f"{count} {state}" for state, count in states.most_common()) or "none"
    alert_rows = [(alert["time"][_HH_MM_SS], name(alert["norad_id"]), alert["text"]) for alert in alerts]
    task_rows = [_task_row(task) for task in sorted(tasks, key=lambda task: task["start"])]
    parts = [
        f"<h1>The night of {night}</h1><p>At {site}. Times are UTC.</p>",
        f"<p>Objects measured: {len(counts)}. Measurements: {sum(counts.values()):,}. Tasks: {tally}.</p>",
        "<h2>Alerts</h2>",
        _table(("Time", "Object", "What"), alert_rows),
        "<h2>Objects</h2>" if counts else "",
        *(_object_section(session, site, span, norad_id, name(norad_id)) for norad_id in counts),
        "<h2>Tasks</h2>",
        _table(("Start", "Object", "Seen / frames", "State"), task_rows),
        "<h2>The site</h2>",
        _table(("Time", "What"), _site_log(session, span)),
    ]
    return _page(f"Ravenwatch, {night}", "\n".join(parts))


def _page(title: str, body: str) -> str:
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    empty_icon = '<link rel="icon" href="data:,">'  # or a browser would ask for one
    return f'<!doctype html>\n<html lang="en">{head}{empty_icon}<style>{_STYLE}</style>\n{body}</html>\n'


def _task_row(task: dict[str, Any]) -> tuple[str, ...]:
    state = task["state"]
    if task["sites"]:
        state += f" at {', '.join(task['sites'])}"
    if task["reason"]:
        state += f": {task['reason']}"
    name = task["name"] or str(task["norad_id"])
    return task["start"][_HH_MM_SS], name, f"{task['measurements']} / {task['frames']}", state


def _site_log(session: Session, span: Interval) -> Iterable[tuple[str, str]]:
    """Yield the time and the text of each change of safety, each alarm and each calibration."""
    for time, topic, data in session.events_between(span, ("safety", "alarm", "calibration")):
        if topic == "safety":
            text = "Safe to open" if data["safe"] else f"Unsafe: {', '.join(data['reasons'])}"
        elif topic == "alarm":
            heading = "Alarm" if data["standing"] else "Alarm over"
            text = f"{heading}: {data['message']}"
        else:
            outcome = "done" if data["done"] else data.get("reason")
            text = f"{data['chore']}: {outcome}"
        yield time[_HH_MM_SS], text


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return an HTML table with its cells escaped, or the word "None" if it has no rows."""
    body = "".join(_row("td", map(escape, row)) for row in rows)
    if not body:
        return "<p>None.</p>"
    return f"<table>{_row('th', headings)}{body}</table>"


def _row(tag: str, cells: Iterable[str]) -> str:
    joined = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells)
    return f"<tr>{joined}</tr>\n"


def _object_section(session: Session, site: Site, span: Interval, norad_id: int, name: str) -> str:
    (night,) = nights_of(session, site, norad_id, span.end_tai_s, 1)
    behaviour = _MODE_STATEMENTS.get(night["mode"], f"In the pointing mode {night['mode']}")
    if night["period_s"]:
        behaviour += f", and repeats every {night['period_s']:.4g} s"
    facts = [behaviour]
    # A spin has been stated already, as the mode.
    if night["attitude_law"] in HELD_VERDICTS:
        facts.append(VERDICT_WORDING[night["attitude_law"]].statement)
    if night["standard_magnitude"] is not None:
        facts.append(f"Standard magnitude {night['standard_magnitude']:.1f}")
    facts.append(f"{night['measurements']:,} measurements from {night['start'][_HH_MM]} to {night['end'][_HH_MM]}")
    curve = thinned_curve(session, within(norad_id, *span), _MAX_PLOTTED_POINTS)
    return f"<section><h3>{escape(name)}</h3><p>{escape('. '.join(facts))}.</p>{_light_curve_svg(curve)}</section>"


def _light_curve_svg(curve: dict[str, Any]) -> str:
    """Draw a curve without its upper limits, with bright at the top and the long gaps closed up."""
    is_measured = ~np.array(curve["upper_limit"], bool)
    times = np.array(curve["time"])[is_measured]
    magnitudes = np.array(curve["magnitude"])[is_measured]
    if len(times) < 2:
        return ""

    steps_s = np.diff([parse_utc(time) for time in times], prepend=-np.inf)
    starts_pass = steps_s > _GAP_S
    drawn_gap_s = _DRAWN_GAP_SHARE * steps_s[~starts_pass].sum() + 1
    places_s = np.where(starts_pass, drawn_gap_s, steps_s).cumsum()
    across = (places_s - places_s[0]) / max(np.ptp(places_s), 1e-9)
    down = (magnitudes - magnitudes.min()) / max(np.ptp(magnitudes), _MIN_RANGE_MAGNITUDE)
    xs = _LEFT_MARGIN + _X_PADDING + across * (_WIDTH - _LEFT_MARGIN - 2 * _X_PADDING)
    ys = _Y_PADDING + down * (_HEIGHT - _BOTTOM_MARGIN - 2 * _Y_PADDING)

    extremes = {ys.argmin(), ys.argmax()}
    labels = [f'<text x="0" y="{ys[index] + 4:.0f}">{magnitudes[index]:.1f} mag</text>' for index in extremes]
    labels += _time_labels(xs, times, [*np.flatnonzero(starts_pass), len(xs) - 1])
    # A line of no length with round caps is a dot, and far shorter to write than a circle.
    dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in zip(xs, ys, strict=True))
    frame = f'<rect x="{_LEFT_MARGIN}" y="1" width="{_WIDTH - _LEFT_MARGIN - 1}" height="{_HEIGHT - _BOTTOM_MARGIN}"/>'
    opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Light curve">'
    return f'{opening}{frame}<path d="{dots}"/>{"".join(labels)}</svg>'


def _time_labels(xs: Array, times: Array, indices: Iterable[int]) -> list[str]:
    """Label these points with their times, from left to right and where there is room."""
    labels = []
    next_free_x = 0.0
    for index in indices:
        if xs[index] >= next_free_x:
            x = min(xs[index], _WIDTH - _TIME_LABEL_WIDTH)
            labels.append(f'<text x="{x:.0f}" y="{_HEIGHT - 4}">{times[index][_HH_MM_SS]}</text>')
            next_free_x = xs[index] + _TIME_LABEL_SPACING
    return labels
