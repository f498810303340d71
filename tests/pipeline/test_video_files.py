"""Videos as capture programs write them, and as they are damaged."""

import gzip
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from astropy.io import fits

from pipeline import Settings, VideoSettings, measure_files
from pipeline.frames.timing import Timing
from skymodel import parse_utc
from tests.videos import START, Scene, flasher, wander, write_ser

START_TAI_S = parse_utc(START.isoformat())
TIMES_S = np.arange(150) / 50
PLACE, FLUX = wander(40 + 30j, 4), flasher(0.61, peak_e=3000, floor_e=500)


@pytest.fixture(scope="module")
def frames():
    return np.array(list(Scene([(PLACE, FLUX)], width=80, height=64, bias=20, sky_e=5, read_e=1.5).frames(TIMES_S)))


@pytest.fixture(scope="module")
def reference(frames, tmp_path_factory):
    return measured(write_ser(tmp_path_factory.mktemp("video") / "clean.ser", frames, TIMES_S))[0]


def measured(path, timing=None, **options):
    result = measure_files([path], Settings(timing=timing or Timing(), video=VideoSettings(**options)))
    assert result.skipped == []
    return result.sightings, result.videos[0]


def column(sightings, name):
    return np.array([getattr(sighting, name) for sighting in sightings], float)


def assert_same_curve(sightings, reference, within_magnitude):
    assert len(sightings) == len(reference)
    differences = column(sightings, "instrumental_magnitude") - column(reference, "instrumental_magnitude")
    assert np.std(differences) < within_magnitude
    assert np.abs(column(sightings, "x") - column(reference, "x")).mean() < 0.3


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize(("bits", "factor"), [(16, 1), (12, 1), (12, 16), (16, 16)])
def test_the_byte_order_is_found_whatever_the_flag_says(frames, reference, tmp_path, order, flag, bits, factor):
    path = write_ser(tmp_path / "a.ser", frames * factor, TIMES_S, order=order, flag=flag, bits=bits)
    sightings, _ = measured(path)
    assert_same_curve(sightings, reference, 1e-3)
    assert not any("saturated" in sighting.flags for sighting in sightings)


def test_eight_bits_a_mosaic_and_three_colours_give_the_same_curve(frames, reference, tmp_path):
    assert_same_curve(measured(write_ser(tmp_path / "8.ser", frames // 2, TIMES_S, bits=8))[0], reference, 0.03)
    mosaic = (frames - 20.0) * np.tile([[0.7, 1.1], [1.1, 1.0]], (32, 40)) + np.tile([[20, 60], [60, 35]], (32, 40))
    assert_same_curve(measured(write_ser(tmp_path / "bayer.ser", mosaic, TIMES_S, colour=8))[0], reference, 0.04)
    colours = np.repeat(frames[..., None], 3, axis=-1)
    assert_same_curve(measured(write_ser(tmp_path / "rgb.bin", colours, TIMES_S, colour=100))[0], reference, 1e-3)


def test_a_trailer_in_local_time_is_brought_to_utc(frames, tmp_path):
    sightings, _ = measured(write_ser(tmp_path / "a.ser", frames, TIMES_S, zone_s=-7 * 3600))
    assert column(sightings, "tai_s") == pytest.approx(START_TAI_S + TIMES_S, abs=1e-6)


def test_the_instant_that_a_trailer_marks_is_an_error_until_it_is_given(frames, reference, tmp_path):
    assert reference[0].sigma_time_s == pytest.approx(0.01, rel=0.01)
    path = write_ser(tmp_path / "a.ser", frames, TIMES_S)
    sightings, video = measured(path, Timing("end", latency_s=-0.003, row_delay_s=1e-4), exposure_s=0.01)
    expected_s = TIMES_S - 0.005 - 0.003 + 1e-4 * PLACE(TIMES_S).imag
    assert column(sightings, "tai_s") == pytest.approx(START_TAI_S + expected_s, abs=1e-4)
    assert sightings[0].sigma_time_s == 5e-4
    assert not any("--time-mark" in note for note in video.notes)


def test_late_frames_are_not_taken_for_dropped_ones_and_their_jitter_is_the_error(frames, tmp_path):
    late_s = np.random.default_rng(0).exponential(0.002, len(TIMES_S))
    late_s[70:73] += [0.05, 0.03, 0.012]
    times_s = TIMES_S + 0.02 * (np.arange(150) >= 100) + late_s
    sightings, video = measured(write_ser(tmp_path / "a.ser", frames, times_s), Timing("start"))
    assert [gap["frame_number"] for gap in video.to_json()["gaps"]] == [100]
    assert video.dropped_frames == 1
    assert sightings[0].sigma_time_s == pytest.approx(0.002, rel=0.35)


def test_a_coarse_clock_drops_no_frames(frames, tmp_path):
    _, video = measured(write_ser(tmp_path / "a.ser", frames, np.floor(TIMES_S * 64) / 64))
    assert (video.dropped_frames, round(video.rate_hz)) == (0, 50)


def test_a_copied_frame_gives_no_point(frames, tmp_path):
    copied = frames.copy()
    copied[[36, 37, 90]] = copied[[35, 35, 89]]
    sightings, video = measured(write_ser(tmp_path / "a.ser", copied, TIMES_S))
    assert set(range(150)) - {sighting.frame_number for sighting in sightings} == {36, 37, 90}
    assert video.dropped_frames == 3


def test_with_no_trailer_the_times_come_from_options_at_a_stated_cost(frames, tmp_path):
    path = write_ser(tmp_path / "a.ser", frames, TIMES_S, trailer=False)
    sightings, video = measured(path)
    assert (len(sightings), sightings[0].tai_s) == (150, None)
    assert "give --rate" in video.notes[0]

    sightings, video = measured(path, rate_hz=50)
    assert column(sightings, "tai_s") == pytest.approx(START_TAI_S + TIMES_S + 0.01, abs=1e-6)
    assert sightings[0].sigma_time_s == 0.5
    assert any("a dropped one cannot be seen" in note for note in video.notes)
    assert measured(path, rate_hz=25, start_tai_s=START_TAI_S + 60)[0][1].tai_s == pytest.approx(START_TAI_S + 60.06)


def test_the_stamp_in_a_gps_cameras_pixels_beats_the_trailer(frames, reference, tmp_path):
    stamped = frames.copy()
    for number, frame in enumerate(stamped):
        stamp = struct.pack(">IBHH8x", number, 0, 80, 64)
        for after_s in (0.1234567, 0.1384567):
            seconds, rest = divmod(TIMES_S[number] + after_s, 1)
            flags = 0x10 if number == 9 else 0x33
            since_epoch_s = int(START.timestamp() + seconds) - 813283200  # from 1995-10-10
            stamp += struct.pack(">BI", flags, since_epoch_s) + round(rest * 1e7).to_bytes(3)
        frame[0, :22] = np.frombuffer(stamp.ljust(44, b"\xff"), "<u2")
    sightings, video = measured(write_ser(tmp_path / "a.ser", stamped, TIMES_S + 0.3), Timing(latency_s=0.2))
    assert column(sightings, "tai_s") == pytest.approx(START_TAI_S + TIMES_S + 0.1309567, abs=1e-6)
    assert sightings[8].sigma_time_s == 1e-4 < sightings[9].sigma_time_s
    assert video.notes[0] == "the camera's GPS had no time for 1 of the frames"
    assert_same_curve(sightings, reference, 1e-3)


def write_cube(path, frames, *tables, unit=fits.PrimaryHDU, **cards):
    image = unit(frames)
    image.header.update({"DATE-OBS": "2026-02-11T04:00:00.000", "EXPTIME": 0.01, **cards})
    units = [image] if unit is fits.PrimaryHDU else [fits.PrimaryHDU(), image]
    columns = [fits.BinTableHDU.from_columns([column]) for column in tables]
    fits.HDUList(units + columns).writeto(path)
    return path


@pytest.mark.parametrize("kind", ["cycle", "axis", "rate", "seconds", "mjd", "text", "tiled", "gzip", "float"])
def test_a_fits_cube_gives_the_same_curve_and_times(frames, reference, tmp_path, kind):
    texts = [f"2026-02-11T04:00:{second:09.6f}" for second in TIMES_S]
    tables = {
        "seconds": fits.Column("TIME", "D", array=TIMES_S + 40000),
        "mjd": fits.Column("MJD", "D", array=61082 + (4 * 3600 + TIMES_S) / 86400),
        "text": fits.Column("DATE-OBS", "26A", array=texts),
    }
    cards = {"axis": {"CTYPE3": "TIME", "CDELT3": 20, "CUNIT3": "ms"}, "rate": {"FPS": 50}}.get(kind, {"KCT": 0.02})
    pixels = frames
    if kind == "float":
        pixels = np.where(np.arange(80) == 3, np.nan, frames / 65535).astype(np.float32)
    unit = fits.CompImageHDU if kind == "tiled" else fits.PrimaryHDU
    path = write_cube(tmp_path / "a.fits", pixels, *([tables[kind]] if kind in tables else []), unit=unit, **cards)
    if kind == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    sightings, _ = measured(path)
    assert column(sightings, "tai_s") == pytest.approx(START_TAI_S + TIMES_S + 0.005, abs=2e-6)
    assert_same_curve(sightings, reference, 0.02)


def write_compressed(path, frames, numbers, codec, pixel_format):
    """By PyAV, which the product does not use."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(
            codec, rate=50, options={"crf": "12", "qmin": "1", "qmax": "2"} if codec != "libx264" else {"crf": "12"}
        )
        stream.width, stream.height, stream.pix_fmt = 80, 64, pixel_format
        for number in numbers:
            frame = av.VideoFrame.from_ndarray((frames[number] // 2).astype(np.uint8), format="gray")
            frame.pts, frame.time_base = int(number), Fraction(1, 50)
            container.mux(stream.encode(frame.reformat(format=pixel_format)))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format"),
    [
        ("a.mp4", "libx264", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj420p"),
        ("a.mkv", "ffv1", "gray"),
        ("a.mov", "mpeg4", "yuv420p"),
    ],
)
def test_a_compressed_video_keeps_its_curve_and_its_gap(frames, reference, tmp_path, name, codec, pixel_format):
    numbers = np.r_[:60, 70:150]
    path = write_compressed(tmp_path / name, frames, numbers, codec, pixel_format)
    sightings, video = measured(path, start_tai_s=START_TAI_S)
    assert column(sightings, "tai_s") == pytest.approx(START_TAI_S + TIMES_S[numbers] + 0.01, abs=1e-3)
    assert video.dropped_frames == 10
    assert_same_curve(sightings, [reference[number] for number in numbers], 0.15)
    assert not any("cut short" in note for note in video.notes)


def test_a_video_with_no_start_is_undated_and_stays_out_of_a_tdm(frames, tmp_path, ravenwatch):
    path = write_compressed(tmp_path / "a.mp4", frames, range(150), "libx264", "yuv420p")
    outcome = ravenwatch("measure", path, "--out", tmp_path / "a.csv", "--json")
    assert {"undated" in row["flags"] for row in outcome.json["measurements"]} == {True}
    assert "until --start is given" in outcome.err
    (found,) = ravenwatch("characterize", tmp_path / "a.csv", "--json").json["objects"]
    assert found["period_s"] == pytest.approx(0.61, rel=0.01)
    assert (
        "a TDM needs a measurement with a time and a sky position"
        in ravenwatch("measure", path, "--out", tmp_path / "a.tdm").err
    )


@pytest.mark.parametrize("kind", ["ser", "fits", "fits.gz", "avi", "mkv"])
def test_a_video_that_is_cut_short_gives_the_frames_that_it_has(frames, tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    if kind == "ser":
        write_ser(path, frames, TIMES_S)
    elif "fits" in kind:
        write_cube(path, frames, fits.Column("TIME", "D", array=TIMES_S), FPS=50)
    else:
        write_compressed(path, frames, range(150), "ffv1", "gray")
    path.write_bytes(path.read_bytes()[: int(0.61 * path.stat().st_size)])
    sightings, video = measured(path)
    assert 75 < len(sightings) == video.frames < 95
    assert any(f"holds {video.frames} of its 150 frames" in note for note in video.notes)


def test_a_recording_whose_header_was_never_finished_is_measured(frames, tmp_path):
    path = write_ser(tmp_path / "a.ser", frames, TIMES_S, trailer=False)
    path.write_bytes(path.read_bytes()[:38] + bytes(4) + path.read_bytes()[42:])
    sightings, video = measured(path)
    assert (len(sightings), "never finished" in video.notes[0]) == (150, True)


@pytest.mark.parametrize(
    ("offset", "value", "named"),
    [
        (26, 2**31 - 1, "2147483647 x 64 pixels"),
        (30, -5, "80 x -5 pixels"),
        (26, 100_000, "frames of 12,800,000 bytes"),
        (26, 96, "frames of 12,288 bytes"),
        (26, 64, "frames of 8,192 bytes"),
        (38, 2**31 - 1, "2,147,483,647 frames"),
        (38, -1, "-1 frames"),
        (34, 33, "33 bits"),
        (18, 7, "colour code"),
    ],
)
def test_a_header_that_lies_is_refused(frames, tmp_path, ravenwatch, offset, value, named):
    content = bytearray(write_ser(tmp_path / "a.ser", frames, TIMES_S).read_bytes())
    struct.pack_into("<i", content, offset, value)
    (tmp_path / "a.ser").write_bytes(content)
    outcome = ravenwatch("measure", tmp_path / "a.ser")
    assert (outcome.code, named in outcome.err, "a.ser" in outcome.err) == (2, True, True), outcome.err


def test_a_cube_that_lies_and_a_broken_mp4_are_refused(frames, tmp_path, ravenwatch):
    cube = write_cube(tmp_path / "a.fits", frames)
    cube.write_bytes(cube.read_bytes().replace(b"NAXIS3  = %20d" % 150, b"NAXIS3  = %20d" % 10**9))
    assert "claims 1,000,000,000 frames" in ravenwatch("measure", cube).err
    movie = write_compressed(tmp_path / "a.mp4", frames, range(150), "libx264", "yuv420p")
    movie.write_bytes(movie.read_bytes()[: movie.stat().st_size // 2])
    assert "has lost its index" in ravenwatch("measure", movie).err
    assert "is a video, which would be overwritten" in ravenwatch("measure", cube, "--out", movie).err
