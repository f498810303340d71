"""The sites that have joined a network, as each last described itself."""

import logging
from dataclasses import dataclass
from typing import Any

from observatory.network.broker import Link
from observatory.network.messages import Night, Profile, Status
from observatory.network.offers import SiteNow
from observatory.store.session import Session
from observatory.store.state import forget, recall_all, remember
from observatory.store.store import Store

_PREFIX = "sites/"
_ONLINE_S = 20.0
_SILENT_S = 60.0


@dataclass
class _Known:
    status: Status
    heard_tai_s: float | None = None


class Registry:
    """A site is taken for silent only while the API's own link is up, since otherwise the fault may be the API's."""

    def __init__(self, store: Store, link: Link) -> None:
        self._store = store
        self._link = link
        self._stored = store.database.read(_stored_profiles)
        self._known = {
            name: _Known(Status(profile=own, night=Night(state="closed"))) for name, own in self._stored.items()
        }

    @property
    def profiles(self) -> dict[str, Profile]:
        return {name: self._known[name].status.profile for name in sorted(self._known)}

    async def hear(self, name: str, status: Status) -> None:
        if name not in self._known:
            logging.getLogger(__name__).info("Site %s has joined, at %s", name, status.profile.site)
        self._known[name] = _Known(status, self._link.clock.now_tai_s())
        if name not in self._stored or self._stored[name].limits != status.profile.limits:
            document = status.profile.model_dump(mode="json")
            await self._store.write(lambda session: remember(session, f"{_PREFIX}{name}", document))
            self._stored[name] = status.profile

    async def remove(self, name: str) -> None:
        await self._store.write(lambda session: forget(session, f"{_PREFIX}{name}"))
        self._known.pop(name, None)
        self._stored.pop(name, None)

    def _unheard_s(self, name: str) -> float:
        heard_tai_s = self._known[name].heard_tai_s
        return float("inf") if heard_tai_s is None else self._link.clock.now_tai_s() - heard_tai_s

    def sites(self) -> list[SiteNow]:
        listened_s = 0.0 if self._link.fault else self._link.steady_s
        return [
            SiteNow(
                name,
                known.status.profile,
                min(self._unheard_s(name), listened_s) > _SILENT_S,
                known.status.ready_tai_s,
                known.status.busy_tai_s,
            )
            for name, known in sorted(self._known.items())
        ]

    def to_json(self) -> list[dict[str, Any]]:
        """Of a site that is not online, nothing is said to be known but its place."""
        rows = []
        for name, known in sorted(self._known.items()):
            status = known.status
            is_online = self._unheard_s(name) < _ONLINE_S
            rows.append(
                {
                    "name": name,
                    "site": str(status.profile.site),
                    "online": is_online,
                    "state": status.night.state if is_online else None,
                    "norad_id": status.night.norad_id if is_online else None,
                    "safe": is_online and not status.reasons,
                    "reasons": list(status.reasons) if is_online else ["not heard from"],
                    "alarms": [alarm.model_dump() for alarm in status.alarms] if is_online else [],
                    "frames_behind": status.frames_behind if is_online else 0,
                }
            )
        return rows


def _stored_profiles(session: Session) -> dict[str, Profile]:
    return {name: Profile.model_validate(document) for name, document in recall_all(session, _PREFIX).items()}
