"""Scenario files: a setup, its cases, the methods to try, and the figures to report."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain, product
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from estimator.experiments.kinds import KINDS, load_kind
from estimator.experiments.outcome import ExperimentKind
from skymodel.errors import InputError
from skymodel.files.document import read_document
from skymodel.files.toml import Schema, validate
from skymodel.targets.model import with_mesh

FOLDER = Path(__file__).parent / "scenarios"
# One name, or a list of them.
_Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class FigureOfMerit(Schema):
    """A statistic of one measure over the runs. Of several methods the best counts, and of several cases the worst.

    Attributes:
        name: What the report calls it.
        measure: Which of the results of a run it is about.
        statistic: How the runs are combined. `chi-square` is a mean whose target is the 99.9 % interval for `degrees`.
            `pooled` is for a measure that is a count and a total, and divides the sum of one by that of the other.
        case: The names of the cases to run. The empty name is the setup itself.
        method: The names of the methods to run.
        published: The paper's value, which is shown and not graded.
        at_least: The lower end of the target.
        at_most: The upper end of the target.
        degrees: The degrees of freedom of the measure in each run, for `chi-square`.
        if_missed: The reason to report if the target is missed.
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


class _ScenarioFile(Schema):
    """A file as it is written. The tables of the setup and the methods are checked later, by the kind's schemas."""

    title: str
    source: str
    kind: str
    runs: int = Field(30, ge=1, le=100_000)
    setup: dict[str, Any]
    cases: dict[str, dict[str, Any]] = Field(alias="case", default={})
    methods: dict[str, dict[str, Any]] = Field(alias="method", default={})
    figures: tuple[FigureOfMerit, ...] = Field(alias="figure", min_length=1)


@dataclass(frozen=True)
class Scenario:
    """An experiment that has been read and checked, and is ready for `run_scenario`.

    Attributes:
        name: The name of its file, without the suffix.
        title: What it studies.
        source: The paper and section that it repeats.
        kind: What makes one run of it.
        runs: The number of runs that the file asks for.
        setups: The setup of each case that some figure needs, by name. The empty name is the setup itself.
        methods: The settings of each method, by name. `ravenwatch` is always among them.
        figures: The statistics to report, with their targets.
    """

    name: str
    title: str
    source: str
    kind: ExperimentKind
    runs: int
    setups: dict[str, Schema]
    methods: dict[str, Schema]
    figures: tuple[FigureOfMerit, ...]

    @property
    def trials(self) -> list[tuple[str, str]]:
        """The pairs of case and method that some figure needs."""
        pairs: list[tuple[str, str]] = []
        for figure in self.figures:
            pairs += product(figure.case, figure.method)
        return list(dict.fromkeys(pairs))


def built_in_names() -> list[str]:
    """Return the names of the scenarios that come with Ravenwatch, in alphabetical order."""
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def scenario_path(name: str) -> Path:
    """Find a scenario's file.

    Args:
        name: The name of a built-in scenario, or else the path of a file.

    Raises:
        InputError: It is neither.
    """
    if name in built_in_names():
        return FOLDER / f"{name}.toml"
    if not Path(name).exists():
        raise InputError(f"{name}: is no file and no built-in experiment; those are {', '.join(built_in_names())}")
    return Path(name)


def read_scenario(path: Path) -> Scenario:
    """Read and check a scenario file.

    Args:
        path: The TOML file. `scenario_path` finds a built-in one by its name.

    Raises:
        InputError: The file cannot be read, or one of its keys is unknown or wrong. The message names the key.
    """
    file = validate(_ScenarioFile, read_document(path), str(path))
    if file.kind not in KINDS:
        raise InputError(f"{path}: kind: {file.kind!r} is not one of {', '.join(KINDS)}")
    kind = load_kind(file.kind)

    case_tables = {"": {}, **file.cases}
    method_tables = {"ravenwatch": {}, **file.methods}
    for number, figure in enumerate(file.figures):
        for key, names, known in (("case", figure.case, case_tables), ("method", figure.method, method_tables)):
            missing = set(names) - known.keys()
            if missing:
                raise InputError(f"{path}: figure[{number}].{key}: there is no [{key}.{min(missing)}]; add it")

    setups = {}
    for case in dict.fromkeys(chain.from_iterable(figure.case for figure in file.figures)):
        table = _merged(file.setup, case_tables[case])
        # A target model may name a mesh file, relative to the scenario's.
        for key in ("truth", "model"):
            if isinstance(table.get(key), dict):
                table[key] = with_mesh(table[key], path.parent)
        place = f"case.{case}" if case else "setup"
        setups[case] = validate(kind.setup, table, f"{path}: {place}")

    methods = {name: validate(kind.method, table, f"{path}: method.{name}") for name, table in method_tables.items()}
    return Scenario(path.stem, file.title, file.source, kind, file.runs, setups, methods, file.figures)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply a case's changes to the setup. Tables are merged key by key, and any other value is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        is_table = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if is_table else value
    return merged
