"""Uncorrelated tracks: one that matches no catalogued object gets a provisional number and an element set.

It can then be tasked like any other object. `unknown_tracks` finds them, `fitted_elements` determines an orbit from the
angles, and `adopt` stores it with a follow-up. The orbit is fitted again after each visit.
"""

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
from observatory.store.state import get_state, put_state
from observatory.store.tasks import add_task
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import RavenwatchError
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import Direction
from skymodel.visibility.view import view_from

# Provisional numbers take the top of the nine-digit range, far from any catalogue's.
FIRST_PROVISIONAL_ID = 990_000_001
_LAST_ID = 999_999_999
# A track that has gained no point for this long has ended.
QUIET_S = 30.0
_SUBJECT = "unknown-tracks"
# An older track is not followed up, since its object could no longer be found.
_MAX_AGE_S = 2 * 3600.0
# How long an orbit from one short arc can point the telescope, for a low object and for a high one.
_LOST_LOW_S = 900.0
_LOST_HIGH_S = 4 * 3600.0
# An orbit has six unknowns, so it needs three pairs of angles, and an arc long enough to show motion.
_MIN_POINTS = 3
_MIN_ARC_S = 5.0
# A longer track is thinned, to keep the fit quick.
_MAX_POINTS = 200
# A track this near to where an adopted object should be is taken for that object.
_SAME_OBJECT_DEG = 0.05
# These bound the stored list of tracks, the fits between two looks at the alerts, and the rows searched for a name.
_MAX_REMEMBERED = 500
_MAX_PER_SEARCH = 10
_NEARBY_ROWS = 5000
# A fit with larger residuals, as a multiple of the angles' errors, is rejected.
_MAX_RMS_SIGMAS = 3


@dataclass(frozen=True)
class UnknownTrack:
    """A track that is ready to be fitted.

    Attributes:
        name: The pipeline's name for it.
        points: Its measurements, and then those of any later visits.
        norad_id: Its provisional number, if it has been adopted already and its object seen again since.
    """

    name: str
    points: list[Measurement]
    norad_id: int | None = None


def unknown_tracks(session: Session) -> tuple[list[UnknownTrack], bool]:
    """Return the tracks in `session` that have ended and need a fit, and whether there are more to come back for."""
    columns = measurements.c
    now_tai_s = session.now_tai_s
    handled = get_state(session, _SUBJECT)  # by track: its provisional number if any, and its last point fitted
    is_unknown = (
        columns.norad_id.is_(None)
        & (columns.time > now_tai_s - _MAX_AGE_S - _LOST_HIGH_S)
        & columns.ra_deg.is_not(None)
    )
    by_name = defaultdict(list)
    for page in measurements_where(session, is_unknown & columns.site.is_not(None) & columns.track.is_not(None), 1000):
        for point in page:
            by_name[str(point.track)].append(point)
    tracks = []
    is_any_growing = False
    for name, points in by_name.items():
        norad_id, fitted_until_tai_s = handled.get(name, (None, None))
        if norad_id:
            revisits = latest_measurements(session, norad_id, _MAX_POINTS)
            points = points + [point for _, point in revisits if point.site and point.ra_deg]
        elif name in handled or not _is_worth_following(session, name, points):
            continue
        if points[-1].tai_s > now_tai_s - QUIET_S:
            is_any_growing = True
        elif not norad_id or points[-1].tai_s > fitted_until_tai_s + 1e-3:
            tracks.append(UnknownTrack(name, points, norad_id))
    return tracks[:_MAX_PER_SEARCH], is_any_growing or len(tracks) > _MAX_PER_SEARCH


def _is_worth_following(session: Session, name: str, points: list[Measurement]) -> bool:
    """Return whether a track is long and recent enough, and none of its frames could name its object."""
    if len(points) < _MIN_POINTS:
        return False
    if points[-1].tai_s < max(points[0].tai_s + _MIN_ARC_S, session.now_tai_s - _MAX_AGE_S):
        return False
    columns = measurements.c
    first = session.connection.scalar(select(columns.sequence).where(columns.id == points[0].id)) or 0
    is_nearby = columns.sequence.between(first - _NEARBY_ROWS, first + _NEARBY_ROWS)
    # Adding 0 keeps the database to the range of sequence numbers, and off its index of objects.
    is_named = is_nearby & (columns.track == name) & (columns.norad_id + 0 > 0)
    return session.connection.execute(select(columns.id).where(is_named).limit(1)).first() is None


def fitted_elements(track: UnknownTrack) -> ElementSet | None:
    """Return an element set fitted to the angles of `track`, or None if no orbit fits them."""
    points = [replace(point, norad_id=None, track=track.name) for point in track.points]
    try:
        (found,), _ = determine_orbits(points[:: len(points) // _MAX_POINTS + 1], Catalog())
        if found.fit is None or found.fit.rms_arcsec > _MAX_RMS_SIGMAS * found.fit.arc.sigmas_arcsec.max():
            raise RavenwatchError(found.note or "no orbit fits it")
        return replace(elements_of(found, _LOST_HIGH_S, 0)[0], name=f"UNKNOWN {track.name}")
    except (RavenwatchError, ArithmeticError, ValueError) as error:
        logging.getLogger(__name__).warning("Track %s is not followed up: %s", track.name, error)
        return None


def adopt(session: Session, track: UnknownTrack, elements: ElementSet | None, settings: PlanningConfig) -> None:
    """Store the result of a track's fit, and note the track as handled.

    Args:
        session: A writing session.
        track: If it is of a new object, that gets a provisional number and a follow-up task.
        elements: From `fitted_elements`.
        settings: For the priority of follow-ups.
    """
    norad_id = track.norad_id
    handled = get_state(session, _SUBJECT)
    if elements and norad_id:
        add_element_sets(session, [replace(elements, norad_id=norad_id)])
    elif elements and not _is_adopted(session, track, [number for number, _ in handled.values() if number]):
        column = element_sets.c.norad_id
        last = session.connection.scalar(
            select(func.max(column)).where(column.between(FIRST_PROVISIONAL_ID, _LAST_ID - 1))
        )
        norad_id = last + 1 if last else FIRST_PROVISIONAL_ID
        add_element_sets(session, [replace(elements, norad_id=norad_id)])
        # One short arc points the way for an hour or so when high, and only to the end of the pass when low.
        lost_tai_s = session.now_tai_s + (_LOST_LOW_S if elements.is_low_orbit else _LOST_HIGH_S)
        request = Request(
            norad_id,
            settings.follow_up_priority,
            not_after_tai_s=lost_tai_s,
            duration_s=90.0,
            purpose="orbit",
            every_h=0.5,
            visits=1 if elements.is_low_orbit else 3,
            cause="unknown-track",
        )
        add_task(session, request)
    handled[track.name] = norad_id, track.points[-1].tai_s
    put_state(session, _SUBJECT, dict(list(handled.items())[-_MAX_REMEMBERED:]))


def _is_adopted(session: Session, track: UnknownTrack, norad_ids: list[int]) -> bool:
    """Return whether the track is of one of these provisional objects.

    Two fields may have shown the same object before the first of its tracks was dealt with.
    """
    point = track.points[-1]
    assert point.site
    seen = Direction(point.ra_deg or 0.0, point.dec_deg or 0.0)
    for elements in catalog_of(session, norad_ids).all_nearest(point.tai_s):
        if abs(elements.epoch_tai_s - point.tai_s) < (_LOST_LOW_S if elements.is_low_orbit else _LOST_HIGH_S):
            try:
                predicted = Direction.of(view_from(point.site, elements, point.tai_s).astrometric_direction)
            except RavenwatchError:
                continue
            if (
                seen.separation_deg(predicted) < _SAME_OBJECT_DEG
                and abs(elements.epoch_tai_s - point.tai_s) > QUIET_S / 2
            ):
                return True
    return False
