"""What every simulated device shares."""


class SimulatedDevice:
    """It is always within reach."""

    async def connect(self) -> None:
        pass

    async def release(self) -> None:
        pass
