"""An object's stored results in the formats that other programs read."""

from collections.abc import Iterator
from itertools import chain
from typing import Literal

from estimator.assess.assessor import Assessor
from estimator.attitude.follower import ParticleBudget
from estimator.orbit.determination import determine_orbits
from estimator.orbit.products import elements_of, ephemeris_of
from estimator.signature.file import parse_signature
from observatory.store.browsing import count_within, span_of, within
from observatory.store.elements import catalog_of, model_of
from observatory.store.measurements import measurements_where
from observatory.store.session import Session
from observatory.store.signatures import signature_of
from skymodel.constants import DAY_S
from skymodel.dynamics.aem import names_of, write_aem_kvn, write_aem_xml
from skymodel.dynamics.oem import write_oem_kvn, write_oem_xml
from skymodel.elements.writing import write_omm_kvn, write_omm_xml, write_tle
from skymodel.errors import InputError
from skymodel.measurements.csv_writer import csv_header, csv_rows
from skymodel.measurements.iod import write_iod
from skymodel.measurements.record import Measurement
from skymodel.measurements.tdm import has_tracking_data, write_tdm_kvn, write_tdm_xml

Format = Literal["csv", "tdm", "tdm-xml", "iod", "oem", "oem-xml", "omm", "omm-xml", "tle", "aem", "aem-xml"]
_MEASUREMENT_FORMATS = ("csv", "tdm", "tdm-xml", "iod")
_ATTITUDE_FORMATS = ("aem", "aem-xml")
# CSV is streamed a page at a time, so it has no limit. A message is built whole in memory, and a fit also takes time.
_PAGE_SIZE = 2000
_MAX_MESSAGE_MEASUREMENTS = 200_000
_MAX_FITTED_MEASUREMENTS = 20_000
_DEFAULT_FIT_SPAN_S = 7 * DAY_S  # as much as the live estimators keep


def export(
    session: Session, norad_id: int, form: Format, since_tai_s: float | None, until_tai_s: float | None
) -> Iterator[str]:
    """Export an object's measurements, or the orbit or attitude that is estimated afresh from them.

    Args:
        session: Must stay open until the result has been read, since CSV is fetched as it is needed.
        norad_id: The object's catalogue number.
        form: The format, which also says what is exported.
        since_tai_s: The earliest time to include. With None, measurements have no limit, and an orbit or an attitude
            is estimated from the last week of them.
        until_tai_s: The latest time to include, or None for no limit.

    Returns:
        The file's text, in pieces.

    Raises:
        InputError: If there are no measurements or too many, or if they do not give what the format holds.
    """
    span = span_of(session, within(norad_id, since_tai_s, until_tai_s))
    if span is None:
        when = " in that time" if since_tai_s or until_tai_s else ""
        raise InputError(f"object {norad_id} has no measurements{when}")
    is_fitted = form not in _MEASUREMENT_FORMATS
    if since_tai_s is None and is_fitted:
        since_tai_s = span.end_tai_s - _DEFAULT_FIT_SPAN_S
    condition = within(norad_id, since_tai_s, until_tai_s)

    if form == "csv":
        return chain([csv_header()], map(csv_rows, measurements_where(session, condition, _PAGE_SIZE)))

    count = count_within(session, condition)
    limit = _MAX_FITTED_MEASUREMENTS if is_fitted else _MAX_MESSAGE_MEASUREMENTS
    if count > limit:
        raise InputError(f"that is {count:,} measurements, and {form} takes {limit:,} at most; choose a shorter time")
    points = list(chain.from_iterable(measurements_where(session, condition, _PAGE_SIZE)))
    if form in _MEASUREMENT_FORMATS:
        text = _measurements_text(session, norad_id, form, points)
    elif form in _ATTITUDE_FORMATS:
        text = _attitude_text(session, norad_id, form, points)
    else:
        text = _orbit_text(session, norad_id, form, points)
    return iter([text])


def file_name(norad_id: int, form: Format) -> str:
    """Return the name for a download, such as `25544.tdm.xml`."""
    return f"{norad_id}.{form.replace('-', '.')}"


def _measurements_text(session: Session, norad_id: int, form: Format, points: list[Measurement]) -> str:
    if form == "iod":
        return write_iod(_with_angles(points), catalog_of(session, [norad_id]))
    write_tdm = write_tdm_kvn if form == "tdm" else write_tdm_xml
    return write_tdm([point for point in points if has_tracking_data(point)], session.now_tai_s)


def _with_angles(points: list[Measurement]) -> list[Measurement]:
    usable = [point for point in points if point.ra_deg is not None and point.site]
    if not usable:
        raise InputError(
            f"object {points[0].norad_id} has only magnitudes, and this format needs angles; choose csv or tdm"
        )
    return usable


def _orbit_text(session: Session, norad_id: int, form: Format, points: list[Measurement]) -> str:
    """Fit an orbit, and write it as an ephemeris or as elements that hold for a day ahead."""
    (determination,), _ = determine_orbits(_with_angles(points), catalog_of(session, [norad_id]))
    if determination.fit is None:
        raise InputError(f"object {norad_id} has no orbit: {determination.note}")
    if form.startswith("oem"):
        write_oem = write_oem_kvn if form == "oem" else write_oem_xml
        return write_oem(ephemeris_of(determination, DAY_S), session.now_tai_s)
    element_sets = [elements_of(determination, DAY_S, norad_id)[0]]
    if form == "tle":
        return write_tle(element_sets)
    write_omm = write_omm_kvn if form == "omm" else write_omm_xml
    return write_omm(element_sets, session.now_tai_s)


def _attitude_text(session: Session, norad_id: int, form: Format, points: list[Measurement]) -> str:
    """Estimate the attitude by the object's model or its signature, and write it as an attitude ephemeris."""
    model = model_of(session, norad_id)
    stored_signature = signature_of(session, norad_id)
    no_law_message = (
        f"object {norad_id} has no model, and its attitude law is not yet sure, so it has no attitude; upload one"
    )
    if model is None and stored_signature is None:
        raise InputError(no_law_message)

    first_tai_s = points[0].tai_s
    last_tai_s = points[-1].tai_s
    other_ids = list(model.other_objects) if model else []
    catalog = catalog_of(session, [norad_id, *other_ids])
    elements = catalog.nearest(norad_id, last_tai_s)
    assessor = Assessor(
        elements,
        model,
        [catalog.nearest(other_id, last_tai_s) for other_id in other_ids],
        ParticleBudget(kept_clouds=len(points)),
        element_history=catalog.history(norad_id)[::-1],
        signature=parse_signature(stored_signature, "the stored signature") if stored_signature else None,
    )
    assessor.add(points)
    assessor.review(thorough=True)

    # The signature may hold passes from other times than those asked for.
    segments = [segment for segment in assessor.attitudes() if first_tai_s <= segment.tai_s.mean() <= last_tai_s]
    if not segments:
        if model:
            raise InputError(f"object {norad_id} has no sunlit magnitudes, so it has no attitude")
        raise InputError(no_law_message)
    write_aem = write_aem_kvn if form == "aem" else write_aem_xml
    return write_aem(*names_of(elements), segments, session.now_tai_s)
