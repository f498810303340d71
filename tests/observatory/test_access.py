"""Tokens and limits, on a real `ravenwatch serve`. It listens on loopback, and is told to ask for tokens even there."""

import ssl
import subprocess
from dataclasses import asdict

import pytest

from observatory.api.server import needs_tokens
from observatory.api.tokens import Tokens
from observatory.config.file import ServiceConfig
from tests.nights import DARK, server, write_config
from tests.orbits import SITE


def configure(folder, **service):
    return write_config(folder, {"site": asdict(SITE), "service": service, "simulation": {"start": DARK}})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem"
    command = f"openssl req -x509 {key} -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    configure(folder, require_token=True, requests_per_s=10, tls_certificate="cert.pem", tls_key="key.pem")
    tokens = Tokens(folder / "data")
    headers = {role: {"Authorization": f"Bearer {tokens.add(role, role, DARK)}"} for role in ("read", "operator")}
    with server(folder, verify=ssl.create_default_context(cafile=folder / "cert.pem")) as (_, api):
        yield folder, api, headers


def test_it_will_not_start_without_a_token_where_one_is_needed(tmp_path, ravenwatch):
    hosts = ("127.0.0.1", "::1", "0.0.0.0", "::", "192.0.2.7")
    assert [needs_tokens(ServiceConfig(host=host)) for host in hosts] == [False, False, True, True, True]
    outcome = ravenwatch("serve", "--config", configure(tmp_path, require_token=True), "--port", 0)
    assert (outcome.code, "ravenwatch token add" in outcome.err) == (2, True)


def test_every_route_asks_for_a_token_and_only_an_operators_changes_anything(site):
    _, api, headers = site
    for path, methods in api.get("/openapi.json").json()["paths"].items():
        route = path.removeprefix("/api/v1").format(norad_id=1, task_id=1, frame_id=1, name="a")
        for method in methods if route not in ("/session", "/health") else ():
            given = {"Authorization": "Bearer rw_wrong"} if method == "get" else headers["read"]
            assert api.request(method, route, headers=given).status_code == (401 if method == "get" else 403), route
    assert api.post("/stop").status_code == 401
    assert [api.get(api.base_url.join(path)).status_code for path in ("/health", "/metrics")] == [200, 401]
    assert api.get("/status", headers=headers["read"]).json()["safety"]["stopped"] is False
    assert api.post("/stop", headers=headers["operator"]).json()["stopped"] is True


def test_a_cookie_serves_a_browser_but_not_another_sites_page(site):
    _, api, headers = site
    signed = api.post("/session", json={"token": headers["operator"]["Authorization"].split()[1]})
    assert {"HttpOnly", "SameSite=strict", "Secure"} <= set(signed.headers["set-cookie"].split("; "))
    assert api.post("/resume").status_code == 200
    assert [api.post("/stop", headers={"Origin": own}).status_code for own in ("https://example.org", "null")] == [
        403
    ] * 2
    api.delete("/session")
    assert api.get("/session").json() == {"role": None, "needs_token": True}


def test_a_token_is_kept_only_as_a_hash_and_its_stream_ends_when_it_is_revoked(site, ravenwatch):
    folder, api, _ = site
    config = ("--config", folder / "observatory.toml")
    secret = ravenwatch("token", "add", "guest", "--role", "read", *config).out.strip()
    assert not any(secret.encode() in path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert "guest" in ravenwatch("token", "list", *config).out
    with api.stream(
        "GET", "/events", params={"topics": "status"}, headers={"Authorization": f"Bearer {secret}"}
    ) as stream:
        lines = stream.iter_lines()
        assert "event: status" in lines
        assert ravenwatch("token", "revoke", "guest", *config).code == 0
        assert sum(1 for _ in zip(lines, range(50), strict=False)) < 50


def test_a_flood_gets_429_but_the_stop_still_gets_through(site):
    _, api, headers = site
    refused = next(answer for _ in range(2000) if (answer := api.get("/session")).status_code != 200)
    assert (refused.status_code, refused.headers["retry-after"], sorted(refused.json())) == (
        429,
        "1",
        ["detail", "field"],
    )
    assert {api.post("/stop", headers=headers["operator"]).status_code for _ in range(5)} == {200}
