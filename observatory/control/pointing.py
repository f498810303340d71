"""The pointing model at work: it hears of every frame that is solved, and keeps what it learns."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from observatory.control.pointing_model import PointingModel, Sample
from observatory.control.telescope import Telescope
from observatory.runtime.bus import Bus
from observatory.store.state import recall, remember
from observatory.store.store import Store
from skymodel.arrays import angle_between_rad
from skymodel.sky.directions import Direction, SkyRate

_SUBJECT = "pointing"
_AWAITED = 2000
_APART_DEG = 8.0
_APART_S = 600.0


@dataclass(frozen=True)
class Pose:
    """The mount in the middle of an exposure, by its own account."""

    tai_s: float
    direction: Direction
    rate: SkyRate
    side: int


class Pointing:
    def __init__(self, store: Store, bus: Bus, telescope: Telescope) -> None:
        self._store = store
        self._bus = bus
        self._telescope = telescope
        self.model = PointingModel(store.database.read(lambda session: recall(session, _SUBJECT)))
        self._awaited: OrderedDict[str, Pose] = OrderedDict()
        self._last: tuple[float, Sample] | None = None

    def expect(self, frame: str, pose: Pose) -> None:
        self._awaited[frame] = pose
        if len(self._awaited) > _AWAITED:
            self._awaited.popitem(last=False)

    def sample(self, pose: Pose, centre: Direction) -> Sample:
        true, believed = (self._telescope.local(direction, pose.tai_s) for direction in (centre, pose.direction))
        return Sample(true, believed, pose.side, pose.rate.speed_arcsec_s)

    async def learn(self, pose: Pose, centre: Direction) -> None:
        """Frames close together say the same thing, so only the first of them counts."""
        sample = self.sample(pose, centre)
        if self._last and pose.tai_s - self._last[0] < _APART_S:
            is_near = np.degrees(angle_between_rad(sample.true, self._last[1].true)) < _APART_DEG
            if is_near and sample.side == self._last[1].side:
                return
        self._last = pose.tai_s, sample
        self.model.add(self._telescope.axes, sample)
        document = self.model.to_document()
        await self._store.write(lambda session: remember(session, _SUBJECT, document))

    async def run(self) -> None:
        with self._bus.subscribe("frame") as news:
            while True:
                await news.wait()
                for event in news.take():
                    pose = self._awaited.pop(event.data["frame"], None)
                    centre = solved_centre(event.data)
                    if pose and centre:
                        await self.learn(pose, centre)


def solved_centre(report: dict[str, Any]) -> Direction | None:
    return None if report.get("ra_deg") is None else Direction(report["ra_deg"], report["dec_deg"])
