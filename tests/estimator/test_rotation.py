import numpy as np
import pytest
from scipy.signal import lfilter

from estimator.curve.record import CurveRecord
from estimator.spin.period import find_period
from estimator.spin.rotation import judge_arc
from skymodel import read_measurements
from tests.videos import flasher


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


@pytest.mark.parametrize("width", [0.002, 0.01, 0.03])
@pytest.mark.parametrize("period_s", [0.53, 3.7, 11.0])
def test_brief_flashes_give_their_period_and_not_a_harmonic(period_s, width):
    times_s = np.r_[:1500, 1700:3000] / 50
    within_frame_s = times_s[:, None] + np.arange(40) / 2000
    fluxes = flasher(period_s, 5e4, 0, width)(within_frame_s).mean(axis=1) + np.random.default_rng(0).normal(
        0, 30, len(times_s)
    )
    assert find_period(times_s, -2.5 * np.log10(np.maximum(fluxes, 90))).period_s == pytest.approx(period_s, rel=0.002)


def test_glints_at_random_times_give_no_period():
    times_s = np.arange(2000) / 50
    for seed in range(30):
        rng = np.random.default_rng(seed)
        magnitudes = rng.normal(10, 0.05, len(times_s))
        for start in rng.integers(1995, size=rng.integers(3, 20)):
            magnitudes[start : start + 3] -= 3
        assert find_period(times_s, magnitudes) is None, seed


def test_a_slow_spin_is_found_in_a_long_video_and_a_steady_one_is_steady():
    times_s = np.arange(30000) / 100
    noise = np.random.default_rng(0).normal(0, 0.1, len(times_s))
    sigmas = np.full(len(times_s), 0.1)
    slow = judge_arc(times_s, noise + np.sin(2 * np.pi * times_s / 47), sigmas)
    assert (slow.period.period_s, judge_arc(times_s, noise, sigmas).state) == (pytest.approx(47, rel=0.002), "steady")


def test_flicker_is_unresolved_only_if_it_is_faster_than_the_sampling():
    rng = np.random.default_rng(0)
    times_s = np.cumsum(rng.uniform(1.4, 1.8, 100))
    sigmas = np.full(100, 0.05)
    fast = judge_arc(times_s, np.sin(2 * np.pi * times_s / 0.1234), sigmas)
    assert fast.unresolved_magnitude == pytest.approx(0.7, rel=0.2)
    assert judge_arc(times_s, np.cumsum(rng.normal(0, 0.4, 100)), sigmas).unresolved_magnitude is None
    assert judge_arc(times_s, rng.normal(0, 0.4, 100), 8 * sigmas).unresolved_magnitude is None


@pytest.mark.parametrize("heights", [(1, 1), (1, 0.7), (1, 0.1), (1, 0.5, 0.7), (1, 0.6, 0.9, 0.4)])
def test_evenly_spaced_flashes_repeat_when_their_heights_do(heights):
    times_s = np.arange(3000) / 50
    within_frame = (times_s[:, None] + np.arange(40) / 2000) / 1.237
    peaks = np.array(heights)[within_frame.astype(int) % len(heights)]
    fluxes = (400 + 3e4 * peaks * np.exp(-0.5 * ((within_frame % 1 - 0.5) / 0.01) ** 2)).mean(axis=1)
    magnitudes = -2.5 * np.log10(fluxes + np.random.default_rng(0).normal(0, 30, len(times_s)))
    assert find_period(times_s, magnitudes).period_s == pytest.approx(1.237 * len(set(heights)), rel=0.002)


@pytest.mark.parametrize("period_s", [0.4266, 0.5301, 0.625])
def test_saturated_flashes_that_beat_with_the_frames_do_not_lengthen_the_period(period_s):
    times_s = np.arange(1300) / 50
    fluxes = flasher(period_s, 1e5, 400, 0.012)(times_s[:, None] + np.arange(40) / 2000).mean(axis=1)
    magnitudes = -2.5 * np.log10(np.minimum(fluxes, 3e4) + np.random.default_rng(0).normal(0, 30, len(times_s)))
    assert find_period(times_s, magnitudes).period_s == pytest.approx(period_s, rel=0.002)


@pytest.mark.parametrize(("period_s", "width"), [(0.49, 0.03), (0.4528, 0.011), (0.5918, 0.016), (0.3066, 0.04)])
def test_cycles_that_fill_whole_frames_only_together_are_still_told_apart(period_s, width):
    times_s = np.r_[:600, 700:1300] / 50
    fluxes = flasher(period_s, 4e4, 500, width)(times_s[:, None] + np.arange(40) / 2000).mean(axis=1)
    magnitudes = -2.5 * np.log10(np.random.default_rng(0).normal(fluxes, np.sqrt(900 + fluxes)))
    assert find_period(times_s, magnitudes).period_s == pytest.approx(period_s, rel=0.002)
