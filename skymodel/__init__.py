"""The physics and the shared records. The names in `__all__` are the supported interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from skymodel.errors import InputError, PropagationError, RavenwatchError

if TYPE_CHECKING:
    from skymodel.earth.site import Site
    from skymodel.elements.catalog import Catalog, read_catalog
    from skymodel.elements.element_set import ElementSet
    from skymodel.measurements.files import read_measurements
    from skymodel.measurements.record import Measurement
    from skymodel.sky.star_files import read_stars
    from skymodel.targets.model import read_model
    from skymodel.time.utc import format_utc, parse_utc
    from skymodel.visibility.view import View, view_from

__all__ = [
    "Catalog",
    "ElementSet",
    "InputError",
    "Measurement",
    "PropagationError",
    "RavenwatchError",
    "Site",
    "View",
    "format_utc",
    "parse_utc",
    "read_catalog",
    "read_measurements",
    "read_model",
    "read_stars",
    "view_from",
]

_MODULES = (
    "time.utc",
    "earth.site",
    "elements.catalog",
    "measurements.record",
    "measurements.files",
    "visibility.view",
    "targets.model",
    "sky.star_files",
)


def __getattr__(name: str) -> object:
    """Imported on first use, so that `ravenwatch --help` does not wait for the numerical libraries."""
    for module in _MODULES if name in __all__ else ():
        if found := getattr(import_module(f"skymodel.{module}"), name, None):
            return found
    raise AttributeError(f"module 'skymodel' has no attribute {name!r}")
