"""What every simulated device shares."""


class SimulatedDevice:
    """The base of the simulated devices, which are always within reach."""

    async def connect(self) -> None:
        """Do nothing, since there is no link to open."""

    async def release(self) -> None:
        """Do nothing, since there is no link to close."""
