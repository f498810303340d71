"""Keeping the pointing model up to date from every frame that is solved, and storing it.

The mathematics is in `pointing_model`. This module pairs each plate solution with what the mount reported at the time.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from observatory.control.pointing_model import PointingModel, Sample
from observatory.control.telescope import Telescope
from observatory.runtime.bus import Bus
from observatory.store.state import get_state, put_state
from observatory.store.store import Store
from skymodel.arrays import angle_between_rad
from skymodel.sky.directions import Direction, SkyRate

_STATE_KEY = "pointing"
# Bounds the memory that is held for frames whose reduction lags far behind, or never comes.
_MAX_PENDING_FRAMES = 2000
# Frames that are close in both direction and time repeat each other, and would push the rest of the sky out of the
# model's limited set of samples.
_MIN_SEPARATION_DEG = 8.0
_MIN_INTERVAL_S = 600.0


@dataclass(frozen=True)
class Pose:
    """The mount in the middle of an exposure, by its own account.

    Attributes:
        tai_s: The middle of the exposure.
        direction: Where it pointed, in the ICRS.
        rate: Its motion relative to the stars.
        side: Its pier side.
    """

    tai_s: float
    direction: Direction
    rate: SkyRate
    side: int


class Pointing:
    """The service that owns the pointing model.

    Args:
        store: Holds the model's samples from one run to the next.
        bus: Brings the `frame` events with the plate solutions.
        telescope: Gives the mount's geometry and the local frame.

    Attributes:
        model: The current model.
    """

    def __init__(self, store: Store, bus: Bus, telescope: Telescope) -> None:
        self._store = store
        self._bus = bus
        self._telescope = telescope
        self.model = PointingModel(store.database.read(lambda session: get_state(session, _STATE_KEY)))
        self._pending: OrderedDict[str, Pose] = OrderedDict()
        self._last_sample: Sample | None = None
        self._last_sample_tai_s = 0.0

    def expect(self, frame: str, pose: Pose) -> None:
        """Hold the mount's pose for the frame of this name until its plate solution arrives."""
        self._pending[frame] = pose
        if len(self._pending) > _MAX_PENDING_FRAMES:
            self._pending.popitem(last=False)

    def sample(self, pose: Pose, centre: Direction) -> Sample:
        """The pointing sample of a frame that was taken at `pose`, and whose plate solution has this `centre`."""
        solved_local = self._telescope.local(centre, pose.tai_s)
        reported_local = self._telescope.local(pose.direction, pose.tai_s)
        return Sample(solved_local, reported_local, pose.side, pose.rate.speed_arcsec_s)

    async def add_solution(self, pose: Pose, centre: Direction) -> None:
        """Add a solved frame, given as for `sample`, to the model and store it, unless it repeats the last one."""
        sample = self.sample(pose, centre)
        last = self._last_sample
        if last and pose.tai_s - self._last_sample_tai_s < _MIN_INTERVAL_S:
            is_near = np.degrees(angle_between_rad(sample.true, last.true)) < _MIN_SEPARATION_DEG
            if is_near and sample.side == last.side:
                return
        self._last_sample = sample
        self._last_sample_tai_s = pose.tai_s

        self.model.add(self._telescope.axes, sample)
        document = self.model.to_document()
        await self._store.write(lambda session: put_state(session, _STATE_KEY, document))

    async def run(self) -> None:
        """Add the expected frames as they are solved, until cancelled."""
        with self._bus.subscribe("frame") as frame_events:
            while True:
                await frame_events.wait()
                for event in frame_events.take():
                    pose = self._pending.pop(event.data["frame"], None)
                    centre = solved_centre(event.data)
                    if pose and centre:
                        await self.add_solution(pose, centre)


def solved_centre(report: dict[str, Any]) -> Direction | None:
    """The centre of the field in the data of a `frame` event, or None if the frame has no plate solution."""
    return None if report.get("ra_deg") is None else Direction(report["ra_deg"], report["dec_deg"])
