"""The physics and the shared records. The names in `__all__` are the supported interface."""

from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog, read_catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError, PropagationError, RavenwatchError
from skymodel.measurements.record import Measurement
from skymodel.measurements.table import read_measurements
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
    "view_from",
]
