"""A mount that dies behind a real INDI driver."""

import asyncio
from contextlib import closing

import pytest

from drivers.clock.system import SystemClock
from observatory.config.file import Config
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from tests.mounts.rigs import indi_mount
from tests.nights import Night
from tests.servers import dusk_site

pytestmark = [pytest.mark.hardware, pytest.mark.slow]


def test_a_mount_whose_link_dies_makes_the_site_unsafe_and_the_roof_closes(tmp_path):
    """The driver stays connected, and only sets Alert on the coordinates. The virtual clock's tests time this."""

    async def scenario(night):
        await night.until(lambda: night.observatory.sequencer.state == "idle")
        wire.is_garbled = True
        await night.until(lambda: night.roof.position == "closed", within_s=120)
        assert "Error reading coordinates" in night.observatory.alarms.standing["mount"]["message"]
        assert any("the mount has failed" in reason for reason in night.observatory.safety.reasons)
        wire.is_garbled = False
        await night.until(lambda: "mount" not in night.observatory.alarms.standing, within_s=120)

    with (
        indi_mount(tmp_path, dusk_site(), "paramount") as (server, wire),
        closing(Database(tmp_path / "data")) as database,
    ):
        night = Night(*simulated_observatory(Config.model_validate(server.config()), database, SystemClock()))
        night.observatory.chore_scheduler.chores.clear()
        with closing(night.store):
            asyncio.run(night.observatory.run(scenario(night)))
