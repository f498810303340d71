"""The errors that a device may raise. Catching `DeviceError` catches them all."""

from skymodel.errors import RavenwatchError


class DeviceError(RavenwatchError):
    """A device refused a command or failed to carry it out."""


class DeviceUnreachable(DeviceError):
    """The link to a device is down. It may come back."""


class DeviceTimeout(DeviceUnreachable):
    """A device did not answer, or did not finish, in the time allowed."""


class NotFollowing(DeviceError):
    """A mount that answers does not move as it was told to. Another way of following may still work."""
