"""The one list of the attitude laws. The experts, priors, verdicts, wording and plots are all derived from it."""

from collections import Counter
from collections.abc import Iterable
from importlib import import_module

from estimator.signature.attitude_laws.definition import AttitudeLaw

# Each of these modules defines a `LAW`. Results list the laws in this order, and a model's pointing mode belongs to
# the first law that it obeys.
_LAW_MODULES = (
    "nadir",
    "yaw_steering",
    "sun",
    "inertial",
    "spinning",
    "other",
)


def _check_unique(kind: str, names: Iterable[str]) -> None:
    """Raise `ValueError` if a name is used twice, which would merge two results without notice."""
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} different {kind} are named {name!r}; give each a name of its own")


def _load_laws() -> dict[str, AttitudeLaw]:
    laws: list[AttitudeLaw] = [import_module(f"{__package__}.{module}").LAW for module in _LAW_MODULES]
    verdicts = {law.verdict for law in laws}
    _check_unique("attitude laws", (law.name for law in laws))
    _check_unique("body frames", (frame.name for law in laws for frame in law.frames))
    _check_unique("verdicts", (verdict.name for verdict in verdicts))
    return {law.name: law for law in laws}


ATTITUDE_LAWS = _load_laws()
