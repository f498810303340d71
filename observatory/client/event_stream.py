"""Reads server-sent events, in the format of the HTML standard.

The few lines here cover all that the service sends, which saves a dependency on a general client.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Event:
    """Something that the observatory has announced.

    Attributes:
        id: Its place in the event log, from which a stream can be resumed. A `status` event has none.
        topic: Its kind, such as `task`, `measurement`, `estimate` or `alert`.
        data: Its JSON document.
    """

    id: int | None
    topic: str
    data: dict[str, Any]


def parse_events(lines: Iterable[str]) -> Iterator[Event]:
    """Yield each event as soon as the blank line that ends it has been read.

    Args:
        lines: The stream's lines, without their line endings.
    """
    fields: dict[str, str] = {}
    for line in lines:
        if line:
            name, _, value = line.partition(": ")
            fields[name] = value
            continue
        if "data" in fields:
            event_id = int(fields["id"]) if "id" in fields else None
            yield Event(event_id, fields["event"], json.loads(fields["data"]))
        fields = {}
