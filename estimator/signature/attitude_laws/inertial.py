"""The body is fixed among the stars, in one attitude throughout."""

from estimator.signature.attitude_laws.definition import AttitudeLaw, Verdict, pointing_frame, references_of
from skymodel.targets.model import Mode, SkyPosition


def _is_inertial(mode: Mode) -> bool:
    # An orbit's plane turns by only a few degrees a day, so its normal counts as fixed.
    return all(isinstance(reference, SkyPosition) or reference == "orbit-normal" for reference in references_of(mode))


# These are the GCRS axes. The body may be fixed at any angle to them, so its own axes are unknown.
_FRAME = pointing_frame(
    "inertial",
    z_at=SkyPosition(ra_deg=0, dec_deg=90),
    roll_axis="+x",
    roll_toward=SkyPosition(ra_deg=0, dec_deg=0),
    prior_weight=0.2,
    has_known_axes=False,
)
LAW = AttitudeLaw(
    "inertial",
    Verdict("inertial", statement="Holds still among the stars", noun_phrase="an inertial attitude"),
    frames=(_FRAME,),
    is_obeyed_by=_is_inertial,
)
