import gzip
import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sgp4.api import Satrec

from skymodel import InputError, PropagationError, read_catalog
from skymodel.elements.catalog import parse_catalog
from skymodel.elements.norad_id import five_characters, parse_norad_id
from skymodel.elements.propagation import Propagator
from skymodel.time.scales import posix_from_tai, tai_from_posix
from tests.orbits import EPOCH_TAI_S, GEO, LOW, VERY_LOW, omm_fields, tle_lines, tle_text, with_checksum


def as_omm(encoding, *messages):
    if encoding == "json":
        return json.dumps(list(messages), indent=1)
    if encoding == "csv":
        return "\n".join(",".join(map(str, row)) for row in [messages[0], *(m.values() for m in messages)])
    if encoding == "kvn":
        return "".join("CCSDS_OMM_VERS = 2.0\n" + "".join(f"{k} = {v}\n" for k, v in m.items()) for m in messages)
    segments = ("".join(f"<{k}>{v}</{k}>\n" for k, v in m.items()) for m in messages)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<ndm>'
        + "".join(f"<segment>{s}</segment>" for s in segments)
        + "</ndm>"
    )


ENCODINGS = ("json", "csv", "kvn", "xml")
TEXTS = {"tle": tle_text(LOW, GEO)} | {name: as_omm(name, omm_fields(LOW), omm_fields(GEO)) for name in ENCODINGS}


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: gzip.compress(("\n\n" + text.replace("\n", "\n\n")).encode()),
    ],
)
def test_every_format_gives_the_same_elements_however_it_is_saved(tmp_path, form, save):
    path = tmp_path / "elements.dat"
    path.write_bytes(save(TEXTS[form]))
    catalog = read_catalog(path)
    assert catalog.element_sets == [LOW, GEO]
    assert not catalog.rejected


def test_a_spreadsheets_semicolons_decimal_commas_and_title_are_read():
    rows = TEXTS["csv"].replace(",", ";").replace(".", ",")
    assert parse_catalog("My satellites;;;\n;;;\n" + rows, "f").element_sets == [LOW, GEO]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_nine_digit_numbers_and_whole_second_epochs_load_and_propagate(encoding):
    fields = omm_fields(LOW) | {"NORAD_CAT_ID": 799500001, "EPOCH": "2026-02-11T00:00:00"}
    (elements,) = parse_catalog(as_omm(encoding, fields), "f").element_sets
    assert elements.norad_id == 799500001
    assert np.array_equal(Propagator(elements).state_teme(EPOCH_TAI_S), Propagator(LOW).state_teme(EPOCH_TAI_S))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("change", "reason"),
    [({"ECCENTRICITY": 1.2}, "eccentricity"), ({"BSTAR": "x"}, "BSTAR"), ({"REF_FRAME": "GCRF"}, "REF_FRAME")],
)
def test_one_bad_message_is_rejected_and_the_rest_load(encoding, change, reason):
    good = omm_fields(GEO) | {"REF_FRAME": "TEME"}
    catalog = parse_catalog(as_omm(encoding, good, omm_fields(LOW) | {"REF_FRAME": "TEME"} | change), "f")
    assert catalog.norad_ids == [GEO.norad_id]
    assert [(entry.line > 2, reason in entry.reason) for entry in catalog.rejected] == [(True, True)]


@pytest.mark.parametrize(
    ("text", "number"), [("T0000", 270000), ("A0001", 100001), ("J0000", 180000), ("Z9999", 339999), ("00005", 5)]
)
def test_alpha_5_skips_i_and_o(text, number):
    assert (parse_norad_id(text), five_characters(number)) == (number, text)
    assert parse_catalog(tle_text(replace(LOW, norad_id=number)), "f").norad_ids == [number]


def test_line_zero_names_plus_signs_and_leading_zeros_are_read():
    first, second = tle_lines(LOW)
    first, second = first[:33] + "+" + first[34:53] + "+" + first[54:], second[:8] + "0" + second[9:]
    (elements,) = parse_catalog(f"0 1KUNS-PF\n{with_checksum(first)}\n{with_checksum(second)}", "f").element_sets
    assert elements == replace(LOW, name="1KUNS-PF")


@pytest.mark.parametrize(
    ("damage", "line", "reason"),
    [
        (lambda first, second: [first, second.replace("74.0", "75.0")], 3, "checksum"),
        (lambda first, second: [first[:50], second], 2, "cut short"),
        (lambda first, second: [first], 2, "not followed"),
        (lambda first, second: [second], 2, "does not follow"),
        (lambda first, second: [first, tle_lines(GEO)[1]], 3, "is for object"),
    ],
)
def test_a_damaged_set_is_rejected_with_its_line_and_the_rest_load(damage, line, reason):
    catalog = parse_catalog("\n".join(["LOW", *damage(*tle_lines(LOW)), tle_text(GEO)]), "f")
    assert [(elements.norad_id, elements.name) for elements in catalog.element_sets] == [(GEO.norad_id, "GEO")]
    assert [(entry.line, reason in entry.reason) for entry in catalog.rejected] == [(line, True)]


def test_names_survive_stray_bytes_and_declared_encodings(tmp_path, caplog):
    path = tmp_path / "sets"
    path.write_bytes(TEXTS["xml"].replace("UTF-8", "windows-1251").replace("LOW", "Молния").encode("cp1251"))
    assert (read_catalog(path).element_sets[0].name, caplog.text) == ("Молния", "")
    path.write_bytes(TEXTS["tle"].replace("LOW", "<Zoë>").encode().replace(b"GEO", "Été".encode("cp1252")))
    assert [elements.name for elements in read_catalog(path).element_sets] == ["<Zoë>", "Été"]
    assert "Windows-1252" in caplog.text


def test_xml_entities_are_refused():
    with pytest.raises(InputError, match="entities"):
        parse_catalog('<!DOCTYPE a [<!ENTITY b "c">]><ndm>&b;</ndm>', "f")


@given(st.sampled_from(sorted(TEXTS)), st.floats(0, 1), st.integers(0, 9), st.text(max_size=4))
def test_no_damage_causes_anything_but_a_clear_refusal(form, where, removed, inserted):
    text, cut = TEXTS[form], int(where * len(TEXTS[form]))
    with suppress(InputError):
        assert len(parse_catalog(text[:cut] + inserted + text[cut + removed :], "f").element_sets) in (1, 2)


def test_the_set_nearest_in_time_is_used_and_old_ones_are_stale():
    later = replace(LOW, epoch_tai_s=EPOCH_TAI_S + 20 * 86400, name=None)
    catalog = parse_catalog(tle_text(later, LOW), "f")
    assert catalog.nearest(LOW.norad_id, EPOCH_TAI_S + 86400).epoch_tai_s == EPOCH_TAI_S
    assert catalog.nearest(LOW.norad_id, later.epoch_tai_s).name == "LOW"
    assert [LOW.is_stale(EPOCH_TAI_S + days * 86400) for days in (1, 10, -10)] == [False, True, True]


def test_a_decayed_object_is_refused_even_where_sgp4_reports_no_error():
    falling = replace(VERY_LOW, inclination_deg=74.0, eccentricity=0.0014, bstar_per_earth_radius=0.003)
    library, days = Satrec.twoline2rv(*tle_lines(falling)), np.arange(1.0, 2000.0)
    codes, _, _ = library.sgp4_array(library.jdsatepoch + days, np.zeros(len(days)))
    silent_days = days[(codes == 0) & (np.cumsum(codes) > 0)]
    assert len(silent_days) > 10
    for day in silent_days[:: len(silent_days) // 10]:
        with pytest.raises(PropagationError, match="decayed"):
            Propagator(falling).state_teme(EPOCH_TAI_S + day * 86400)


def test_sgp4_matches_vallados_verification_output(real_data):
    folder = real_data / "elements" / "vallado"
    catalog, checked = read_catalog(folder / "SGP4-VER.TLE"), 0
    # The three error cases were made by editing other sets, and kept those sets' checksums.
    assert ["checksum" in entry.reason for entry in catalog.rejected] == [True] * 3
    for line in (folder / "tcppver.out").read_text().splitlines():
        fields = line.split()
        if fields[1] == "xx":
            elements = catalog.history(int(fields[0]))[0] if int(fields[0]) in catalog else None
        elif elements and abs(float(fields[0])) < 1e6:  # beyond that, one case runs on for years past its decay
            tai_s = tai_from_posix(posix_from_tai(elements.epoch_tai_s) + 60 * float(fields[0]))
            position_km, velocity_km_s = Propagator(elements).state_teme(tai_s)
            assert position_km == pytest.approx(np.array(fields[1:4], float), abs=1e-5)
            assert velocity_km_s == pytest.approx(np.array(fields[4:7], float), abs=1e-7)
            checked += 1
    assert checked > 490


def test_the_whole_space_track_catalogue_loads_as_the_sgp4_library_reads_it(real_data):
    path = real_data / "elements" / "2025-04-15-space-track.tle"
    catalog, lines = read_catalog(path), path.read_text().splitlines()
    assert (len(catalog), catalog.rejected) == (27485, [])
    assert sum(norad_id >= 100000 for norad_id in catalog.norad_ids) == 296
    for elements, first, second in zip(catalog.element_sets, lines[::2], lines[1::2], strict=True):
        library = Satrec.twoline2rv(first, second)
        assert (elements.norad_id, elements.eccentricity) == (library.satnum, library.ecco)
        assert abs(elements.bstar_per_earth_radius - library.bstar) <= 1e-12 * abs(library.bstar)


def test_published_omm_files_load_and_agree_across_encodings(real_data):
    loaded = {path.name: read_catalog(path) for path in (real_data / "elements" / "omm").iterdir()}
    assert len(loaded["omm_combined.xml"]) == 19
    assert len({loaded[f"omm1_st.{suffix}"].element_sets[0] for suffix in ("json", "kvn", "xml")}) == 1
    assert len({loaded[f"omm_g{number}.kvn"].element_sets[0] for number in (7, 8, 9)}) == 1
    assert loaded["sample_omm.csv"].element_sets == loaded["sample_omm.xml"].element_sets
