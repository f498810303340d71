import asyncio
import threading
import time

import pytest

from drivers.clock.system import SystemClock
from drivers.clock.virtual import VirtualClock
from skymodel.time.scales import posix_from_tai


def test_sleepers_wake_in_order_at_exactly_their_times():
    clock, woken = VirtualClock(1000.0), []

    async def sleeper(name, duration_s):
        await clock.sleep(duration_s)
        woken.append((name, clock.now_tai_s()))

    async def main():
        abandoned = asyncio.create_task(sleeper("abandoned", 2))
        await clock.sleep(0)
        abandoned.cancel()
        await asyncio.gather(sleeper("day", 86400), sleeper("first", 5), sleeper("second", 5))

    clock.run(main())
    assert woken == [("first", 1005), ("second", 1005), ("day", 87400)]


def test_time_runs_on_during_offloaded_work_but_never_past_its_end():
    clock, release, seen = VirtualClock(0.0), threading.Event(), []

    async def bystander():
        await clock.sleep(1)
        release.set()
        await clock.sleep(9)
        seen.append("later")

    async def worker():
        seen.append(
            (await clock.offload(lambda: release.wait(30) and time.sleep(0.05) is None, nominal_s=3), clock.now_tai_s())
        )

    async def main():
        await asyncio.gather(worker(), bystander())

    clock.run(main())
    assert seen == [(True, 3), "later"]


@pytest.mark.parametrize("clock", [VirtualClock(0.0), SystemClock()])
def test_an_error_in_offloaded_work_reaches_the_caller(clock):
    with pytest.raises(ZeroDivisionError):
        clock.run(clock.offload(lambda: 1 / 0))


def test_a_paced_clock_does_not_run_ahead():
    start_s, clock = time.monotonic(), VirtualClock(0.0, speed=100)
    clock.run(clock.sleep(20))
    assert time.monotonic() - start_s >= 0.2


def test_the_system_clock_tells_the_computers_time():
    assert time.time() - 1e-3 <= posix_from_tai(SystemClock().now_tai_s()) <= time.time() + 1e-3


def test_a_timeout_runs_on_virtual_time_and_leaves_no_alarm_behind():
    clock = VirtualClock(0.0)

    async def scenario():
        async with clock.timeout(500):
            await clock.sleep(10)
        with pytest.raises(TimeoutError):
            async with clock.timeout(7):
                await clock.sleep(100)
        timed_out_tai_s = clock.now_tai_s()
        await clock.sleep(1000)
        return timed_out_tai_s

    assert clock.run(scenario()) == 17
