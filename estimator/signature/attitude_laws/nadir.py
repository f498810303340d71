"""The body is fixed in the frame of its orbit: local vertical, local horizontal."""

from estimator.signature.attitude_laws.definition import AttitudeLaw, Verdict, pointing_frame, references_of
from skymodel.targets.model import Mode

EARTH_POINTING = Verdict("earth", statement="Points at the Earth", noun_phrase="Earth-pointing")
_ORBIT_FIXED_REFERENCES = ("nadir", "velocity", "orbit-normal")


def _is_orbit_fixed(mode: Mode) -> bool:
    return all(reference in _ORBIT_FIXED_REFERENCES for reference in references_of(mode))


_FRAME = pointing_frame(
    "nadir", z_at="nadir", roll_axis="+y", roll_toward="orbit-normal", prior_weight=0.27, has_known_axes=True
)
LAW = AttitudeLaw("nadir", EARTH_POINTING, frames=(_FRAME,), is_obeyed_by=_is_orbit_fixed)
