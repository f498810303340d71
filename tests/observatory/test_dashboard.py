"""The dashboard in a real browser, on a real `ravenwatch serve`."""

import io
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from estimator import read_signature
from observatory.api.tokens import Tokens
from observatory.simulation.targets import switching_satellite
from skymodel import format_utc, parse_utc, read_model, view_from
from tests import constellations
from tests.browser import CHROMIUM, chromium
from tests.nights import DARK, server, write_config
from tests.orbits import FAR_SIDE_GEO, GEO, LOW, SITE, best_pass, tle_text
from tests.videos import flasher

MARKUP = "<img src=x onerror=a()>"


@pytest.fixture
def page():
    if not CHROMIUM:
        pytest.skip("needs Chromium on PATH")
    with chromium() as browser:
        page, hosts = browser.new_page(), set()
        page.complaints = []
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(error.stack))
        page.on("request", lambda request: hosts.add(request.url.removeprefix("blob:").split("/")[2].partition(":")[0]))
        yield page
        assert hosts == {"127.0.0.1"}


def upload(page, kind, text, norad_id=None):
    form = page.locator("#upload")
    form.get_by_label("What").select_option(kind)
    if norad_id:
        form.get_by_label("Object number").fill(str(norad_id))
    form.get_by_label("File").set_input_files(
        {"name": "file", "mimeType": "text/plain", "buffer": text.encode("utf-16")}
    )
    form.get_by_role("button", name="Upload").click()
    return form.locator(".outcome")


def switching_curve():
    """As two tables, from before and after a change from the model's first mode to its second."""
    model, rng, tai_s = (
        read_model("examples/box.toml"),
        np.random.default_rng(0),
        best_pass(LOW).culmination_tai_s + np.arange(-200, 200, 2.0),
    )
    truth = switching_satellite(LOW, model.model_copy(update={"modes": model.modes[:2]}), tai_s[100], rng)
    magnitudes = rng.normal(truth.magnitudes(view_from(SITE, LOW, tai_s)), 0.03)
    rows = [f"{format_utc(t)},{m:.3f},0.03\n" for t, m in zip(tai_s, magnitudes, strict=True)]
    return ["".join(["time,mag,mag_err\n", *part]) for part in (rows[:100], rows[100:])]


@pytest.mark.slow
def test_an_operator_tasks_watches_stops_and_rides_out_a_restart(tmp_path, page):
    with server(tmp_path) as (process, api):
        page.goto(str(api.base_url.join("/")))
        expect(page.locator("#schedule")).to_contain_text("No tasks yet")
        page.keyboard.press("/")
        expect(page.locator("#found")).to_contain_text("The catalogue is empty")
        expect(upload(page, "catalog", tle_text(replace(GEO, name=MARKUP), FAR_SIDE_GEO))).to_contain_text(
            "2 new element sets"
        )

        # From here to the task, by the keyboard alone.
        page.keyboard.press("/")
        page.keyboard.type("onerror")
        expect(page.locator("#found button")).to_have_text([MARKUP])
        for key in ("Tab", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#passes")).to_contain_text("°")
        page.get_by_label("Length").fill("20000")
        page.keyboard.press("Enter")
        expect(page.locator("#task-list tr.running")).to_contain_text(MARKUP)

        page.locator("#submit").get_by_label("Object number").fill(str(FAR_SIDE_GEO.norad_id))
        page.keyboard.press("Enter")
        expect(page.locator("#task-list tr.waiting")).to_contain_text("does not rise")
        page.locator("#task-list tr.waiting").get_by_role("button", name="Cancel").click()
        expect(page.locator("#task-list tr.cancelled")).to_have_count(1)

        page.get_by_role("link", name="Tonight").click()
        expect(page.locator("#safety")).to_contain_text("Safe")
        expect(page.locator("#frame circle")).to_have_count(1)
        expect(page.locator("#sky .running")).to_have_count(1)
        expect(page.locator("#now-curve .point").nth(page.locator("#now-curve .point").count() + 1)).to_be_attached()
        page.get_by_role("button", name="Stop").click()
        expect(page.locator("#activity")).to_have_text("Closed: stopped by the operator")
        assert page.complaints == []
        process.kill()
        expect(page.locator("#offline")).to_contain_text("old")
        expect(page.locator("#safety")).to_contain_text("Unknown")
    with server(tmp_path, port=api.base_url.port):
        expect(page.locator("#offline")).to_be_hidden()
        page.get_by_role("button", name="Resume").click()
        expect(page.locator("#activity")).to_contain_text(f"Observing {MARKUP}")
        expect(page.locator("#now-curve .point").nth(page.locator("#now-curve .point").count() + 1)).to_be_attached()
        # The browser itself logs each connection that fails, and no page can stop that.
        assert [text for text in page.complaints if not text.startswith("Failed to load resource: net::ERR_")] == []


@pytest.mark.slow
def test_an_analyst_signs_in_uploads_and_sees_a_change_of_mode_appear(tmp_path, page):
    write_config(
        tmp_path, {"site": asdict(SITE), "service": {"require_token": True}, "simulation": {"start": DARK, "speed": 30}}
    )
    secret, (before, after) = Tokens(tmp_path / "data").add("analyst", "operator", DARK), switching_curve()
    with server(tmp_path, headers={"Authorization": f"Bearer {secret}"}) as (_, api):
        page.goto(str(api.base_url.join("/#/tasks")))
        page.get_by_label("Token").fill(secret)
        page.keyboard.press("Enter")
        expect(upload(page, "catalog", tle_text(LOW))).to_contain_text("1 new")
        model = Path("examples/box.toml").read_text()
        expect(upload(page, "model", model, LOW.norad_id)).to_contain_text("“box”")
        expect(upload(page, "measurements", before, LOW.norad_id)).to_contain_text("Added 100")
        page.get_by_role("link", name="Objects").click()
        page.locator("#object-list").get_by_role("link", name="LOW").click()
        expect(page.locator("#verdict")).to_contain_text("“nadir”")
        expect(page.locator("#curve .point")).to_have_count(100)

        api.post("/measurements", content=after, params={"norad_id": LOW.norad_id}).raise_for_status()
        expect(page.locator("#verdict")).to_contain_text("mode “sun”")
        expect(page.locator("#curve .point")).to_have_count(200)
        expect(page.locator("#course .annotation")).to_have_text("→ sun")
        expect(page.locator("#object-alerts")).to_contain_text("changed its attitude to sun")
        turned = page.locator("#body").evaluate("canvas => canvas.toDataURL()")
        page.wait_for_function("old => document.getElementById('body').toDataURL() !== old", arg=turned)
        with page.expect_download() as download:
            page.get_by_role("button", name="AEM").click()
        assert "Pointing mode sun" in download.value.path().read_text()

        page.get_by_role("button", name="Red light").click()
        page.set_viewport_size({"width": 360, "height": 700})
        for name, mark in (
            ("objects/70001", "#course svg"),
            ("tonight", "#sky svg"),
            ("tasks", "#found a, #found button"),
            ("api", "#routes summary"),
        ):
            page.goto(str(api.base_url.join(f"/#/{name}")))
            expect(page.locator(mark).first).to_be_visible()
            pixels = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
            assert (pixels[..., 0].max(), pixels[..., 1:].max()) == (255, 0), name
            assert page.evaluate("document.documentElement.scrollWidth") <= 360, name
        assert page.complaints == []


def test_real_constellation_tracks_with_no_model_give_a_verdict_with_its_reason(tmp_path, page, cases):
    paths = constellations.track_files(cases, "iridium")
    with server(tmp_path) as (_, api):
        for path in paths:
            api.post("/catalog", content=path.with_suffix(".tle").read_bytes()).raise_for_status()
            api.post(
                "/measurements", content=path.read_bytes(), params={"site": constellations.SITE}
            ).raise_for_status()
        page.goto(str(api.base_url.join("/#/objects")))
        # Of the eight satellites, one has a single track, which is unlike the rest and leaves it undetermined.
        expect(page.locator("#object-list tr", has_text="Points at the Earth").nth(6)).to_be_visible()
        expect(
            page.locator("#object-list tr", has_text=re.compile("Points at the Sun|Holds still|Spins"))
        ).to_have_count(0)
        page.locator("#object-list").get_by_role("link", name="IRIDIUM 112").click()
        expect(page.locator("#verdict")).to_contain_text("satellites of its design is forecast from the others")
        expect(page.locator("#laws")).to_contain_text("of the family IRIDIUM")
        for plot, lines in (("forecast", 4), ("law-course", 6), ("geometries", 1)):
            expect(page.locator(f"#{plot} .scatterlayer .trace")).to_have_count(lines)
        with page.expect_download() as download:
            page.get_by_role("link", name="JSON").click()
        # It has its own passes, and as many of its family's as had been learned when it was last reviewed.
        assert len({judged.observed.norad_id for judged in read_signature(download.value.path()).passes}) >= 4
        assert page.complaints == []


@pytest.mark.slow
def test_a_video_is_asked_for_drawn_and_folded_live(tmp_path, page):
    times_tai_s = parse_utc(DARK) + np.arange(1500) / 50
    magnitudes = 12 - 2.5 * np.log10(flasher(1.37)(times_tai_s - times_tai_s[0]) / 400)
    rows = [{"time": format_utc(t, 6), "magnitude": m} for t, m in zip(times_tai_s, magnitudes.tolist(), strict=True)]
    with server(tmp_path, speed=3) as (_, api):
        api.post("/catalog", content=tle_text(GEO, LOW)).raise_for_status()
        api.post("/measurements", json=rows[:1000], params={"norad_id": FAR_SIDE_GEO.norad_id}).raise_for_status()
        page.goto(str(api.base_url.join(f"/#/objects/{FAR_SIDE_GEO.norad_id}")))
        expect(page.get_by_role("button", name="Last 12 s")).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#fold")).to_contain_text("Phase of 1.370 s")
        drawn = "document.getElementById('curve').data[0].y"
        page.wait_for_function(f"() => {drawn}.length <= 602")
        api.post("/measurements", json=rows[1000:], params={"norad_id": FAR_SIDE_GEO.norad_id}).raise_for_status()
        page.wait_for_function(f"() => {drawn}.at(-1) === {rows[-1]['magnitude']} && {drawn}.length <= 602")

        page.goto(str(api.base_url.join(f"/#/tasks/{GEO.norad_id}")))
        page.get_by_label("Video, frames a second").fill("12")
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Tonight").click()
        expect(page.locator("#frame-caption")).to_contain_text("frames at 12 a second")
        assert page.complaints == []
