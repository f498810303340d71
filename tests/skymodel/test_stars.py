import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time

from pipeline.solve.catalogs import default_catalogs
from skymodel import InputError, parse_utc, read_stars
from skymodel.arrays import angle_between_rad
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.sky.directions import Direction, unit_vectors
from skymodel.sky.gaia_tiles import GaiaTiles
from skymodel.sky.stars import bundled_stars

POLARIS, MIZAR = Direction(37.95456, 89.26411), Direction(200.98142, 54.92535)
NOW_TAI_S = parse_utc("2026-01-01")


def test_a_known_star_is_the_brightest_around_its_place(tycho2):
    for catalog, star in ((bundled_stars(), POLARIS), (bundled_stars(), MIZAR), (tycho2, MIZAR)):
        assert Direction.of(catalog.around(star, 1.0).vectors[0]).separation_deg(star) * 3600 < 4


@pytest.mark.parametrize("suffix", ["csv", "fits"])
def test_a_users_table_is_read_and_its_stars_move_as_astropy_moves_them(tmp_path, suffix):
    columns = {
        "RA": [269.4485],
        "DEC": [4.7394],
        "pmra": [-801.55],
        "pmdec": [10362.39],
        "ref_epoch": [2016.0],
        "phot_g_mean_mag": [8.2],
    }
    Table(columns).write(tmp_path / f"stars.{suffix}")
    catalog = read_stars(tmp_path / f"stars.{suffix}")
    rate = u.mas / u.year
    then = SkyCoord(
        269.4485 * u.deg,
        4.7394 * u.deg,
        1.8 * u.pc,
        pm_ra_cosdec=-801.55 * rate,
        pm_dec=10362.39 * rate,
        radial_velocity=0 * u.km / u.s,
        obstime=Time("J2016"),
    )
    now = then.apply_space_motion(Time("2026-01-01"))
    found = catalog.around(Direction(269.4, 4.7), 0.5, NOW_TAI_S)
    assert catalog.band == "G"
    assert angle_between_rad(found.vectors[0], unit_vectors(now.ra.deg, now.dec.deg)) * ARCSEC_PER_RAD < 0.02


def test_a_table_without_magnitudes_is_refused(tmp_path):
    (tmp_path / "stars.csv").write_text("ra,dec\n1,2\n")
    with pytest.raises(InputError, match=r"stars\.csv: .*magnitude"):
        read_stars(tmp_path / "stars.csv")


class Archive(HTTPServer):
    """A stand-in for the synchronous endpoint of a TAP service (IVOA TAP 1.1), holding a patch of Gaia."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), ArchiveHandler)
        rng = np.random.default_rng(0)
        self.ra_deg, self.dec_deg = rng.uniform(-4, 4, 20000) % 360, rng.uniform(26, 34, 20000)
        self.magnitudes, self.requests, self.fault = rng.uniform(8, 16.9, 20000), 0, None
        self.url = f"http://127.0.0.1:{self.server_port}/tap-server/tap"


class ArchiveHandler(BaseHTTPRequestHandler):
    QUERY = re.compile(
        r"SELECT TOP (\d+) ([\w, ]+) FROM gaiadr3\.gaia_source WHERE 1 = CONTAINS\(POINT\('ICRS', ra, dec\), "
        r"CIRCLE\('ICRS', ([\d.]+), ([-\d.]+), ([\d.]+)\)\) AND phot_g_mean_mag < \d+ ORDER BY phot_g_mean_mag"
    )

    def do_POST(self):
        archive = self.server
        archive.requests += 1
        form = {
            key: value[0]
            for key, value in parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode()).items()
        }
        query = self.QUERY.fullmatch(form["QUERY"])
        is_valid = (
            query
            and self.path.endswith("/tap/sync")
            and (form["REQUEST"], form["LANG"], form["FORMAT"]) == ("doQuery", "ADQL", "csv")
        )
        body = '<VOTABLE><RESOURCE type="results"><INFO name="QUERY_STATUS" value="ERROR"/></RESOURCE></VOTABLE>'
        if is_valid and archive.fault in (None, "cut short"):
            inside = unit_vectors(archive.ra_deg, archive.dec_deg) @ unit_vectors(
                float(query[3]), float(query[4])
            ) > np.cos(np.radians(float(query[5])))
            rows = zip(archive.ra_deg[inside], archive.dec_deg[inside], archive.magnitudes[inside], strict=True)
            # As in the archive, the faintest stars have no proper motion.
            body = (
                query[2].replace(" ", "")
                + "\n"
                + "".join(f"{ra},{dec},{',' if g > 16 else '0,1000'},2016.0,{g}\n" for ra, dec, g in rows)
            )
        self.send_response(503 if archive.fault == "down" else 200 if is_valid else 400)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: body.find("\n", len(body) // 2) if archive.fault == "cut short" else None].encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def archive(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Archive() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_tiles_give_each_star_once_across_ra_zero_and_then_work_offline(archive, tmp_path):
    centre = Direction(0.1, 30.0)
    inside = unit_vectors(archive.ra_deg, archive.dec_deg) @ centre.vector > np.cos(np.radians(0.8))
    fetched = GaiaTiles(tmp_path, archive.url).around(centre, 0.8)
    assert fetched.magnitudes == pytest.approx(np.sort(archive.magnitudes[inside]), abs=1e-5)
    assert archive.requests == 4
    cached = GaiaTiles(tmp_path, archive.url).around(centre, 0.8, NOW_TAI_S)
    moved_arcsec = angle_between_rad(cached.vectors, fetched.vectors) * ARCSEC_PER_RAD
    assert archive.requests == 4
    assert moved_arcsec == pytest.approx(np.where(fetched.magnitudes > 16, 0, 10), abs=0.01)


@pytest.mark.parametrize("fault", ["down", "error document", "cut short"])
def test_a_failing_archive_is_left_alone_for_a_while_and_nothing_bad_is_cached(archive, tmp_path, caplog, fault):
    tiles, centre, archive.fault = GaiaTiles(tmp_path, archive.url), Direction(0.1, 30.0), fault
    assert np.array_equal(
        tiles.around(centre, 0.8, NOW_TAI_S).magnitudes, bundled_stars().around(centre, 0.8).magnitudes
    )
    assert (archive.requests, list(tmp_path.iterdir()), "could not be fetched" in caplog.text) == (1, [], True)
    archive.fault = None
    assert len(tiles.around(centre, 0.8, NOW_TAI_S + 3600)) > 500


def test_a_fetch_that_broke_off_goes_on_and_its_tiles_then_serve_narrow_fields_offline(
    archive, tmp_path, monkeypatch, ravenwatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("RAVENWATCH_GAIA_URL", archive.url)
    archive.ra_deg, archive.dec_deg = np.arange(2000) * 0.18, np.linspace(88.1, 89.9, 2000)
    archive.magnitudes = np.full(2000, 14.0)
    command = ("stars", "fetch", "--latitude-deg", 90, "--min-elevation-deg", 89)

    def fail_next(*_):
        archive.fault = "down"

    with pytest.raises(InputError, match="1 of 3 were kept"):
        GaiaTiles().fetch_zone(89, 90, fail_next)
    archive.fault = None
    assert ["Fetched 2 tiles" in ravenwatch(*command).out, "Fetched 0" in ravenwatch(*command).out] == [True, True]
    assert 0 < ravenwatch("stars", "--json").json["gaia_tiles"]["sky_fraction"] < 0.001

    requests = archive.requests
    pole = Direction(0, 90)
    assert np.sum(next(default_catalogs(0.1, pole)).around(pole, 3).magnitudes == 14) == 2000
    assert next(default_catalogs(0.1, Direction(0, 0))) is next(default_catalogs(9, pole)) is bundled_stars()
    assert archive.requests == requests


def test_an_installed_index_is_listed_and_other_files_are_passed_over(tmp_path, tycho2_index, monkeypatch, ravenwatch):
    assert "No astrometry.net index" in ravenwatch("stars").err
    (tmp_path / "index-4107.fits").symlink_to(tycho2_index)
    (tmp_path / "index-broken.fits").write_text("half a download")
    monkeypatch.setenv("RAVENWATCH_STARS_PATH", str(tmp_path))
    assert [round(row["stars_deg2"]) for row in ravenwatch("stars", "--json").json["catalogs"]] == [12, 45]
