"""What is known of INDI's mount drivers, which is where learning a mount starts from.

`TELESCOPE_TRACK_RATE` means something different in each. The facts are from the drivers' source, and the manual says
which of them have been run. They are only a start: the mount's own motion overrules them.
"""

from dataclasses import dataclass, replace

from drivers.following.response import RateResponse, on_both_sides
from drivers.mount_frame import SIDEREAL_ARCSEC_S

# INDI's own convention is the absolute rate of the hour angle. The declination's sign is left to be measured, because
# most drivers give the rate to the axis, which turns the other way on the other side of the pier.
_ABSOLUTE = RateResponse(drift_arcsec_s=SIDEREAL_ARCSEC_S)
_OFFSET = RateResponse(on_both_sides(1.0, 1.0))
_WITHOUT_DECLINATION = replace(_ABSOLUTE, fault="its driver ignores the rate in declination")
# Above 128 times the sidereal rate, Sky-Watcher's motors take no change of speed without stopping.
_SKY_WATCHER = replace(
    _ABSOLUTE,
    min_arcsec_s=0.051 * SIDEREAL_ARCSEC_S,
    max_arcsec_s=127 * SIDEREAL_ARCSEC_S,
    needs_restart=True,
)


@dataclass(frozen=True)
class KnownMount:
    """What is known of one driver.

    Attributes:
        rates: How it answers a custom rate, or None if it must not be sent one, whatever it advertises.
        does_refraction: Whether its mount corrects for refraction.
        knows_park_position: Whether the park position that it shows is its mount's, and not a mere default.
    """

    rates: RateResponse | None = _ABSOLUTE
    does_refraction: bool = False
    knows_park_position: bool = True


_BY_PROGRAM = {
    "indi_eqmod_telescope": KnownMount(_SKY_WATCHER),
    "indi_azgti_telescope": KnownMount(_SKY_WATCHER),
    "indi_skyadventurergti_telescope": KnownMount(_SKY_WATCHER),
    "indi_paramount_telescope": KnownMount(_OFFSET, knows_park_position=False),
    "indi_planewave_telescope": KnownMount(_OFFSET, does_refraction=True),
    "indi_lx200_10micron": KnownMount(None, does_refraction=True),
    "indi_lx200_OnStep": KnownMount(None),  # its rate commands set the guiding speed
    "indi_pmc8_telescope": KnownMount(_WITHOUT_DECLINATION),
    "indi_ioptronv3_telescope": KnownMount(_WITHOUT_DECLINATION),
    "indi_ieq_telescope": KnownMount(_WITHOUT_DECLINATION),
    "indi_lx200ap": KnownMount(replace(_ABSOLUTE, max_arcsec_s=999.0)),
    "indi_lx200ap_v2": KnownMount(replace(_ABSOLUTE, max_arcsec_s=999.0)),
}


def known_mount(program: str) -> KnownMount:
    """Return what is known of the driver with this `program`, which for any other is INDI's own convention."""
    return _BY_PROGRAM.get(program, KnownMount())
