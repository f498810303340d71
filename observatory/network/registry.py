"""The sites that have joined a network, as each last described itself."""

import logging
from dataclasses import dataclass
from typing import Any

from observatory.network.broker import Link
from observatory.network.messages import Night, Profile, Status
from observatory.network.offers import SiteState
from observatory.store.session import Session
from observatory.store.state import delete_state, get_states, put_state
from observatory.store.store import Store

_PREFIX = "sites/"
# A site is shown as offline after a few missed statuses, but its bookings move only after a longer silence.
_ONLINE_S = 20.0
_SILENT_S = 60.0


@dataclass
class _LastStatus:
    """A site's latest status. `heard_tai_s` is None for a site that is known only from the store."""

    status: Status
    heard_tai_s: float | None = None


class Registry:
    """The latest status of each site, with their profiles kept in the `store` across restarts.

    A site is taken for silent only while the API's own `link` is up, since otherwise the fault may be the API's.
    """

    def __init__(self, store: Store, link: Link) -> None:
        self._store = store
        self._link = link
        self._stored = store.database.read(_stored_profiles)
        self._known = {
            name: _LastStatus(Status(profile=profile, night=Night(state="closed")))
            for name, profile in self._stored.items()
        }

    @property
    def profiles(self) -> dict[str, Profile]:
        """Each site's profile, in order of name."""
        return {name: self._known[name].status.profile for name in sorted(self._known)}

    async def update(self, name: str, status: Status) -> None:
        """Note a `status` from the site with this `name`, and store its profile if its limits are new."""
        if name not in self._known:
            logging.getLogger(__name__).info("Site %s has joined, at %s", name, status.profile.site)
        self._known[name] = _LastStatus(status, self._link.clock.now_tai_s())
        if name not in self._stored or self._stored[name].limits != status.profile.limits:
            document = status.profile.model_dump(mode="json")
            await self._store.write(lambda session: put_state(session, f"{_PREFIX}{name}", document))
            self._stored[name] = status.profile

    async def remove(self, name: str) -> None:
        """Forget the site with this `name`. It joins again if it sends another status."""
        await self._store.write(lambda session: delete_state(session, f"{_PREFIX}{name}"))
        self._known.pop(name, None)
        self._stored.pop(name, None)

    def _unheard_s(self, name: str) -> float:
        heard_tai_s = self._known[name].heard_tai_s
        return float("inf") if heard_tai_s is None else self._link.clock.now_tai_s() - heard_tai_s

    def sites(self) -> list[SiteState]:
        """Return the state of each site for an auction, in order of name."""
        listened_s = 0.0 if self._link.fault else self._link.unchanged_s
        return [
            SiteState(
                name,
                known.status.profile,
                is_silent=min(self._unheard_s(name), listened_s) > _SILENT_S,
                ready_tai_s=known.status.ready_tai_s,
                busy=known.status.busy_tai_s,
            )
            for name, known in sorted(self._known.items())
        ]

    def to_json(self) -> list[dict[str, Any]]:
        """Return the sites as the API lists them. Of one that is not online, only its place is said to be known."""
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
    return {name: Profile.model_validate(document) for name, document in get_states(session, _PREFIX).items()}
