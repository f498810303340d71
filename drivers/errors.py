"""What can go wrong with a device."""

from skymodel.errors import RavenwatchError


class DeviceError(RavenwatchError):
    """A device refused a command or failed to carry it out."""
