"""What is past a limit is refused before memory is spent on it."""

import gzip
import io
import tracemalloc
import zlib
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.errors import DeviceError
from drivers.indi.camera import decode_blob
from pipeline.frames.read import is_complete, read_frame, read_info
from pipeline.frames.timing import Timing
from skymodel import InputError, read_stars
from skymodel.elements.catalog import parse_catalog
from skymodel.files.document import parse_document
from skymodel.files.text import MAX_LINES, MAX_TEXT_BYTES, decode_text, read_secret, read_text
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.telemetry import parse_telemetry
from skymodel.sky.directions import Direction
from skymodel.targets.wavefront import MAX_VERTICES, read_convex_vertices
from tests.saving import damaged

PIXELS = (np.arange(40 * 50).reshape(40, 50) * 31).astype(np.uint16)
ZEROS = gzip.compress(bytes(2**20))


@contextmanager
def refused(message, error=InputError):
    tracemalloc.start()
    try:
        with pytest.raises(error, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()


def written(*units):
    buffer = io.BytesIO()
    fits.HDUList(list(units)).writeto(buffer)
    return buffer.getvalue()


def claiming(content, **cards):
    for keyword, value in cards.items():
        place = content.rindex(f"{keyword:8}=".encode())
        content = content[:place] + f"{keyword:8}= {value:20}".ljust(80).encode() + content[place + 80 :]
    return content


PLAIN = written(fits.PrimaryHDU(PIXELS))
TILED = written(fits.PrimaryHDU(), fits.CompImageHDU(PIXELS))
GZIP_TILED = written(fits.PrimaryHDU(), fits.CompImageHDU(PIXELS, compression_type="GZIP_2"))
STARS = written(fits.PrimaryHDU(), fits.BinTableHDU(Table({"ra": [100.0], "dec": [1.0], "mag": [8.0]})))
ONE_HUGE_TILE = written(
    fits.PrimaryHDU(),
    fits.CompImageHDU(np.zeros((999, 999), np.int16), compression_type="GZIP_1", tile_shape=(999, 999)),
)
FRAMES = {
    "plain": PLAIN,
    "no padding": PLAIN[: 2880 + PIXELS.nbytes],
    "a code page in a card": PLAIN.replace(b"conforms to", "Zoë's 5° ok".encode("cp1252")),
    "a tail": PLAIN + b"thumbnail" * 999,
    "extension": written(fits.PrimaryHDU(), fits.BinTableHDU(Table({"a": [1]})), fits.ImageHDU(PIXELS)),
    "gzip": gzip.compress(PLAIN),
    "gzip in parts": gzip.compress(PLAIN[:3000]) + gzip.compress(PLAIN[3000:]),
    "gzip with a bomb behind": gzip.compress(PLAIN) + ZEROS * 8192,
    "zlib": zlib.compress(PLAIN),
    "rice": TILED,
    "gzip tiles": GZIP_TILED,
    "rice in gzip": gzip.compress(TILED),
}
CLAIMS = {
    "terabyte": (claiming(PLAIN, NAXIS1=10**6, NAXIS2=10**6), "500 megapixels"),
    "gigabyte": (claiming(PLAIN, NAXIS1=20000, NAXIS2=20000), "more than the file can hold"),
    "gzipped gigabyte": (gzip.compress(claiming(PLAIN, NAXIS1=20000, NAXIS2=20000)), "more than the file can hold"),
    "axes": (claiming(PLAIN, NAXIS=10**9), "NAXIS is 1000000000"),
    "negative": (claiming(PLAIN, NAXIS1=-50), "NAXIS1 is -50"),
    "tiled terabyte": (claiming(TILED, ZNAXIS1=10**6, ZNAXIS2=10**6), "500 megapixels"),
    "tiled gigabyte": (claiming(TILED, ZNAXIS1=20000, ZNAXIS2=20000), "8,000,000 tiles, and there are 40"),
    "heap": (claiming(TILED, PCOUNT=10**12), "4 GiB"),
    "tile bomb": (claiming(ONE_HUGE_TILE, ZNAXIS1=40, ZNAXIS2=40), "a tile unpacks to more"),
    "endless header": (gzip.compress(PLAIN[:400]) + ZEROS * 8192, "no END within the limit"),
    "endless units": (written(fits.PrimaryHDU()) + written(fits.PrimaryHDU(), fits.ImageHDU())[2880:] * 1001, "1,000"),
    "wrong checksum": (gzip.compress(PLAIN)[:-8] + bytes(8), "compressed data is damaged"),
}


@pytest.fixture(scope="module")
def on_disk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")

    def write(content):
        (folder / "file").unlink(missing_ok=True)
        (folder / "file").write_bytes(content)
        return folder / "file"

    return write


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_is_the_same_however_it_is_packed(on_disk, form):
    path = on_disk(FRAMES[form])
    assert (is_complete(path), read_info(path, Timing()).width_px) == (True, 50)
    assert np.array_equal(read_frame(path, Timing()).pixels, PIXELS)
    assert np.array_equal(decode_blob(FRAMES[form], ".fits")[0], PIXELS)
    assert not is_complete(on_disk(FRAMES[form][:40]))


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_header_is_not_believed_from_a_file_or_from_a_camera(on_disk, claim):
    content, message = CLAIMS[claim]
    path = on_disk(content)
    with refused(message):
        read_frame(path, Timing())
    with pytest.raises(DeviceError, match=message):
        decode_blob(content, ".fits")


@pytest.mark.parametrize(
    ("cards", "message"),
    [({"NAXIS2": 10**11}, "4 GiB"), ({"NAXIS2": 10**7}, "file can hold"), ({"TFIELDS": 10**9}, "TFIELDS")],
)
def test_nor_is_that_of_a_star_table(on_disk, cards, message):
    with refused(f"file: .*{message}"):
        read_stars(on_disk(claiming(STARS, **cards)))


@settings(max_examples=80)
@given(st.data())
def test_damaged_fits_gives_a_result_or_a_refusal(on_disk, data):
    content = data.draw(st.sampled_from([PLAIN, TILED, GZIP_TILED, FRAMES["gzip"], STARS]))
    path = on_disk(data.draw(damaged(content)))
    try:
        if content is STARS:
            assert len(read_stars(path).around(Direction(0, 0), 180)) == 1
        else:
            assert read_frame(path, Timing()).pixels.ndim == 2
    except InputError as error:
        assert "; " in str(error) or "FITS" in str(error) or content is STARS  # noqa: PT017


def test_a_large_file_and_a_compression_bomb(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with refused("large: .*256 MiB"):
        read_text(tmp_path / "large")
    with refused("large: .*4,096 bytes"):
        read_secret(tmp_path / "large")
    with refused("f: .*256 MiB"):
        decode_text(ZEROS * 8192, "f")


def test_too_many_lines():
    with pytest.raises(InputError, match="10,000,000 lines"):
        decode_text(b"\n" * (MAX_LINES + 1), "f")


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_catalog, '<!DOCTYPE a [<!ENTITY b "cc"><!ENTITY d "&b;&b;">]><ndm>&d;</ndm>', "entities"),
        (parse_catalog, '<!DOCTYPE a [<!ATTLIST a b CDATA "c">]><a/>', "DOCTYPE"),
        (parse_catalog, '<!DOCTYPE a SYSTEM "a.dtd"><a>&b;</a>', "entities"),
        (parse_catalog, "<a>" * 10**5, "32 levels"),
        (parse_catalog, '{"a":' * 10**5, "32 levels"),
        (parse_document, '{"a":' * 33 + "1" + "}" * 33, "32 levels"),
        (parse_document, "a = " + "[" * 10**5, "32 levels"),
        (parse_document, "a." * 10**5 + "a = 1", "32 levels"),
        (parse_document, "#" * (2**24 + 1), "16 MiB"),
        (parse_measurements, "time,mag\n1,2" + "," * 10**6, "line 2: .*100,000 characters"),
        (parse_measurements, "# a" + " " * 90_000 + "b\ntime,mag\n", "no measurements"),
        (parse_catalog, "MEAN_MOTION = 1" + " " * 10**6 + "2", "NORAD_CAT_ID is missing"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_documents_past_a_limit(parse, text, message):
    with refused(f"^f: .*{message}"):
        parse(text, "f")


@pytest.mark.parametrize(
    ("limit", "parse", "text"),
    [
        ("skymodel.elements.omm.MAX_REJECTIONS", parse_catalog, "{}" * 11),
        ("skymodel.files.json.MAX_JSON_CHARACTERS", parse_document, '{"name": "box"}'),
        (
            "skymodel.measurements.telemetry.MAX_ROWS",
            parse_telemetry,
            "ts,wx_dps,wy_dps,wz_dps\n" + "".join(f"{n},1,2,3\n" for n in range(11)),
        ),
    ],
    ids=["rejections", "json", "telemetry"],
)
def test_limits_that_would_take_long_to_reach(monkeypatch, limit, parse, text):
    monkeypatch.setattr(limit, 10)
    with pytest.raises(InputError, match=r"^f: .*more than the limit"):
        parse(text, "f")


def test_a_mesh_with_too_many_vertices_or_corners(on_disk):
    with pytest.raises(InputError, match="1,000,000 vertices"):
        read_convex_vertices(on_disk(b"v 0 0 0\n" * (MAX_VERTICES + 1)))
    ball = np.random.default_rng(0).normal(size=(1001, 3))
    lines = (f"v {x} {y} {z}\n" for x, y, z in ball / np.linalg.norm(ball, axis=1)[:, None])
    with pytest.raises(InputError, match="1,001 corners"):
        read_convex_vertices(on_disk("".join(lines).encode()))
