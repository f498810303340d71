"""The body turns fast enough to make its light curve repeat or flicker.

This law has no frame of its own. A spin shows in each pass's variability, and the mean brightness over a turn is
described by the signatures of other laws.
"""

from estimator.signature.attitude_laws.definition import AttitudeLaw, VariabilityPrior, Verdict

# The frames of the other laws share what this leaves. Like their weights, it is too small to decide a verdict.
PRIOR_PROBABILITY = 0.13
# The mean over a turn is fixed among the stars if the spin axis is, and otherwise follows no law.
MEAN_BRIGHTNESS_FRAMES = ("inertial", "other")

LAW = AttitudeLaw(
    "spinning",
    Verdict("spinning", statement="Spins", noun_phrase="spinning"),
    frames=(),
    # How plainly a spin shows differs much from one body to the next, so the object's own record soon takes over.
    variability=VariabilityPrior({"smooth": 0.12, "flickering": 0.18, "periodic": 0.7}, concentration=4.0),
)
