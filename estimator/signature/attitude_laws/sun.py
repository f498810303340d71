"""The body faces the Sun, with its roll set by the orbit or by the ecliptic."""

from estimator.signature.attitude_laws.definition import AttitudeLaw, Verdict, pointing_frame
from skymodel.targets.model import Mode, SkyPosition

_ECLIPTIC_POLE = SkyPosition(ra_deg=270, dec_deg=66.56)


def _points_at_the_sun(mode: Mode) -> bool:
    return mode.point.at == "sun"


_ROLL_BY_ORBIT = pointing_frame(
    "sun", z_at="sun", roll_axis="+y", roll_toward="orbit-normal", prior_weight=0.16, has_known_axes=True
)
_ROLL_BY_ECLIPTIC = pointing_frame(
    "sun-ecliptic", z_at="sun", roll_axis="+y", roll_toward=_ECLIPTIC_POLE, prior_weight=0.04, has_known_axes=False
)
LAW = AttitudeLaw(
    "sun",
    Verdict("sun", statement="Points at the Sun", noun_phrase="Sun-pointing"),
    frames=(_ROLL_BY_ORBIT, _ROLL_BY_ECLIPTIC),
    is_obeyed_by=_points_at_the_sun,
)
