"""The geostationary belt as a row of fields. Each is an imaginary object, planned and followed like any other."""

import math
from functools import lru_cache

from skymodel.constants import DAY_S
from skymodel.earth.frames import itrs_from_teme
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet

_STATIONARY_REV_DAY = 1.00266  # the Earth's bulge adds the rest of a sidereal day's turn
# Neighbours overlap by a fifth, and the belt is nearer to a site than to the Earth's centre.
_LONGITUDE_PER_FIELD = 0.8 * 35786 / 42164
# Further than this in longitude, the belt is below the horizon even at the equator.
_IN_VIEW_DEG = 82.0
# Bounds the size of a plan for a camera with a very small field.
_MAX_FIELDS = 3000


def belt_longitudes_deg(site: Site, between_deg: tuple[float, float] | None, field_deg: float) -> list[float]:
    """Return the east longitudes of a survey's fields, from west to east, keeping those that may be in view.

    Args:
        site: Where the survey is made. If no field is in view, the first is kept, so that the task gets a reason.
        between_deg: Its west and east ends, or None for all of the belt that is in view.
        field_deg: The width of the camera's field.
    """
    west_deg, east_deg = between_deg or (site.longitude_deg - _IN_VIEW_DEG, site.longitude_deg + _IN_VIEW_DEG)
    width_deg = (east_deg - west_deg) % 360
    if not width_deg and east_deg != west_deg:
        width_deg = 360.0
    count = min(max(math.ceil(width_deg / (_LONGITUDE_PER_FIELD * field_deg)), 1), _MAX_FIELDS)
    centres_deg = [round(_wrapped_deg(west_deg + (index + 0.5) * width_deg / count), 3) for index in range(count)]
    in_view = [
        centre_deg for centre_deg in centres_deg if abs(_wrapped_deg(centre_deg - site.longitude_deg)) < _IN_VIEW_DEG
    ]
    return in_view or centres_deg[:1]


def field_number(longitude_deg: float) -> int:
    """Return the member number of the field at `longitude_deg`. It is negative, so that it is no catalogue number."""
    return -1 - round(longitude_deg % 360 * 1000)


def field_longitude_deg(number: int) -> float:
    """Return the east longitude of the field with this `number`, to a thousandth of a degree."""
    return round(_wrapped_deg((-1 - number) / 1000), 3)


def field_name(longitude_deg: float) -> str:
    """Return the name that users see for the field at `longitude_deg`."""
    return f"Belt {abs(longitude_deg):.2f} {'W' if longitude_deg < 0 else 'E'}"


def field_elements(number: int, tai_s: float) -> ElementSet:
    """Return the element set of an object that stands still in field `number`, good for the day around `tai_s`.

    Its epoch is the end of that day, so that plans within one day get the same set and can share cached passes.
    """
    return _field_elements(number, (tai_s // DAY_S + 1) * DAY_S)


@lru_cache(maxsize=2 * _MAX_FIELDS)
def _field_elements(number: int, epoch_tai_s: float) -> ElementSet:
    # With every other angle zero, the mean anomaly is the right ascension: sidereal time plus longitude.
    greenwich = itrs_from_teme(epoch_tai_s)[0]
    longitude_deg = field_longitude_deg(number)
    anomaly_deg = (math.degrees(math.atan2(greenwich[1], greenwich[0])) + longitude_deg) % 360
    return ElementSet(
        number, epoch_tai_s, _STATIONARY_REV_DAY, 0.0, 0.0, 0.0, 0.0, anomaly_deg, name=field_name(longitude_deg)
    )


def _wrapped_deg(longitude_deg: float) -> float:
    return (longitude_deg + 180) % 360 - 180
