"""Writers of files, which choose the format by the file's name."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from drivers.clock.system import SystemClock
from estimator.assess.assessor import Assessor
from estimator.orbit.products import ephemeris_of
from ravenwatch.orbits import FittedOrbit, determination_of
from skymodel import Catalog, ElementSet, InputError, Measurement
from skymodel.constants import DAY_S
from skymodel.dynamics.aem import names_of, write_aem_kvn, write_aem_xml
from skymodel.dynamics.oem import write_oem_kvn, write_oem_xml
from skymodel.elements.writing import write_omm_json, write_omm_kvn, write_omm_xml, write_tle
from skymodel.files.text import write_text
from skymodel.measurements.csv_writer import write_csv
from skymodel.measurements.iod import UNLISTED_STATION, write_iod
from skymodel.measurements.tdm import has_tracking_data, write_tdm_kvn, write_tdm_xml


def write_measurements(
    measurements: Iterable[Measurement],
    path: Path | str,
    *,
    catalog: Catalog | None = None,
    station: str = UNLISTED_STATION,
) -> None:
    """Write measurements to a file that `read_measurements` and other programs can read.

    Args:
        measurements: What to write. CSV holds every field, though the reader passes over the frame and the place in
            it. A TDM holds the angles and the magnitudes, but no upper limit; and IOD lines hold only
            the measurements that have angles.
        path: Its suffix chooses the format: `.csv`; `.tdm` or `.kvn` for a CCSDS tracking data message, or `.xml` for
            the same in XML; or `.iod`. A file that is already there is replaced.
        catalog: For IOD lines, the element sets that give the international designators.
        station: For IOD lines, the observer's code of four letters or digits.

    Raises:
        InputError: If the suffix is none of those, the format can hold none of the measurements, or the file cannot
            be written.
    """
    suffix = _suffix(path, (".csv", ".tdm", ".kvn", ".xml", ".iod"))
    points = list(measurements)
    if suffix == ".iod":
        points = [point for point in points if point.ra_deg is not None]
    elif suffix != ".csv":
        points = [point for point in points if has_tracking_data(point)]
    if not points:
        raise InputError(f"{path}: there is no measurement that this format can hold, so nothing was written")

    if suffix == ".csv":
        text = write_csv(points)
    elif suffix == ".iod":
        text = write_iod(points, catalog or Catalog(), station)
    else:
        write_tdm = write_tdm_xml if suffix == ".xml" else write_tdm_kvn
        text = write_tdm(points, SystemClock().now_tai_s())
    write_text(path, text)


def write_elements(element_sets: Iterable[ElementSet], path: Path | str) -> None:
    """Write element sets to a file that `read_catalog` and other programs can read.

    Args:
        element_sets: One or more, such as a catalogue's `element_sets` or the result of `FittedOrbit.to_elements`.
        path: Its suffix chooses the format: `.tle` or `.txt` for two-line elements with names; or a CCSDS orbit
            mean-elements message, as `.omm` or `.kvn`, `.xml` or `.json`. A file that is already there is replaced.

    Raises:
        InputError: If the suffix is none of those, there are no sets, or the file cannot be written.
    """
    suffix = _suffix(path, (".tle", ".txt", ".omm", ".kvn", ".xml", ".json"))
    sets = list(element_sets)
    if not sets:
        raise InputError(f"{path}: there are no element sets, so nothing was written")
    if suffix in (".tle", ".txt"):
        text = write_tle(sets)
    else:
        write_omm = {".xml": write_omm_xml, ".json": write_omm_json}.get(suffix, write_omm_kvn)
        text = write_omm(sets, SystemClock().now_tai_s())
    write_text(path, text)


def write_ephemeris(orbit: FittedOrbit, path: Path | str, *, ahead_s: float = DAY_S) -> None:
    """Write a fitted orbit as a CCSDS orbit ephemeris message (OEM), in which each burn starts a new segment.

    Args:
        orbit: One of the results of `fit_orbits`.
        path: Its suffix chooses the notation: `.oem` or `.kvn`, or `.xml`. A file that is already there is replaced.
        ahead_s: How long after the last angle the ephemeris ends, up to 30 days. It begins at the first angle.

    Raises:
        InputError: If the suffix is none of those, no orbit was found, or the file cannot be written.
    """
    write_oem = write_oem_xml if _suffix(path, (".oem", ".kvn", ".xml")) == ".xml" else write_oem_kvn
    segments = ephemeris_of(determination_of(orbit, ahead_s), ahead_s)
    write_text(path, write_oem(segments, SystemClock().now_tai_s()))


def write_attitudes(assessor: Assessor, elements: ElementSet, path: Path | str) -> None:
    """Write an object's attitude history as a CCSDS attitude ephemeris message (AEM).

    Args:
        assessor: It must have been given a light curve, and have been asked to `assess` it.
        elements: The object's element set, from which the message takes its name.
        path: Its suffix chooses the notation: `.aem` or `.kvn`, or `.xml`. A file that is already there is replaced.

    Raises:
        InputError: If the suffix is none of those, no attitude is known, or the file cannot be written.
    """
    write_aem = write_aem_xml if _suffix(path, (".aem", ".kvn", ".xml")) == ".xml" else write_aem_kvn
    segments = assessor.attitudes()
    if not segments:
        raise InputError(f"{path}: no attitude is known; that takes a model, or enough passes to name the attitude law")
    write_text(path, write_aem(*names_of(elements), segments, SystemClock().now_tai_s()))


def _suffix(path: Path | str, known: Sequence[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"{path}: the name must end in one of {', '.join(known)}, which chooses the format")
    return suffix
