"""The kinds of experiment. To add one, write its module and give it a line here (docs/contributing/experiment.md)."""

from pkgutil import resolve_name

from estimator.experiments.outcome import ExperimentKind

# What a scenario file may give as its `kind`, and where that is defined. A module is imported only when a scenario
# needs it, since some of them load a ray tracer or compile kernels.
KINDS = {
    "bank": "estimator.experiments.bodies:BANK",
    "attitude": "estimator.experiments.bodies:ATTITUDE_KIND",
    "size": "estimator.experiments.bodies:SIZES",
    "observability": "estimator.experiments.bodies:OBSERVABILITY",
    "manoeuvre": "estimator.experiments.orbits:MANOEUVRE_KIND",
    "orbit": "estimator.experiments.orbits:CONSISTENCY",
    "reentry": "estimator.experiments.reentry:REENTRY",
    "agile": "estimator.experiments.pointing:AGILE",
    "subject": "estimator.experiments.pointing:SUBJECT",
    "modes": "estimator.experiments.modes:MODES",
    "signatures": "estimator.experiments.signatures:SIGNATURES",
    "inertia": "estimator.experiments.inertia:BANK",
    "rates": "estimator.experiments.inertia:RATES",
    "wahba": "estimator.experiments.wahba:WAHBA",
}


def load_kind(name: str) -> ExperimentKind:
    """Import and return the kind of experiment that has this name in `KINDS`."""
    kind: ExperimentKind = resolve_name(KINDS[name])
    return kind
