"""Finding other software that claims the names of Ravenwatch's import packages.

Unrelated distributions on PyPI install top-level packages with names such as `pipeline` and `drivers`. An installer
lets two distributions write to the same folder without a word, and Python imports whichever it finds first on
`sys.path`.

A clash usually breaks Ravenwatch's own imports, so this module uses the standard library alone, and locates the
packages without importing them.
"""

import inspect
from dataclasses import dataclass
from importlib.metadata import Distribution, distributions
from importlib.util import find_spec
from pathlib import Path

IMPORT_PACKAGES = ("skymodel", "drivers", "pipeline", "estimator", "observatory", "ravenwatch")
_DISTRIBUTION_NAME = "ravenwatch"
# The packages lie side by side, both when installed and in a checkout.
_INSTALL_FOLDER = Path(__file__).parents[2]


@dataclass(frozen=True)
class Provider:
    """Another installed distribution that provides one of the packages.

    Attributes:
        label: Its name and version.
        folder: The entry of `sys.path` in which it is installed.
    """

    label: str
    folder: Path


@dataclass(frozen=True)
class ImportClash:
    """One of Ravenwatch's import packages, and what else claims its name.

    Attributes:
        package: The import name.
        providers: The other distributions that provide it. There are none if it is shadowed by a loose file or folder.
        shadowed_by: The file that Python imports in place of Ravenwatch's own, if any.
        is_overwritten: Whether a provider is installed in the same folder as Ravenwatch, so that their files are mixed.
    """

    package: str
    providers: tuple[Provider, ...]
    shadowed_by: Path | None
    is_overwritten: bool

    @property
    def breaks_ravenwatch(self) -> bool:
        """Whether importing the package may run the other's code. If not, it is Ravenwatch that hides the other."""
        return self.shadowed_by is not None or self.is_overwritten

    def describe(self) -> str:
        """The clash in words, with the culprit named."""
        facts = [f"is also provided by {provider.label} in {provider.folder}" for provider in self.providers]
        if self.shadowed_by:
            facts.append(f"is shadowed by {self.shadowed_by}")
        if self.is_overwritten:
            facts.append("may have had its files overwritten")
        return f"Ravenwatch's package `{self.package}` {', and '.join(facts)}"


def find_import_clashes(install_folder: Path = _INSTALL_FOLDER) -> list[ImportClash]:
    """The clashes on the present `sys.path`, with at most one for each package.

    Args:
        install_folder: The folder that holds Ravenwatch's own packages.
    """
    providers_by_package = _other_providers()
    clashes = []
    for package in IMPORT_PACKAGES:
        providers = tuple(providers_by_package[package])
        shadowed_by = _shadowing_file(package, install_folder)
        is_overwritten = any(_is_same_file(provider.folder, install_folder) for provider in providers)
        if providers or shadowed_by:
            clashes.append(ImportClash(package, providers, shadowed_by, is_overwritten))
    return clashes


def _other_providers() -> dict[str, list[Provider]]:
    """For each of the packages, the installed distributions but Ravenwatch that provide it.

    `importlib.metadata.packages_distributions` gives neither versions nor folders, and one distribution with damaged
    metadata stops it.
    """
    providers: dict[str, list[Provider]] = {package: [] for package in IMPORT_PACKAGES}
    for distribution in distributions():
        try:
            packages = _top_level_names(distribution) & providers.keys()
            if not packages:
                continue
            metadata = distribution.metadata.json
        except (OSError, ValueError, TypeError):
            # If a distribution that cannot be read shadows a package, that is found all the same.
            continue
        name = str(metadata.get("name", "a distribution with no name"))
        if name.lower() == _DISTRIBUTION_NAME:
            continue
        label = f"{name} {metadata.get('version', '')}".strip()
        provider = Provider(label, Path(str(distribution.locate_file(""))).absolute())
        for package in packages:
            # A folder that is twice on the path gives each of its distributions twice.
            if provider not in providers[package]:
                providers[package].append(provider)
    return providers


def _top_level_names(distribution: Distribution) -> set[str]:
    """The import names that a distribution declares, or else those of the modules among its files."""
    declared = distribution.read_text("top_level.txt")
    if declared:
        return set(declared.split())
    names = set()
    for file in distribution.files or ():
        module = inspect.getmodulename(file.name)
        if module:
            names.add(file.parts[0] if len(file.parts) > 1 else module)
    return names


def _shadowing_file(package: str, install_folder: Path) -> Path | None:
    """The file that `import package` runs, or has run, unless that is Ravenwatch's own."""
    spec = find_spec(package)
    # A folder without an `__init__.py` has no origin, and never takes precedence over a package that has one.
    if spec is None or spec.origin is None:
        return None
    origin = Path(spec.origin)
    return None if _is_same_file(origin, install_folder / package / "__init__.py") else origin


def _is_same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return first == second
