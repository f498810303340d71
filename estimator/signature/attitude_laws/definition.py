"""The records from which an attitude law is defined."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from estimator.signature.passes import Variability
from skymodel.arrays import Array
from skymodel.targets.model import Mode, Reference
from skymodel.visibility.view import View

# Takes a view with times of shape (n,), and returns the rotation matrices from GCRS to the body, shape (n, 3, 3).
AttitudeFunction = Callable[[View], Array]


@dataclass(frozen=True)
class Verdict:
    """What `attitude_law` reports. The probabilities of the laws that share a verdict are added up.

    Attributes:
        name: The value of `attitude_law`, such as `earth`.
        statement: How a sentence begins when this is the answer, such as "Points at the Earth".
        noun_phrase: What it is called within a sentence, such as "Earth-pointing".
    """

    name: str
    statement: str
    noun_phrase: str


@dataclass(frozen=True)
class BodyFrame:
    """One attitude history that obeys a law. A signature is fitted in each.

    Attributes:
        name: Unique among the frames of all laws. A signature file stores each frame's solution under it.
        attitude: A pointing mode, or any function of the view. With None, each pass may show any side of the body.
        prior_weight: How common it is before any pass is seen. The weights of all frames are scaled to add up to 1.
            The built-in ones are round figures that favour no verdict enough to decide it.
        has_known_axes: Whether the frame's axes are likely to be the body's own. Faces are then expected to lie
            across the axes, and the body to be roughly its own mirror image in x and in y.
    """

    name: str
    attitude: Mode | AttitudeFunction | None
    prior_weight: float
    has_known_axes: bool = False


@dataclass(frozen=True)
class VariabilityPrior:
    """A Dirichlet prior on how often an object's passes are smooth, flickering or periodic.

    Attributes:
        probabilities: The mean probability of each kind of pass.
        concentration: For how many passes the prior counts, against the object's own record.
    """

    probabilities: Mapping[Variability, float]
    concentration: float


# A body that holds its attitude nearly always has a smooth curve.
HELD_VARIABILITY = VariabilityPrior({"smooth": 0.977, "flickering": 0.02, "periodic": 0.003}, concentration=30.0)


@dataclass(frozen=True)
class AttitudeLaw:
    """A rule for how a body turns, with all that the estimator, the wording and the plots need to know of it.

    Attributes:
        name: Its name in `attitude_laws`, such as `yaw-steering`.
        verdict: What is reported when it is the answer.
        frames: The attitude histories that stand for it.
        variability: How much its light curves are expected to vary within a pass.
        is_obeyed_by: Tells whether a pointing mode of a user's model obeys it. With None, no mode does.
    """

    name: str
    verdict: Verdict
    frames: tuple[BodyFrame, ...]
    variability: VariabilityPrior = HELD_VARIABILITY
    is_obeyed_by: Callable[[Mode], bool] | None = None


def pointing_frame(
    name: str, *, z_at: Reference, roll_axis: str, roll_toward: Reference, prior_weight: float, has_known_axes: bool
) -> BodyFrame:
    """Return the frame that keeps +z on one reference, and another axis as near as it can be to a second.

    Args:
        name: See `BodyFrame`, as for `prior_weight` and `has_known_axes`.
        z_at: What +z points at, as in the `point` of a model's mode.
        roll_axis: The body axis that sets the roll, such as `+y`.
        roll_toward: What that axis is turned toward.
    """
    mode = {"name": name, "point": {"axis": "+z", "at": z_at}, "roll": {"axis": roll_axis, "toward": roll_toward}}
    return BodyFrame(name, Mode.model_validate(mode), prior_weight, has_known_axes)


def references_of(mode: Mode) -> tuple[Reference, Reference]:
    """Return what a mode points at, and what sets its roll. An open roll is taken to be tied to the orbit."""
    roll_toward = mode.roll.toward if mode.roll else "orbit-normal"
    return mode.point.at, roll_toward
