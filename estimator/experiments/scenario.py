"""Scenario files: a setup, its cases, the methods to try, and the figures to report."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from estimator.experiments.outcome import Kind
from skymodel.errors import InputError
from skymodel.files.document import read_document
from skymodel.files.toml import Schema, validate
from skymodel.targets.model import with_mesh

FOLDER = Path(__file__).parent / "scenarios"
_KINDS = {
    "bank": "bodies.BANK",
    "attitude": "bodies.ATTITUDE_KIND",
    "size": "bodies.SIZES",
    "observability": "bodies.OBSERVABILITY",
    "manoeuvre": "orbits.MANOEUVRE_KIND",
    "orbit": "orbits.CONSISTENCY",
    "reentry": "reentry.REENTRY",
    "agile": "pointing.AGILE",
    "subject": "pointing.SUBJECT",
    "modes": "modes.MODES",
    "signatures": "signatures.SIGNATURES",
    "inertia": "inertia.BANK",
    "rates": "inertia.RATES",
    "wahba": "wahba.WAHBA",
}
_Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class Figure(Schema):
    """A statistic of one measure over the runs. Of several methods the best counts, and of several cases the worst.

    `chi-square` is a mean whose target is the 99.9 % interval for `degrees` of freedom in each run. `pooled` is
    for a measure that is a count and a total.
    """

    name: str
    measure: str
    statistic: Literal["median", "mean", "rms", "norm-of-mean", "pooled", "chi-square"] = "mean"
    case: _Names = Field(("",), min_length=1)
    method: _Names = Field(("ravenwatch",), min_length=1)
    published: float | str | None = None
    at_least: float | None = None
    at_most: float | None = None
    degrees: int = Field(1, ge=1)
    if_missed: str | None = None


class _File(Schema):
    title: str
    source: str
    kind: str
    runs: int = Field(30, ge=1, le=100_000)
    setup: dict[str, Any]
    cases: dict[str, dict[str, Any]] = Field(alias="case", default={})
    methods: dict[str, dict[str, Any]] = Field(alias="method", default={})
    figures: tuple[Figure, ...] = Field(alias="figure", min_length=1)


@dataclass(frozen=True)
class Scenario:
    """The setup itself is the case with no name, and `ravenwatch` with all its defaults is always a method."""

    name: str
    title: str
    source: str
    kind: Kind
    runs: int
    setups: dict[str, Schema]
    methods: dict[str, Schema]
    figures: tuple[Figure, ...]

    @property
    def trials(self) -> list[tuple[str, str]]:
        """The pairs of case and method that some figure needs."""
        return list(dict.fromkeys((c, m) for figure in self.figures for c in figure.case for m in figure.method))


def built_in_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def scenario_path(name: str) -> Path:
    if name in built_in_names():
        return FOLDER / f"{name}.toml"
    if not Path(name).exists():
        raise InputError(f"{name}: is no file and no built-in experiment; those are {', '.join(built_in_names())}")
    return Path(name)


def read_scenario(path: Path) -> Scenario:
    file = validate(_File, read_document(path), str(path))
    if file.kind not in _KINDS:
        raise InputError(f"{path}: kind: {file.kind!r} is not one of {', '.join(_KINDS)}")
    module, name = _KINDS[file.kind].split(".")
    kind: Kind = getattr(import_module(f"estimator.experiments.{module}"), name)
    cases = {"": {}, **file.cases}
    methods = {"ravenwatch": {}, **file.methods}
    for number, figure in enumerate(file.figures):
        for key, names, known in (("case", figure.case, cases), ("method", figure.method, methods)):
            if missing := set(names) - known.keys():
                raise InputError(f"{path}: figure[{number}].{key}: there is no [{key}.{min(missing)}]; add it")
    setups = {}
    for case in dict.fromkeys(case for figure in file.figures for case in figure.case):
        setup = _merged(file.setup, cases[case])
        setup |= {
            key: with_mesh(setup[key], path.parent) for key in ("truth", "model") if isinstance(setup.get(key), dict)
        }
        setups[case] = validate(kind.setup, setup, f"{path}: {f'case.{case}' if case else 'setup'}")
    checked = {name: validate(kind.method, table, f"{path}: method.{name}") for name, table in methods.items()}
    return Scenario(path.stem, file.title, file.source, kind, file.runs, setups, checked, file.figures)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        is_table = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if is_table else value
    return merged
