"""The open bookings, as each site's orders, the tasks that a site makes of those, and the visits that are to come."""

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
    by_site: dict[str, list[Booking]] = {name: [] for name in names}
    for booking in (held := open_bookings(session)):
        by_site.get(booking.site, []).append(booking)
    models = models_of(session, members := {own.member for own in held if own.member is not None})
    catalog = catalog_of(session, members.union(*(model.other_objects for model in models.values())))
    orders = {}
    for name, own in by_site.items():
        modelled = {b.member: models[b.member] for b in own if b.member is not None and b.member in models}
        objects = {b.member for b in own if b.member is not None}.union(*(m.other_objects for m in modelled.values()))
        orders[name] = Orders(
            bookings={booking.id: booking.request for booking in own},
            elements=tuple(catalog.nearest(n, session.now_tai_s) for n in sorted(objects) if n in catalog),
            models={norad_id: model.to_document() for norad_id, model in modelled.items()},
        )
    return orders


def coming_visits(session: Session) -> list[Task]:
    """The next of each series' objects, as the task that it will be."""
    series = {task.id: task for task in tasks_in(session, UNSTARTED) if task.is_series}
    visits = dict[str, Task]()
    held = [own for own in open_bookings(session) if own.task_id in series and own.state == "scheduled" and own.span]
    names = names_of(session, (own.member for own in held if own.member is not None))
    for booking in held:
        task = series[booking.task_id]
        key = booking.together or booking.id
        if booking.member is not None:
            task = replace(task, request=task.request.visit_to(booking.member), name=names.get(booking.member))
        sites = {**(visits[key].sites if key in visits else {}), booking.site: {}}
        same = {name: getattr(booking, name) for name in ("state", "reason", "span", "forecast")}
        visits[key] = replace(task, **same, parent_id=task.id, sites=sites)
    return list(visits.values())


def carry_out(session: Session, orders: Orders) -> bool:
    """At a site. Returns whether any task came or went."""
    add_element_sets(session, orders.elements)
    for norad_id, document in orders.models.items():
        try:
            set_model(session, norad_id, parse_model(document, f"the model of object {norad_id}"))
        except InputError as error:
            logging.getLogger(__name__).warning("%s", error)
    held = {task.booking: task for task in tasks_in(session, UNFINISHED) if task.booking and task.parent_id is None}
    new = [
        add_task(session, request, booking=booking)
        for booking, request in orders.bookings.items()
        if booking not in held and not session.connection.scalar(select(tasks.c.id).where(tasks.c.booking == booking))
    ]
    withdrawn = [
        cancel_with_visits(session, task.id) for booking, task in held.items() if booking not in orders.bookings
    ]
    return bool(new) or any(withdrawn)
