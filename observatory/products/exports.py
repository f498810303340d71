"""An object's stored results in the formats that other programs read."""

import csv
import io
from collections.abc import Iterator
from itertools import chain
from typing import Literal

from estimator.assess.assessor import Assessor
from estimator.attitude.follower import Effort
from estimator.orbit.determination import determine_orbits
from estimator.orbit.products import elements_of, ephemeris_of
from estimator.signature.file import parse_signature
from observatory.store.browsing import count_within, span_of, within
from observatory.store.elements import catalog_of, model_of
from observatory.store.measurements import measurements_where
from observatory.store.session import Session
from observatory.store.signatures import signature_of
from pipeline.measure.output import spreadsheet_text
from skymodel.constants import DAY_S
from skymodel.dynamics.aem import names_of, write_aem_kvn, write_aem_xml
from skymodel.dynamics.oem import write_oem_kvn, write_oem_xml
from skymodel.elements.writing import write_omm_kvn, write_omm_xml, write_tle
from skymodel.errors import InputError
from skymodel.measurements.iod import write_iod
from skymodel.measurements.record import Measurement
from skymodel.measurements.tdm import write_tdm_kvn, write_tdm_xml

Format = Literal["csv", "tdm", "tdm-xml", "iod", "oem", "oem-xml", "omm", "omm-xml", "tle", "aem", "aem-xml"]
_MEASUREMENT_FORMATS = ("csv", "tdm", "tdm-xml", "iod")
_PAGE = 2000
_MOST_IN_A_MESSAGE = 200_000
_MOST_FITTED = 20_000
_FITTED_S = 7 * DAY_S
_CSV_COLUMNS = (*Measurement(tai_s=0).to_json(), "camera")


def export(
    session: Session, norad_id: int, form: Format, since_tai_s: float | None, until_tai_s: float | None
) -> Iterator[str]:
    """In pieces. Orbits and attitudes are worked out afresh, from the last week unless `since_tai_s` is given."""
    if (span := span_of(session, within(norad_id, since_tai_s, until_tai_s))) is None:
        raise InputError(
            f"object {norad_id} has no measurements{' in that time' if since_tai_s or until_tai_s else ''}"
        )
    if since_tai_s is None and form not in _MEASUREMENT_FORMATS:
        since_tai_s = span.end_tai_s - _FITTED_S
    condition = within(norad_id, since_tai_s, until_tai_s)
    most = _MOST_IN_A_MESSAGE if form in _MEASUREMENT_FORMATS else _MOST_FITTED
    if form != "csv" and (count := count_within(session, condition)) > most:
        raise InputError(f"that is {count:,} measurements, and {form} takes {most:,} at most; choose a shorter time")
    pages = measurements_where(session, condition, _PAGE)
    if form == "csv":
        return chain([",".join(_CSV_COLUMNS) + "\n"], map(_csv, pages))
    points = list(chain.from_iterable(pages))
    if form in _MEASUREMENT_FORMATS:
        return iter([_measurements(session, norad_id, form, points)])
    return iter([(_attitude if form.startswith("aem") else _orbit)(session, norad_id, form, points)])


def file_name(norad_id: int, form: Format) -> str:
    return f"{norad_id}.{form.replace('-', '.')}"


def _csv(points: list[Measurement]) -> str:
    text = io.StringIO()
    rows = ({**point.to_json(), "flags": " ".join(point.flags), "camera": point.camera} for point in points)
    csv.writer(text, lineterminator="\n").writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) and key != "site" else cell for key, cell in row.items()]
        for row in rows
    )
    return text.getvalue()


def _measurements(session: Session, norad_id: int, form: Format, points: list[Measurement]) -> str:
    if form != "iod":
        usable = [
            point
            for point in points
            if point.ra_deg is not None or (point.magnitude is not None and not point.is_limit)
        ]
        return (write_tdm_kvn if form == "tdm" else write_tdm_xml)(usable, session.now_tai_s)
    return write_iod(_with_angles(points), catalog_of(session, [norad_id]))


def _with_angles(points: list[Measurement]) -> list[Measurement]:
    if not (usable := [point for point in points if point.ra_deg is not None and point.site]):
        raise InputError(
            f"object {points[0].norad_id} has only magnitudes, and this format needs angles; choose csv or tdm"
        )
    return usable


def _orbit(session: Session, norad_id: int, form: Format, points: list[Measurement]) -> str:
    (found,), _ = determine_orbits(_with_angles(points), catalog_of(session, [norad_id]))
    if found.fit is None:
        raise InputError(f"object {norad_id} has no orbit: {found.note}")
    if form.startswith("oem"):
        return (write_oem_kvn if form == "oem" else write_oem_xml)(ephemeris_of(found, DAY_S), session.now_tai_s)
    elements = [elements_of(found, DAY_S, norad_id)[0]]
    return (
        write_tle(elements)
        if form == "tle"
        else (write_omm_kvn if form == "omm" else write_omm_xml)(elements, session.now_tai_s)
    )


def _attitude(session: Session, norad_id: int, form: Format, points: list[Measurement]) -> str:
    model = model_of(session, norad_id)
    stored = signature_of(session, norad_id)
    unsure = f"object {norad_id} has no model, and its attitude law is not yet sure, so it has no attitude; upload one"
    if model is None and stored is None:
        raise InputError(unsure)
    norad_ids = [norad_id, *(model.other_objects if model else ())]
    catalog = catalog_of(session, norad_ids)
    elements, *others = (catalog.nearest(own, points[-1].tai_s) for own in norad_ids)
    assessor = Assessor(
        elements,
        model,
        others,
        Effort(kept_clouds=len(points)),
        element_history=catalog.history(norad_id)[::-1],
        signature=parse_signature(stored, "the stored signature") if stored else None,
    )
    assessor.add(points)
    assessor.review(thorough=True)
    # The signature may hold passes from other times than those asked for.
    segments = [own for own in assessor.attitudes() if points[0].tai_s <= own.tai_s.mean() <= points[-1].tai_s]
    if not segments:
        raise InputError(f"object {norad_id} has no sunlit magnitudes, so it has no attitude" if model else unsure)
    return (write_aem_kvn if form == "aem" else write_aem_xml)(*names_of(elements), segments, session.now_tai_s)
