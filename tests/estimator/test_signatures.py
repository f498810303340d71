"""Learned signatures, against a ray-traced spacecraft that shares no code with them."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from estimator import Assessor
from estimator.experiments.traced import six_sided_model
from estimator.signature import pruning
from estimator.signature.family import family_of
from estimator.signature.file import parse_signature, signature_document
from estimator.signature.learning import learn_signature
from skymodel import Catalog, InputError, parse_utc, read_model, view_from
from skymodel.raytracing.satellite import TrueAttitude
from skymodel.targets.generic import GENERIC_TYPES
from skymodel.targets.model import parse_model
from tests.angles import rotating_geo
from tests.orbits import GEO, LOW, SITE
from tests.traced import FIXED_QUATERNION, PARTS, curve, curves, windows

SIX_SIDED = six_sided_model(PARTS, TrueAttitude("inertial", FIXED_QUATERNION))


def assessed(points, model=None, elements=LOW, **options):
    assessor = Assessor(elements, model, **options)
    assessor.add(points)
    return assessor.assess()


@cache
def nadir_signature():
    return learn_signature(curves("nadir", range(15)), Catalog([LOW])).signature


def departing_passes(verdict):
    times_tai_s = [departure.tai_s for departure in verdict.departures if departure.kind == "signature"]
    return [number for number, window in enumerate(windows()) if any(map(window.holds, times_tai_s))]


@pytest.mark.parametrize(
    ("law", "verdict"), [("nadir", "earth"), ("yaw-steering", "earth"), ("sun", "sun"), ("inertial", "inertial")]
)
def test_the_law_is_named_from_many_passes_and_not_from_one(law, verdict):
    many, one = assessed(curves(law, range(12))), assessed(curve(law, 0))
    assert (many.attitude_law, many.mode, one.attitude_law) == (verdict, "steady", "undetermined")
    assert max(many.law_probabilities, key=many.law_probabilities.get) == law
    assert sum(one.law_probabilities.values()) == pytest.approx(1)
    assert f"each of {12 - many.signature['set_aside']} passes is forecast" in many.signature["verdict"]


def test_while_undetermined_it_says_what_is_ruled_out_and_which_pass_would_tell():
    points = curves("nadir", [0, 1])
    signature = assessed(points).signature
    assert "spinning" in signature["ruled_out"]
    assert "ruled out" in signature["verdict"]
    start_tai_s, end_tai_s = (parse_utc(signature["telling_pass"][key]) for key in ("start", "end"))
    view = view_from(SITE, LOW, (start_tai_s + end_tai_s) / 2)
    assert start_tai_s > points[-1].tai_s
    assert (view.sunlit_fraction, view.azimuth_elevation_deg[1] > 20) == (1, True)
    assert 0.01 < signature["telling_pass"]["information_nats"] < np.log(5)


def test_a_spin_is_named_from_its_period():
    verdict = assessed([point for number in (0, 1) for point in curve("spinning", number, 2.0)])
    assert (verdict.attitude_law, verdict.mode) == ("spinning", "rotating")


def test_ten_times_the_frame_rate_is_not_ten_times_as_sure():
    log_odds = []
    for cadence_s in (8.0, 0.8):
        laws = assessed([p for number in range(3) for p in curve("inertial", number, cadence_s)]).law_probabilities
        log_odds.append(np.log(laws["inertial"] / (1 - laws["inertial"])))
    assert abs(log_odds[1] - log_odds[0]) < 1.5


def test_forecasts_hold_on_new_passes_and_their_error_grows_away_from_what_was_seen():
    forecaster, scores = nadir_signature().forecaster(), []
    for number in range(15, 24):
        points = curve("nadir", number)
        forecast = forecaster.brightness(view_from(SITE, LOW, [point.tai_s for point in points]))
        scores += list(([point.magnitude for point in points] - forecast.magnitudes) / forecast.sigmas_magnitude)
    assert 0.6 < np.mean(np.abs(scores) < 1) < 0.95
    seen = view_from(SITE, LOW, [point.tai_s for point in curve("nadir", 0)])
    from_above = replace(seen, position_gcrs_km=seen.position_gcrs_km - 2 * seen.offset_gcrs_km)
    near, far = (np.median(forecaster.brightness(view).sigmas_magnitude) for view in (seen, from_above))
    assert near < min(0.25, far / 2)


def test_a_pass_in_another_attitude_departs_and_an_ordinary_one_does_not():
    odd, ordinary = (assessed(curve(law, 15), signature=nadir_signature()) for law in ("inertial", "nadir"))
    assert (departing_passes(odd), departing_passes(ordinary)) == ([15], [])
    assert (odd.attitude_law, odd.signature["passes"]) == ("earth", 16)
    assert "latest pass departs" in odd.signature["verdict"]


def test_a_first_pass_of_another_object_is_set_aside_with_hindsight():
    stranger = [replace(point, magnitude=point.magnitude - 2) for point in curve("sun", 0)]
    verdict = assessed([*stranger, *curves("nadir", range(1, 12))])
    assert (departing_passes(verdict), verdict.signature["set_aside"], verdict.attitude_law) == ([0], 1, "earth")


def test_a_lasting_change_starts_a_new_signature_and_keeps_the_old():
    assessor = Assessor(LOW, signature=nadir_signature())
    assessor.add(curves("inertial", range(15, 24)))
    verdict = assessor.assess()
    assert [own["attitude_law"] for own in verdict.signature["earlier"]] == ["earth"]
    assert verdict.law_probabilities == pytest.approx(assessed(curves("inertial", range(15, 24))).law_probabilities)
    assert {"nadir", "yaw-steering"} <= set(verdict.signature["ruled_out"])
    assert windows()[15].holds(parse_utc(verdict.signature["since"]) + 1)
    stored = parse_signature(json.dumps(signature_document(assessor.signature)), "stored")
    assert (len(stored.earlier[0].passes), len(stored.passes)) == (15, 9)


def test_a_newly_seen_satellite_starts_from_its_familys_signature():
    sister = replace(LOW, norad_id=5)
    alike, unlike = (
        assessed([replace(point, norad_id=5) for point in curve(law, 15)], None, sister, signature=nadir_signature())
        for law in ("nadir", "inertial")
    )
    assert (alike.attitude_law, alike.signature["passes"], alike.signature["family_passes"]) == ("earth", 1, 15)
    assert (unlike.attitude_law, departing_passes(unlike)) == ("undetermined", [15])


@pytest.mark.parametrize(
    ("name", "family"),
    [("IRIDIUM 106", "IRIDIUM"), ("STARLINK-1007", "STARLINK"), ("ONEWEB-0012", "ONEWEB")]
    + [(name, None) for name in ("COSMOS 2553", "IRIDIUM 33 DEB", "SL-16 R/B", "HST", None)],
)
def test_only_numbered_satellites_of_one_name_and_shell_are_a_family(name, family):
    found = family_of(replace(LOW, name=name))
    assert (found and found.split()[0]) == family
    assert found is None or found != family_of(replace(LOW, name=name, mean_motion_rev_day=15.9))


@pytest.mark.parametrize(("law", "mode"), [("sun", "sun"), ("inertial", "star")])
def test_a_six_sided_model_is_found_to_be_rough_and_still_helps(law, mode):
    verdict = assessed(curves(law, range(6)), SIX_SIDED)
    assert (verdict.mode, verdict.changes) == (mode, ())
    assert verdict.signature["model_accuracy"] < 0.1 < verdict.signature["model_error_magnitude"]
    assert verdict.attitude["clusters"][0]["weight"] < 0.5


def test_two_modes_of_one_law_that_a_rough_model_cannot_tell_apart_still_give_the_law():
    verdict = assessed(curves("nadir", range(6)), SIX_SIDED)
    assert (verdict.mode in ("nadir", "undetermined"), verdict.attitude_law, verdict.changes) == (True, "earth", ())


def test_a_model_of_quite_another_shape_does_not_mislead():
    plate = [{"normal": "+y", "area_m2": 900, "material": {"law": "lambertian", "albedo": 0.9}}]
    model = parse_model({**SIX_SIDED.to_document(), "facet": plate}, "plate")
    verdict = assessed(curves("sun", range(12)), model)
    assert (verdict.attitude_law, verdict.mode in ("sun", "undetermined")) == ("sun", True)


def test_with_a_rough_model_an_attitude_that_is_none_of_its_modes_is_unexplained():
    model = SIX_SIDED.model_copy(update={"modes": SIX_SIDED.modes[:2]})
    verdict = assessed(curves("inertial", range(12)), model)
    assert (verdict.mode, verdict.attitude_law) == ("unexplained", "inertial")


@pytest.mark.parametrize("name", GENERIC_TYPES)
def test_a_generic_type_is_a_rough_model_that_reads_back_the_same(name):
    model = read_model(name)
    assert parse_model(model.to_document(), "stored") == parse_model(f'type = "{name}"', "sent") == model
    verdict = assessed(curves("nadir", range(6)), model)
    assert verdict.signature["model_accuracy"] == 0
    assert verdict.attitude_law in ("earth", "undetermined")


def test_an_object_with_no_model_gets_the_attitude_of_its_law_within_an_honest_cloud():
    assessor = Assessor(LOW, signature=nadir_signature())
    assessor.add(curve("nadir", 15))
    attitude = assessor.assess().attitude
    view = view_from(SITE, LOW, [parse_utc(attitude["time"])])
    true_z = TrueAttitude("nadir").body_from_gcrs(view)[0, 2]
    x, y, z, w = attitude["held"]
    assert [2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)] == pytest.approx(true_z, abs=1e-3)
    assert (attitude["frame"], attitude["clusters"][0]["weight"] < 0.5) == ("nadir", True)
    assert len(assessor.attitudes()) == 16


def test_each_pass_is_placed_by_its_nearest_element_set():
    points = curves("nadir", range(8))
    later = replace(LOW, epoch_tai_s=LOW.epoch_tai_s + 400 * 86400, mean_anomaly_deg=10.0)
    alone = assessed(points)
    assert assessed(points, None, later, element_history=[LOW]).law_probabilities == alone.law_probabilities
    assert Assessor(later).assess().signature is None
    with pytest.raises(InputError, match="the elements put the object elsewhere"):
        learn_signature(curve("nadir", 0), Catalog([replace(LOW, mean_anomaly_deg=(LOW.mean_anomaly_deg + 180) % 360)]))


def test_memory_is_bounded_and_a_pass_that_was_let_go_is_not_learned_twice(monkeypatch):
    monkeypatch.setattr(pruning, "MAX_POINTS", 100)
    points = curves("nadir", range(14))
    signature = learn_signature(points, Catalog([LOW])).signature
    assert sum(map(len, signature.learned_passes)) <= 100
    assert (
        assessed(points, signature=signature).signature["passes"]
        == len(signature.passes) + signature.forgotten_count
        == 14
    )


def test_a_stored_signature_forecasts_as_the_one_in_memory_did_even_without_its_solutions():
    document, view = signature_document(nadir_signature()), view_from(SITE, LOW, np.linspace(*windows()[20], 9))
    expected = nadir_signature().brightness(view).magnitudes
    for changes in ({}, {"fit_version": -1, "from_a_later_release": 1}):
        stored = parse_signature(json.dumps(document | changes), "stored")
        assert stored.brightness(view).magnitudes == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_track_whose_angles_jump_is_another_objects_and_is_not_learned(is_streamed):
    own = [replace(point, magnitude=11.0) for point in rotating_geo(GEO.norad_id, GEO.epoch_tai_s + 8 * 3600)]
    mixed = [replace(p, dec_deg=p.dec_deg + 0.2, magnitude=8.0) if 20 <= n < 28 else p for n, p in enumerate(own)]
    assessor = Assessor(GEO)
    for part in [[point] for point in mixed] if is_streamed else [mixed]:
        assessor.add(part)
        assessor.review(thorough=False)
    verdict = assessor.assess()
    (learned,) = assessor.signature.learned_passes
    assert (verdict.signature["foreign"], learned.measurements, verdict.mode) == (8, 82, "steady")
