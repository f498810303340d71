import numpy as np
import pytest
from scipy.signal import lfilter

from estimator.curve.record import CurveRecord
from skymodel import read_measurements


def assess(tai_s, magnitudes):
    record = CurveRecord()
    record.extend(tai_s, magnitudes, np.full(len(tai_s), 0.05), np.full(len(tai_s), np.nan))
    record.review(True, None)
    return record.rotation


def tumbling(tai_s, period_s):
    """Two unequal maxima a turn: the periodogram peaks at half the period."""
    cosine = np.cos(2 * np.pi * tai_s / period_s + 1)
    return 7 - 2.5 * np.log10(0.2 + np.abs(cosine) * (1 + 0.3 * cosine))


@pytest.mark.parametrize(
    ("name", "period_s"), [("result_22076_20240730_UT212240.phV", 9.481), ("51511_20250311_UT173120_OES30.phV", 4.852)]
)
@pytest.mark.parametrize("part", [slice(None), slice(None, None, 5), slice(900, None)])
def test_real_tumblers_give_the_whole_period_and_not_half(real_data, name, period_s, part):
    points = read_measurements(real_data / "lightcurves" / name).measurements[part]
    rotation = assess(np.array([point.tai_s for point in points]), np.array([point.magnitude for point in points]))
    assert rotation.period.period_s == pytest.approx(period_s, rel=0.001)


def test_uneven_gappy_curves_with_glints_give_the_period_within_its_error():
    rng, scores = np.random.default_rng(0), []
    for period_s in rng.uniform(8, 60, 30):
        tai_s = np.sort(rng.uniform(0, 400, 200))
        magnitudes = tumbling(tai_s, period_s) + 0.003 * tai_s + rng.normal(0, 0.05, 200) - 2 * (rng.random(200) < 0.01)
        period = assess(tai_s, magnitudes).period
        scores.append((period.period_s - period_s) / period.sigma_s)
    assert np.mean(np.abs(scores) < 3) >= 0.9
    assert np.median(np.abs(scores)) > 0.25


@pytest.mark.parametrize("count", [30, 120, 600])
@pytest.mark.parametrize(
    "shape",
    [
        lambda noise: 0.05 * noise,
        lambda noise: 0.05 * lfilter([1], [1, -0.9], noise),
        lambda noise: 0.03 * noise.cumsum(),
        lambda noise: 0.03 * noise + 3 * np.maximum(np.linspace(-1, 1, len(noise)) - noise[0] / 3, 0) ** 0.5,
        lambda noise: 0.03 * noise - 3 * np.exp(-(((np.linspace(-1, 1, len(noise)) - noise[0] / 3) / 0.05) ** 2)),
    ],
    ids=["white", "red", "walk", "kink", "glint"],
)
def test_curves_that_do_not_repeat_are_never_called_rotating(shape, count):
    rng = np.random.default_rng(count)
    assert "rotating" not in {assess(3.0 * np.arange(count), shape(rng.normal(size=count))).state for _ in range(15)}


def test_steady_needs_enough_time_and_no_flicker():
    rng, tai_s = np.random.default_rng(0), np.arange(0, 200, 2.0)
    assert assess(tai_s, 7 + tai_s / 100 + rng.normal(0, 0.05, 100)).state == "steady"
    assert assess(tai_s, np.full(100, 7.0)).state == "steady"
    assert assess(tai_s / 10, np.full(100, 7.0)).state == "undetermined"
    assert assess(tai_s, rng.normal(7, 0.6, 100)).state == "undetermined"
    assert assess(tai_s, tumbling(tai_s, 180)).state == "undetermined"
    assert assess(tai_s, tumbling(tai_s, 90)).period.period_s == pytest.approx(90, rel=0.01)


def test_the_latest_arc_that_could_show_the_period_decides():
    first_s, later_s = np.arange(0, 600, 2.0), np.arange(9000, 9200, 2.0)
    tai_s, flat = np.concatenate([first_s, later_s]), np.full(100, 7.0)
    assert assess(tai_s, np.concatenate([tumbling(first_s, 25), flat])).state == "steady"
    assert assess(tai_s[:-85], np.concatenate([tumbling(first_s, 25), flat[:15]])).state == "rotating"


def test_the_half_is_ruled_out_and_an_even_cadence_leaves_its_aliases_standing():
    tai_s = np.arange(0, 600, 3.0)
    period = assess(tai_s, tumbling(tai_s, 31.7) + np.random.default_rng(0).normal(0, 0.03, 200)).period
    standing = sorted(rival.period_s for rival in period.rivals if not rival.ruled_out)
    assert standing == pytest.approx([1 / (1 / 3 + 1 / 31.7), 1 / (1 / 3 - 1 / 31.7), 63.4, 95.1], rel=2e-3)


@pytest.mark.parametrize("period_s", [3.7, 5.3, 7.3, 41.0])
def test_uneven_times_tell_a_period_shorter_than_two_frames_from_its_alias(period_s):
    rng = np.random.default_rng(0)
    tai_s = np.arange(0, 1500, 5.0) + rng.uniform(-1, 1, 300)
    period = assess(tai_s, 7 + np.sin(2 * np.pi * tai_s / period_s) + rng.normal(0, 0.05, 300)).period
    assert period.period_s == pytest.approx(period_s, rel=1e-3)
    assert all(rival.ruled_out for rival in period.rivals if rival.kind == "alias")
