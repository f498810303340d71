"""The body faces the Earth, and turns about that axis to keep one side toward the Sun."""

from estimator.signature.attitude_laws.definition import AttitudeLaw, pointing_frame, references_of
from estimator.signature.attitude_laws.nadir import EARTH_POINTING
from skymodel.targets.model import Mode


def _steers_in_yaw(mode: Mode) -> bool:
    return references_of(mode) == ("nadir", "sun")


_FRAME = pointing_frame(
    "yaw-steering", z_at="nadir", roll_axis="+x", roll_toward="sun", prior_weight=0.16, has_known_axes=True
)
LAW = AttitudeLaw("yaw-steering", EARTH_POINTING, frames=(_FRAME,), is_obeyed_by=_steers_in_yaw)
