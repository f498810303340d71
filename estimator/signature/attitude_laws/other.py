"""The body shows different sides on each pass: it follows none of the other laws.

This is the alternative against which they are tested. It is never named as the answer, which stays `undetermined`.
"""

from estimator.signature.attitude_laws.definition import AttitudeLaw, BodyFrame, VariabilityPrior, Verdict

LAW = AttitudeLaw(
    "other",
    Verdict("other", statement="Follows some other law", noun_phrase="some other law"),
    frames=(BodyFrame("other", attitude=None, prior_weight=0.17),),
    variability=VariabilityPrior({"smooth": 0.7, "flickering": 0.28, "periodic": 0.02}, concentration=30.0),
)
