"""Physical constants and conversion factors. Each name ends in its unit."""

import math

ARCSEC_PER_RAD = 180 * 3600 / math.pi
DAY_S = 86400.0

# Both are exact by definition.
AU_KM = 149597870.7
LIGHT_SPEED_KM_S = 299792.458

# The WGS84 ellipsoid, with its equatorial radius, and its gravitational parameter.
EARTH_RADIUS_KM = 6378.137
EARTH_FLATTENING = 1 / 298.257223563
EARTH_GM_KM3_S2 = 398600.4418
EARTH_ROTATION_RAD_S = 7.292115146706979e-5  # relative to the stars

SUN_GM_KM3_S2 = 1.32712440018e11
SUN_RADIUS_KM = 695700.0
SUN_MAGNITUDE = -26.74  # apparent, in the V band, from 1 au
MOON_GM_KM3_S2 = 4902.800066

# A small relative error in flux, times this, is the error in magnitudes.
MAGNITUDES_PER_E_FOLD = 2.5 / math.log(10)
# A Gaussian's full width at half maximum over its standard deviation.
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
