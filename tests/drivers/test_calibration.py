"""Learning a mount from its motion, on a made-up one that is as odd as any of them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.clock.virtual import VirtualClock
from drivers.errors import DeviceError, NotFollowing
from drivers.following.knowledge import MountKnowledge
from drivers.following.mount import FollowingMount
from drivers.following.response import RateDrive, RateResponse, on_both_sides
from drivers.indi.stepping import StepRounding
from drivers.mount_frame import MountSettings
from drivers.protocols import MountStatus
from drivers.simulated.mount import DEFAULT_LIMITS
from skymodel.sky.directions import Direction, SkyRate
from tests.orbits import EPOCH_TAI_S, SITE

SIDEREAL_ARCSEC_S = 15.041
LIMITS = replace(DEFAULT_LIMITS, geometry="german", max_tracking_rate_deg_s=1.0)


@dataclass
class Oddities:
    gains: tuple = (1.0, 1.0)
    drift_arcsec_s: float = 0.0
    latency_s: float = 0.0
    least_arcsec_s: float = 0.0
    greatest_arcsec_s: float = np.inf
    beyond_limits: str = "ignores"
    needs_restart: bool = False
    jitter_s: float = 0.0


class OddMount(FollowingMount):
    """It reports four times a second, some reports late. Its declination turns the other way east of the meridian."""

    def __init__(self, oddities, prior=None):
        super().__init__(VirtualClock(EPOCH_TAI_S), "the odd mount", MountSettings(SITE, LIMITS))
        self.oddities, self.pier, self.rng = oddities, 1, np.random.default_rng(0)
        self.changes = [(EPOCH_TAI_S - 1, np.zeros(2))]
        self._offer(LIMITS, {"offset-rates": RateDrive(prior or RateResponse(), self._send, can_restart=True)})

    def run(self, work):
        return self._clock.run(work)

    async def status(self):
        tai_s = np.floor(4 * self._clock.now_tai_s()) / 4
        late_s = np.random.default_rng(int(4 * tai_s)).exponential(self.oddities.jitter_s)
        ends_tai_s = [start for start, _ in self.changes[1:]] + [np.inf]
        moved_arcsec = sum(
            rates * max(min(end, tai_s - late_s) - start, 0)
            for (start, rates), end in zip(self.changes, ends_tai_s, strict=True)
        )
        ra_deg, dec_deg = moved_arcsec / 3600 + (359.99, 30)
        return MountStatus("tracking", Direction(ra_deg % 360, dec_deg), tai_s, self.pier)

    async def _send(self, commands, response, over_s):
        own = self.oddities
        driven = commands * own.gains * np.array([1, self.pier])
        is_beyond = (np.abs(driven) > own.greatest_arcsec_s) | (np.abs(driven) < own.least_arcsec_s)
        if is_beyond.any() and own.beyond_limits == "refuses":
            raise DeviceError("rate out of limits")
        if (is_beyond.any() and own.beyond_limits == "ignores") or (own.needs_restart and not response.needs_restart):
            return
        driven = driven.clip(-own.greatest_arcsec_s, own.greatest_arcsec_s) * (np.abs(driven) >= own.least_arcsec_s)
        self.changes.append((self._clock.now_tai_s() + own.latency_s, driven + np.array([own.drift_arcsec_s, 0])))

    def made_arcsec_s(self, rate):
        """East and north, by what the motors were really set to."""
        self.run(self.use("offset-rates"))
        self.run(self.follow(rate))
        return self.changes[-1][1] * (np.cos(np.radians(self.run(self.status()).direction.dec_deg)), 1)


signed_gains = st.sampled_from([1.0, -1.0, 15.0, -1 / 15, 0.7])


@settings(max_examples=40)
@given(
    st.builds(
        Oddities,
        gains=st.tuples(signed_gains, signed_gains),
        drift_arcsec_s=st.sampled_from([0.0, SIDEREAL_ARCSEC_S]),
        latency_s=st.floats(0, 0.5),
        needs_restart=st.booleans(),
        jitter_s=st.sampled_from([0.0, 0.01]),
    )
)
def test_whatever_a_rate_means_to_a_mount_it_makes_the_one_wanted_on_both_sides_of_the_pier(oddities):
    mount = OddMount(oddities)
    for mount.pier in (1, -1):
        assert mount.made_arcsec_s(SkyRate(40, -60)) == pytest.approx([40, -60], rel=0.03)
    response = mount.knowledge.response("offset-rates")
    assert (response.needs_restart, sorted(response.measured_sides)) == (oddities.needs_restart, [-1, 1])
    assert response.latency_s == pytest.approx(oddities.latency_s + oddities.jitter_s, abs=0.04)


@pytest.mark.parametrize("beyond_limits", ["ignores", "refuses", "clips"])
@pytest.mark.parametrize(("least_arcsec_s", "greatest_arcsec_s"), [(0.75, 1925), (3, 999), (0, 5000)])
def test_the_least_and_the_greatest_rate_are_found_however_the_mount_keeps_to_them(
    beyond_limits, least_arcsec_s, greatest_arcsec_s
):
    mount = OddMount(Oddities((-1, 1), SIDEREAL_ARCSEC_S, 0.1, least_arcsec_s, greatest_arcsec_s, beyond_limits))
    mount.run(mount.calibrate("offset-rates", True))
    way = mount.limits.ways[0]
    assert mount.run(mount.status()).direction.separation_deg(Direction(0, 30)) < 12
    assert 0.6 < 3600 * way.max_rate_deg_s / min(greatest_arcsec_s, 3600) <= 1
    assert least_arcsec_s <= 3600 * way.min_rate_deg_s <= 4 * least_arcsec_s
    assert (mount.limits.max_tracking_rate_deg_s, mount.limits.latency_s) == (
        way.max_rate_deg_s,
        pytest.approx(0.1, abs=0.02),
    )


def test_a_mount_that_takes_rates_and_does_not_move_is_left_with_standing_still():
    mount = OddMount(Oddities(gains=(1, 0)))
    with pytest.raises(NotFollowing, match="its declination made"):
        mount.run(mount.use("offset-rates"))
    assert ([way.method for way in mount.limits.ways], mount.limits.tracking) == (["still"], "still")


def test_what_is_known_of_a_driver_is_used_unmeasured_and_dropped_for_both_sides_once_it_is_contradicted():
    mount = OddMount(Oddities(gains=(-1, 1)), RateResponse(on_both_sides(1.0, 1.0)))
    assert mount.run(mount.use("offset-rates")) is False
    mount.run(mount.calibrate("offset-rates", False))
    assert mount.knowledge.response("offset-rates").gains == {1: (-1, 1)}


def test_what_was_learned_is_read_back_whole_and_a_damaged_record_is_dropped():
    mount, later = OddMount(Oddities((-1, 1), SIDEREAL_ARCSEC_S, 0.2, 0.75, 900)), MountKnowledge()
    mount.run(mount.calibrate("offset-rates", True))
    later.load(mount.knowledge.to_document())
    assert later.measured == mount.knowledge.measured != {}
    damaged = MountKnowledge()
    damaged.load({"offset-rates": {"gains": "many"}})
    assert damaged.measured == {}


@given(st.floats(-1750, 1750), st.floats(0.25, 2))
def test_a_stepper_drive_that_rounds_its_period_down_is_kept_within_a_step_of_the_wanted_motion(
    rate_arcsec_s, period_s
):
    rounding, made_arcsec = StepRounding(np.full(2, 7200.0), 1910.0), 0.0
    for step in range(40):
        command, _ = rounding.commands(np.full(2, rate_arcsec_s), EPOCH_TAI_S + step * period_s, period_s)
        assert abs(command) <= 1910
        made_arcsec += period_s * np.sign(command) * 7200 / (7200 // max(abs(command), 1e-6))  # as in EQMod's source
    gap_arcsec_s = max(rate_arcsec_s**2 / 7200, 29)  # between neighbouring rates, or 1 % of all where that is less
    assert abs(made_arcsec - 40 * period_s * rate_arcsec_s) < 1.2 * gap_arcsec_s * period_s
