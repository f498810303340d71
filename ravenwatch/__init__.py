"""Ravenwatch for a notebook or a program: everything here is what the commands and the observatory themselves run.

| To | Start with |
| --- | --- |
| read files | `read_catalog`, `read_measurements`, `read_model`, `read_signature` |
| write files | `write_measurements`, `write_elements`, `write_ephemeris`, `write_attitudes`, `write_signature` |
| predict | `find_passes`, `view_from`, `model_magnitudes` |
| measure frames | `measure_files` |
| estimate | `fit_orbits`, `find_period`, `learn_signature`, or `Assessor` for all of them as data arrive |
| build an estimator | `ravenwatch.filters` |
| repeat a paper's study | `run_experiment` |
| talk to an observatory | `Client` |

An instant is `tai_s`, in TAI seconds since 1970; `parse_utc` and `format_utc` convert it. Every other name ends in its
unit. The names in `__all__` keep working from release to release.
"""

from estimator.assess.assessment import Assessment
from estimator.assess.assessor import Assessor
from estimator.experiments.monte_carlo import ScenarioResults
from estimator.experiments.outcome import Trace
from estimator.orbit.burns import Burn
from estimator.orbit.clocks import SiteClock
from estimator.orbit.tracker import OrbitEstimate
from estimator.signature.file import read_signature, write_signature
from estimator.signature.forecasting import BrightnessForecast
from estimator.signature.learning import SignatureResult, learn_signature
from estimator.signature.record import Signature
from estimator.spin.period import Period, find_period
from observatory.client.client import ApiError, Client
from observatory.client.event_stream import Event
from pipeline.measure.batch import Measured, measure_files
from pipeline.measure.sighting import Sighting
from pipeline.reduce.settings import Settings, VideoSettings
from ravenwatch import filters
from ravenwatch.brightness import model_magnitudes
from ravenwatch.experiments import run_experiment
from ravenwatch.orbits import FittedOrbit, fit_orbits
from ravenwatch.writing import write_attitudes, write_elements, write_ephemeris, write_measurements
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog, read_catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError, PropagationError, RavenwatchError
from skymodel.measurements.files import read_measurements
from skymodel.measurements.record import Measurement
from skymodel.measurements.stations import Stations, read_stations
from skymodel.measurements.table import MeasurementFile
from skymodel.sky.star_files import read_stars
from skymodel.targets.model import TargetModel, read_model
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc
from skymodel.visibility.passes import Pass, PassSearch, find_passes
from skymodel.visibility.view import View, view_from

__all__ = [
    "ApiError",
    "Assessment",
    "Assessor",
    "BrightnessForecast",
    "Burn",
    "Catalog",
    "Client",
    "ElementSet",
    "Event",
    "FittedOrbit",
    "InputError",
    "Interval",
    "Measured",
    "Measurement",
    "MeasurementFile",
    "OrbitEstimate",
    "Pass",
    "PassSearch",
    "Period",
    "PropagationError",
    "RavenwatchError",
    "ScenarioResults",
    "Settings",
    "Sighting",
    "Signature",
    "SignatureResult",
    "Site",
    "SiteClock",
    "Stations",
    "TargetModel",
    "Trace",
    "VideoSettings",
    "View",
    "filters",
    "find_passes",
    "find_period",
    "fit_orbits",
    "format_utc",
    "learn_signature",
    "measure_files",
    "model_magnitudes",
    "parse_utc",
    "read_catalog",
    "read_measurements",
    "read_model",
    "read_signature",
    "read_stars",
    "read_stations",
    "run_experiment",
    "view_from",
    "write_attitudes",
    "write_elements",
    "write_ephemeris",
    "write_measurements",
    "write_signature",
]
