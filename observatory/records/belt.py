"""The geostationary belt as a row of fields. Each is an imaginary object, planned and followed like any other."""

import math
from functools import lru_cache

from skymodel.constants import DAY_S
from skymodel.earth.frames import itrs_from_teme
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet

_STILL_REV_DAY = 1.00266  # the Earth's bulge adds the rest of a sidereal day's turn
# Neighbours overlap by a fifth, and the belt is nearer to a site than to the Earth's centre.
_LONGITUDE_PER_FIELD = 0.8 * 35786 / 42164
_IN_VIEW_DEG = 82.0
_MOST_FIELDS = 3000


def belt_longitudes_deg(site: Site, between_deg: tuple[float, float] | None, field_deg: float) -> list[float]:
    """From west to east, and only those above the site's horizon."""
    west_deg, east_deg = between_deg or (site.longitude_deg - _IN_VIEW_DEG, site.longitude_deg + _IN_VIEW_DEG)
    width_deg = (east_deg - west_deg) % 360 or (360.0 if east_deg != west_deg else 0.0)
    count = min(max(math.ceil(width_deg / (_LONGITUDE_PER_FIELD * field_deg)), 1), _MOST_FIELDS)
    centres_deg = [round((west_deg + (n + 0.5) * width_deg / count + 180) % 360 - 180, 3) for n in range(count)]
    in_view = [own for own in centres_deg if abs((own - site.longitude_deg + 180) % 360 - 180) < _IN_VIEW_DEG]
    return in_view or centres_deg[:1]


def field_number(longitude_deg: float) -> int:
    """Negative, so that it is no catalogue number."""
    return -1 - round(longitude_deg % 360 * 1000)


def field_longitude_deg(number: int) -> float:
    return round(((-1 - number) / 1000 + 180) % 360 - 180, 3)


def field_name(longitude_deg: float) -> str:
    return f"Belt {abs(longitude_deg):.2f} {'W' if longitude_deg < 0 else 'E'}"


def field_elements(number: int, tai_s: float) -> ElementSet:
    return _field_elements(number, (tai_s // DAY_S + 1) * DAY_S)


@lru_cache(maxsize=2 * _MOST_FIELDS)
def _field_elements(number: int, epoch_tai_s: float) -> ElementSet:
    greenwich = itrs_from_teme(epoch_tai_s)[0]
    longitude_deg = field_longitude_deg(number)
    anomaly_deg = (math.degrees(math.atan2(greenwich[1], greenwich[0])) + longitude_deg) % 360
    return ElementSet(
        number, epoch_tai_s, _STILL_REV_DAY, 0.0, 0.0, 0.0, 0.0, anomaly_deg, name=field_name(longitude_deg)
    )
