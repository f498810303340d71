"""A track that matches no catalogued object gets a provisional number and element set, and so can be tasked."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace

from sqlalchemy import func, select

from estimator.orbit.determination import determine_orbits
from estimator.orbit.products import elements_of
from observatory.config.planning import PlanningConfig
from observatory.records.task import Request
from observatory.store.elements import add_element_sets, catalog_of
from observatory.store.measurements import latest_measurements, measurements_where
from observatory.store.schema import element_sets, measurements
from observatory.store.session import Session
from observatory.store.state import recall, remember
from observatory.store.tasks import add_task
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import RavenwatchError
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import Direction
from skymodel.visibility.view import view_from

FIRST_PROVISIONAL_ID = 990_000_001
_LAST_ID = 999_999_999
QUIET_S = 30.0
_SUBJECT = "unknown-tracks"
_FRESH_S = 2 * 3600.0
_LOST_LOW_S = 900.0
_LOST_HIGH_S = 4 * 3600.0
_FEWEST_POINTS = 3
_SHORTEST_S = 5.0
_MOST_POINTS = 200
_SAME_OBJECT_DEG = 0.05
_KEPT = 500
_AT_A_TIME = 10


@dataclass(frozen=True)
class UnknownTrack:
    """With a `norad_id`, it has been adopted already, and its object seen again since."""

    name: str
    points: list[Measurement]
    norad_id: int | None = None


def unknown_tracks(session: Session) -> tuple[list[UnknownTrack], bool]:
    """Those that have ended and are not dealt with, and whether there are more to come back for."""
    own = measurements.c
    now_tai_s = session.now_tai_s
    known = recall(session, _SUBJECT)
    is_unknown = own.norad_id.is_(None) & (own.time > now_tai_s - _FRESH_S - _LOST_HIGH_S) & own.ra_deg.is_not(None)
    by_name = defaultdict(list)
    for page in measurements_where(session, is_unknown & own.site.is_not(None) & own.track.is_not(None), 1000):
        for point in page:
            by_name[str(point.track)].append(point)
    tracks = []
    is_any_growing = False
    for name, points in by_name.items():
        norad_id, fitted_until_tai_s = known.get(name, (None, None))
        if norad_id:
            points = points + [
                p for _, p in latest_measurements(session, norad_id, _MOST_POINTS) if p.site and p.ra_deg
            ]
        elif name in known or not _is_worth_following(session, name, points):
            continue
        if points[-1].tai_s > now_tai_s - QUIET_S:
            is_any_growing = True
        elif not norad_id or points[-1].tai_s > fitted_until_tai_s + 1e-3:
            tracks.append(UnknownTrack(name, points, norad_id))
    return tracks[:_AT_A_TIME], is_any_growing or len(tracks) > _AT_A_TIME


def _is_worth_following(session: Session, name: str, points: list[Measurement]) -> bool:
    """A track that some of its frames could name is no unknown."""
    if len(points) < _FEWEST_POINTS or points[-1].tai_s < max(
        points[0].tai_s + _SHORTEST_S, session.now_tai_s - _FRESH_S
    ):
        return False
    own = measurements.c
    first = session.connection.scalar(select(own.sequence).where(own.id == points[0].id)) or 0
    is_named = own.sequence.between(first - 5000, first + 5000) & (own.track == name) & (own.norad_id + 0 > 0)
    return session.connection.execute(select(own.id).where(is_named).limit(1)).first() is None


def fitted_elements(track: UnknownTrack) -> ElementSet | None:
    points = [replace(point, norad_id=None, track=track.name) for point in track.points]
    try:
        (found,), _ = determine_orbits(points[:: len(points) // _MOST_POINTS + 1], Catalog())
        if found.fit is None or found.fit.rms_arcsec > 3 * found.fit.arc.sigmas_arcsec.max():
            raise RavenwatchError(found.note or "no orbit fits it")
        return replace(elements_of(found, _LOST_HIGH_S, 0)[0], name=f"UNKNOWN {track.name}")
    except (RavenwatchError, ArithmeticError, ValueError) as error:
        logging.getLogger(__name__).warning("Track %s is not followed up: %s", track.name, error)
        return None


def adopt(session: Session, track: UnknownTrack, elements: ElementSet | None, settings: PlanningConfig) -> None:
    norad_id = track.norad_id
    known = recall(session, _SUBJECT)
    if elements and norad_id:
        add_element_sets(session, [replace(elements, norad_id=norad_id)])
    elif elements and not _is_adopted(session, track, [number for number, _ in known.values() if number]):
        column = element_sets.c.norad_id
        last = session.connection.scalar(
            select(func.max(column)).where(column.between(FIRST_PROVISIONAL_ID, _LAST_ID - 1))
        )
        norad_id = last + 1 if last else FIRST_PROVISIONAL_ID
        add_element_sets(session, [replace(elements, norad_id=norad_id)])
        # One short arc points the way for an hour or so when high, and only to the end of the pass when low.
        lost_tai_s = session.now_tai_s + (_LOST_LOW_S if elements.is_low_orbit else _LOST_HIGH_S)
        request = Request(norad_id, settings.follow_up_priority, None, lost_tai_s, None, 90.0, purpose="orbit")
        add_task(
            session, replace(request, every_h=0.5, visits=1 if elements.is_low_orbit else 3, cause="unknown-track")
        )
    known[track.name] = norad_id, track.points[-1].tai_s
    remember(session, _SUBJECT, dict(list(known.items())[-_KEPT:]))


def _is_adopted(session: Session, track: UnknownTrack, norad_ids: list[int]) -> bool:
    """Two fields may have shown the same object before the first of its tracks was dealt with."""
    point = track.points[-1]
    assert point.site
    seen = Direction(point.ra_deg or 0.0, point.dec_deg or 0.0)
    for elements in catalog_of(session, norad_ids).all_nearest(point.tai_s):
        if abs(elements.epoch_tai_s - point.tai_s) < (_LOST_LOW_S if elements.is_low_orbit else _LOST_HIGH_S):
            try:
                there = Direction.of(view_from(point.site, elements, point.tai_s).astrometric_direction)
            except RavenwatchError:
                continue
            if seen.separation_deg(there) < _SAME_OBJECT_DEG and abs(elements.epoch_tai_s - point.tai_s) > QUIET_S / 2:
                return True
    return False
