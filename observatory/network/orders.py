"""Orders: the API makes them from its open bookings, and a site turns them into tasks of its own."""

import logging
from collections.abc import Collection
from dataclasses import replace

from sqlalchemy import select

from observatory.network.messages import Orders
from observatory.records.task import UNFINISHED, UNSTARTED, Task
from observatory.store.bookings import Booking, open_bookings
from observatory.store.elements import add_element_sets, catalog_of, models_of, names_of, set_model
from observatory.store.schema import tasks
from observatory.store.session import Session
from observatory.store.tasks import add_task, cancel_with_visits, tasks_in
from skymodel.errors import InputError
from skymodel.targets.model import parse_model


def orders_by_site(session: Session, names: Collection[str]) -> dict[str, Orders]:
    """Return the unsealed orders of each site in `names`, from the open bookings in the API's `session`."""
    by_site: dict[str, list[Booking]] = {name: [] for name in names}
    held = open_bookings(session)
    for booking in held:
        if booking.site in by_site:
            by_site[booking.site].append(booking)
    members = {booking.member for booking in held if booking.member is not None}
    models = models_of(session, members)
    # A model's modes may point at other objects, whose elements the site then needs too.
    catalog = catalog_of(session, members.union(*(model.other_objects for model in models.values())))

    orders = {}
    for name, bookings in by_site.items():
        booked = [booking.member for booking in bookings if booking.member is not None]
        site_models = {norad_id: models[norad_id] for norad_id in booked if norad_id in models}
        needed = set(booked).union(*(model.other_objects for model in site_models.values()))
        catalogued = [norad_id for norad_id in sorted(needed) if norad_id in catalog]
        orders[name] = Orders(
            bookings={booking.id: booking.request for booking in bookings},
            elements=tuple(catalog.nearest(norad_id, session.now_tai_s) for norad_id in catalogued),
            models={norad_id: model.to_document() for norad_id, model in site_models.items()},
        )
    return orders


def coming_visits(session: Session) -> list[Task]:
    """Return the next scheduled visit to each object of each series in the API's `session`, as the task it will be."""
    series = {task.id: task for task in tasks_in(session, UNSTARTED) if task.is_series}
    visits = dict[str, Task]()
    held = [
        booking
        for booking in open_bookings(session)
        if booking.task_id in series and booking.state == "scheduled" and booking.span
    ]
    names = names_of(session, (booking.member for booking in held if booking.member is not None))
    for booking in held:
        task = series[booking.task_id]
        key = booking.together or booking.id  # the bookings of a simultaneous view are one visit
        if booking.member is not None:
            task = replace(task, request=task.request.visit_to(booking.member), name=names.get(booking.member))
        other_sites = visits[key].sites if key in visits else {}
        sites = {**other_sites, booking.site: {}}
        from_booking = {name: getattr(booking, name) for name in ("state", "reason", "span", "forecast")}
        visits[key] = replace(task, **from_booking, parent_id=task.id, sites=sites)
    return list(visits.values())


def apply_orders(session: Session, orders: Orders) -> bool:
    """Make the booked tasks in a site's `session` match its `orders`, and return whether any task came or went."""
    add_element_sets(session, orders.elements)
    for norad_id, document in orders.models.items():
        try:
            set_model(session, norad_id, parse_model(document, f"the model of object {norad_id}"))
        except InputError as error:
            logging.getLogger(__name__).warning("%s", error)
    held = {task.booking: task for task in tasks_in(session, UNFINISHED) if task.booking and task.parent_id is None}
    has_changed = False
    for booking, request in orders.bookings.items():
        # A booking that has ended here stays in the orders until its report arrives, and must not be made twice.
        if booking not in held and not session.connection.scalar(select(tasks.c.id).where(tasks.c.booking == booking)):
            add_task(session, request, booking=booking)
            has_changed = True
    for booking, task in held.items():
        if booking not in orders.bookings and cancel_with_visits(session, task.id):
            has_changed = True
    return has_changed
