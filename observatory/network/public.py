"""The topics for other software: measurements in, and estimates, signatures and alerts out."""

import asyncio
import logging
from contextlib import suppress
from functools import partial
from typing import Any

from drivers.clock.protocol import Clock
from observatory.network.broker import Connection
from observatory.network.messages import checked_size, encoded, object_topic, source_topic
from observatory.runtime.bus import Bus, Event
from observatory.runtime.race import all_of
from observatory.store.backends import DiskError
from observatory.store.estimates import all_estimates
from observatory.store.intake import parse_upload, placed, store_upload
from observatory.store.session import Session
from observatory.store.signatures import signature_of
from observatory.store.state import get_state, put_state
from observatory.store.store import Store
from skymodel.errors import InputError
from skymodel.files.json import parse_json

# What an error calls its source.
_MESSAGE = "the message"
_SUBJECT = "published"
# The pause before a store that failed is tried again.
_RETRY_S = 2.0
# A short wait after an event lets a burst be read as one; the limit on a read bounds its time and memory.
_GATHER_S = 0.1
_EVENTS_PER_READ = 200


class PublicTopics:
    """Stores the measurements that other software publishes, and publishes what the `store` learns.

    The `bus` wakes it, and the `clock` times its retries.
    """

    def __init__(self, clock: Clock, store: Store, bus: Bus) -> None:
        self._clock = clock
        self._store = store
        self._bus = bus

    async def converse(self, connection: Connection) -> None:
        """Serve the public topics over one `connection`, until it is lost."""
        await connection.subscribe([source_topic("+")])
        await all_of(self._take_measurements(connection), self._publish_forever(connection))

    async def _take_measurements(self, connection: Connection) -> None:
        while True:
            topic, payload = await connection.receive()
            # The broker has let go of the message by now, so it is held here until the store is back.
            receipt = await self._take(payload)
            while receipt is None:
                await self._clock.sleep(_RETRY_S)
                receipt = await self._take(payload)
            if receipt["error"]:
                logging.getLogger(__name__).warning("A message on %r is refused: %s", topic, receipt["error"])
            await connection.publish(f"{topic}/receipt", encoded({"batch": _batch_of(payload), **receipt}))

    async def _take(self, payload: bytes) -> dict[str, Any] | None:
        """Store one message's measurements and return its receipt, or None if the store cannot be written."""
        try:
            measurements, catalog = await asyncio.to_thread(parse_upload, checked_size(payload), _MESSAGE)
            counts = await store_upload(self._store, placed(measurements, None, None, _MESSAGE), catalog)
            return {**counts, "error": None}
        except DiskError:
            return None
        except InputError as error:
            return {"added": 0, "repeated": 0, "error": str(error)}

    async def _publish_forever(self, connection: Connection) -> None:
        while True:
            with suppress(DiskError):
                await self._publish(connection)
            await self._clock.sleep(_RETRY_S)

    async def _publish(self, connection: Connection) -> None:
        """Publish every estimate, since the broker may have forgotten them, and then what is new, skipping no alert."""
        with self._bus.subscribe("estimate", "alert", "signature") as subscription:
            estimates, estimate_id, alert_id = await self._store.read(_starting_point)
            signature_id = estimate_id
            while True:
                for norad_id, estimate in estimates.items():
                    await connection.publish(object_topic(norad_id, "estimate"), encoded(estimate), retain=True)
                subscription.take()
                alerts = await self._events_after(alert_id, "alert")
                estimated = await self._events_after(estimate_id, "estimate")
                learned = await self._events_after(signature_id, "signature")

                for alert in alerts:
                    await connection.publish(object_topic(alert.data["norad_id"], "alert"), encoded(alert.data))
                if alerts:
                    alert_id = alerts[-1].id
                    await self._store.write(partial(put_state, subject=_SUBJECT, document={"alert_id": alert_id}))

                for norad_id in {event.data["norad_id"] for event in learned}:
                    signature = await self._store.read(partial(signature_of, norad_id=norad_id))
                    if signature:
                        await connection.publish(object_topic(norad_id, "signature"), encoded(signature), retain=True)
                if learned:
                    signature_id = learned[-1].id

                estimates = {event.data["norad_id"]: event.data for event in estimated}  # the newest of each object
                if estimated:
                    estimate_id = estimated[-1].id
                if not (alerts or estimated or learned):
                    await subscription.wait()
                    await self._clock.sleep(_GATHER_S)

    async def _events_after(self, event_id: int, topic: str) -> list[Event]:
        reading = partial(Session.events_after, event_id=event_id, limit=_EVENTS_PER_READ, topics=[topic])
        return await self._store.read(reading)


def _starting_point(session: Session) -> tuple[dict[int, dict[str, Any]], int, int]:
    """Return every estimate, the id of the newest event, and the id of the last alert that was published."""
    return all_estimates(session), session.last_event_id(), get_state(session, _SUBJECT).get("alert_id", 0)


def _batch_of(payload: bytes) -> str | int | None:
    """Return the publisher's own label for a message, which the receipt echoes."""
    with suppress(InputError, ValueError, AttributeError):
        batch = parse_json(checked_size(payload).decode(), _MESSAGE).get("batch")
        return batch if isinstance(batch, str | int) else None
    return None
