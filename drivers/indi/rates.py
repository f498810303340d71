"""Sending custom tracking rates and guide pulses to an INDI mount."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from drivers.errors import DeviceError, DeviceUnreachable
from drivers.following.response import RateDrive, RateResponse
from drivers.indi.link import IndiLink
from drivers.indi.stepping import StepRounding, step_rounding
from skymodel.arrays import Array

TRACKING = "TELESCOPE_TRACK_STATE"
_RATE = "TELESCOPE_TRACK_RATE"
_MODE = "TELESCOPE_TRACK_MODE"
_RATE_MEMBERS = ("TRACK_RATE_RA", "TRACK_RATE_DE")
# For each axis, the vector and its members for a positive and for a negative pulse.
_PULSES = (
    ("TELESCOPE_TIMED_GUIDE_WE", "TIMED_GUIDE_E", "TIMED_GUIDE_W"),
    ("TELESCOPE_TIMED_GUIDE_NS", "TIMED_GUIDE_N", "TIMED_GUIDE_S"),
)


class CustomRates:
    """The custom tracking mode of the mount on a `link`."""

    def __init__(self, link: IndiLink) -> None:
        self._link = link
        # A driver that refuses a reversal keeps the new numbers all the same, without showing them.
        self._last_arcsec_s = np.zeros(2)
        self._rounding: StepRounding | None = None

    def drive(self, prior: RateResponse) -> RateDrive | None:
        """Return the drive, within the bounds that the driver states, or None if it advertises no custom rates."""
        link = self._link
        if not (link.has(_RATE) and link.has(_MODE, "TRACK_CUSTOM")):
            return None
        self._last_arcsec_s = np.array([link.number(_RATE, member) for member in _RATE_MEMBERS])
        stated_arcsec_s = min(link.bounds(_RATE, member)[1] for member in _RATE_MEMBERS)
        max_arcsec_s = min(prior.max_arcsec_s, stated_arcsec_s) if stated_arcsec_s > 0 else prior.max_arcsec_s
        self._rounding = step_rounding(link, max_arcsec_s)
        return RateDrive(replace(prior, max_arcsec_s=max_arcsec_s), self._send, can_restart=link.has(TRACKING))

    async def end(self) -> None:
        """Go back to the sidereal mode. Tracking is stopped first, since a running axis may refuse the change."""
        link = self._link
        if self._rounding:
            self._rounding.reset()
        if link.is_on(_MODE, "TRACK_CUSTOM"):
            with suppress(DeviceError):
                await link.ensure_on(TRACKING, "TRACK_OFF")
        await link.ensure_on(_MODE, "TRACK_SIDEREAL")

    async def _send(self, commands_arcsec_s: Array, response: RateResponse, over_s: float) -> None:
        link = self._link
        if self._rounding:
            commands_arcsec_s = self._rounding.commands(commands_arcsec_s, link.clock.now_tai_s(), over_s)
        if not response.needs_restart:
            await self._change(commands_arcsec_s)
            return

        is_running = link.is_on(_MODE, "TRACK_CUSTOM") and link.is_on(TRACKING, "TRACK_ON")
        if is_running and np.array_equal(commands_arcsec_s, self._last_arcsec_s):
            return
        if is_running and (commands_arcsec_s * self._last_arcsec_s > 0).all():
            try:
                await self._set(commands_arcsec_s)
                return
            except DeviceUnreachable:
                raise
            except DeviceError:
                pass  # in the southern hemisphere, EQMod takes every such change for a reversal
        await link.switch(TRACKING, "TRACK_OFF")
        await link.ensure_on(_MODE, "TRACK_CUSTOM")
        await self._set(commands_arcsec_s)
        await link.switch(TRACKING, "TRACK_ON")

    async def _change(self, commands_arcsec_s: Array) -> None:
        """Change the rates of a mount that goes on tracking meanwhile."""
        link = self._link
        # INDI refuses to reverse an axis that runs at a custom rate, so that one is given zero first.
        reverses = commands_arcsec_s * self._last_arcsec_s < 0
        if reverses.any() and link.is_on(_MODE, "TRACK_CUSTOM"):
            await link.post(_RATE, _members(np.where(reverses, 0.0, commands_arcsec_s)))
        # The rates go before the mode, which would otherwise run at the old ones for a moment.
        await self._set(commands_arcsec_s)
        await link.ensure_on(_MODE, "TRACK_CUSTOM")
        await link.ensure_on(TRACKING, "TRACK_ON")

    async def _set(self, commands_arcsec_s: Array) -> None:
        self._last_arcsec_s = commands_arcsec_s
        await self._link.send(_RATE, _members(commands_arcsec_s))


def _members(commands_arcsec_s: Array) -> dict[str, float]:
    return dict(zip(_RATE_MEMBERS, commands_arcsec_s.tolist(), strict=True))


def takes_pulses(link: IndiLink) -> bool:
    """Return whether the mount on a `link` advertises guide pulses on both axes."""
    return all(link.has(vector) for vector, _, _ in _PULSES)


async def send_pulse(link: IndiLink, axis: int, length_s: float) -> None:
    """Start a guide pulse on a `link`, with `axis` and `length_s` as `PulseTrain` gives them."""
    vector, positive, negative = _PULSES[axis]
    length_ms = round(1000 * length_s)
    await link.start(vector, {positive: max(length_ms, 0), negative: max(-length_ms, 0)})
