"""The controller that goes with each way of following."""

from drivers.clock.protocol import Clock
from drivers.ways import Way
from observatory.control.following.rates import RateSteering
from observatory.control.following.steering import Aim, Steering
from observatory.control.following.still import StillSteering
from observatory.control.following.uploaded import UploadedSteering
from observatory.control.telescope import Telescope
from skymodel.elements.element_set import ElementSet


def new_steering(
    clock: Clock, telescope: Telescope, aim: Aim, way: Way, elements: ElementSet, field_arcsec: float
) -> Steering:
    """Make the controller for a `way`. The arguments are those of `UploadedSteering`."""
    if way.method == "still":
        return StillSteering(clock, telescope, aim, field_arcsec)
    if way.method in ("path", "elements"):
        return UploadedSteering(clock, telescope, aim, way, elements, field_arcsec)
    return RateSteering(clock, telescope, aim, way)
