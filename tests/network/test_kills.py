"""Three sites, two estimators and an API, as real processes, with one of each kind of part killed mid-pass."""

import json
import subprocess
from collections import Counter

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from estimator import Assessor
from observatory.processing.membership import owner_of
from observatory.store.estimates import objects_behind
from observatory.store.measurements import measurements_after
from observatory.store.reading import snapshot
from skymodel import format_utc
from tests.fleet import fleet
from tests.infrastructure import wait_for
from tests.networks import MIDNIGHT_TAI_S, OVER, PLACES
from tests.orbits import omm_fields

pytestmark = pytest.mark.network
SHARED = OVER["all"]


def stored(folder, url=None):
    with snapshot(folder / "data", 0.0, url) as session:
        return [point for _, point in measurements_after(session, 0, 10**6)]


@pytest.mark.slow
def test_nothing_is_lost_or_counted_twice_and_the_estimates_are_those_of_an_undisturbed_run(
    tmp_path, postgres, ravenwatch
):
    simulation = {"start": format_utc(MIDNIGHT_TAI_S), "speed": 12}
    with fleet(tmp_path, postgres, [*(f"site:{name}" for name in PLACES), "source:lab"], simulation=simulation) as net:
        hub, workers = (
            net.add("api", "api", planning={"follow_up_share": 0}),
            [net.add(f"worker{n}", "estimator") for n in (1, 2)],
        )
        sites = {name: net.add(name, "site", place, planning={"follow_up_share": 0}) for name, place in PLACES.items()}
        net.wait_until_up()
        wait_for(lambda: sum(site["online"] for site in hub.get("/sites")["sites"]) == 3, "all sites joined")
        membership = wait_for(
            lambda: len(names := hub.get("/status")["network"]["estimators"]) == 2 and names, "both joined"
        )

        # The network gives one task, and each site's owner sets that site on the shared object.
        long = {"duration_s": 3000, "cadence_s": 9, "exposure_s": 4}
        booked = hub.api.post("/tasks", json={"elements": omm_fields(OVER["west"]), "duration_s": 60}).json()
        wait_for(lambda: hub.get(f"/tasks/{booked['id']}")["state"] == "done", "the booked task was done")
        for site in sites.values():
            site.api.post("/tasks", json={"elements": omm_fields(SHARED), **long}).raise_for_status()

        def each_site_measures(count=2):
            before = {name: len(stored(site.folder)) for name, site in sites.items() if site.process.poll() is None}
            wait_for(
                lambda: all(len(stored(sites[name].folder)) >= n + count for name, n in before.items()),
                "they measured",
                every_s=0.3,
            )

        each_site_measures(4)
        net.broker.kill()
        each_site_measures()
        assert [member.api.get("/health").status_code for member in (hub, sites["home"])] == [503, 200]
        net.broker.start()

        owner = owner_of(SHARED.norad_id, membership)
        victim = next(own for own in workers if f"estimator-{owner}" in own.log)
        victim.kill()
        each_site_measures()

        postgres.kill()
        try:
            each_site_measures()
            assert [hub.api.get(route).status_code for route in ("/health", "/tasks", "/status")] == [503, 503, 200]
            row = {"time": format_utc(MIDNIGHT_TAI_S), "norad_id": 9, "magnitude": 8.5, "site": "1,2"}
            password = (net.broker.secrets / "lab.password").read_text().strip()
            login = [
                "-h",
                "127.0.0.1",
                "-p",
                str(net.broker.port),
                "--cafile",
                net.broker.secrets / "ca.pem",
                "-u",
                "lab",
                "-P",
                password,
            ]
            wait_for(
                lambda: "api-public): connected" in hub.log.rpartition("api-public): 127")[2], "the API listened again"
            )
            subprocess.run(
                ["mosquitto_pub", *login, "-q", "1", "-t", "ravenwatch/v1/measurements/lab", "-m", json.dumps(row)],
                check=True,
            )
        finally:
            postgres.start()

        for member in (sites["south"], hub):
            member.kill()
            member.start()
            if member is not hub:
                wait_for(lambda: hub.api.get("/objects/9").status_code == 200, "the outside measurement was stored")
        for member in (sites["south"], hub):
            wait_for(member.is_healthy, "it came back")
        each_site_measures()
        for site in sites.values():
            site.api.post("/stop").raise_for_status()

        def is_settled():
            statuses = [site.get("/status") for site in sites.values()]
            if all(
                own["network"]["caught_up"] and own["night"]["state"] == "closed" and not own["backlog"]["frames"]
                for own in statuses
            ):
                with snapshot(hub.folder / "data", 0.0, net.database_url) as session:
                    return not objects_behind(session)
            return False

        wait_for(is_settled, "all was delivered and estimated", every_s=0.5)
        wait_for(
            lambda: hub.get("/status")["network"]["estimators"] == sorted(set(membership) - {owner}),
            "it was struck off",
        )
        measured = [point for site in sites.values() for point in stored(site.folder)]
        held = [point for point in stored(hub.folder, net.database_url) if point.norad_id != 9]
        assert Counter(point.id for point in held) == Counter(point.id for point in measured)
        assert len({point.site for point in held}) == 3

        (undisturbed := Assessor(SHARED)).add(own := [point for point in measured if point.norad_id == SHARED.norad_id])
        expected, found = undisturbed.assess().to_json(), hub.get(f"/objects/{SHARED.norad_id}")
        assert (found["mode"], found["time"], found["orbit"]["used"]) == (
            expected["mode"],
            expected["time"],
            expected["orbit"]["used"],
        )
        miss_km = np.subtract(*(entry["orbit"]["position_gcrs_km"] for entry in (found, expected)))
        assert miss_km @ np.linalg.solve(np.array(expected["orbit"]["covariance_gcrs"])[:3, :3], miss_km) < 1
        assert len(own) > 30

        heard = subprocess.run(
            ["mosquitto_sub", *login, "-t", f"ravenwatch/v1/objects/{SHARED.norad_id}/estimate", "-W", "2"],
            capture_output=True,
        )
        assert json.loads(heard.stdout.splitlines()[-1])["orbit"] == found["orbit"]
        for path, methods in hub.get("/openapi.json")["paths"].items():
            route = path.removeprefix("/api/v1").format(norad_id=SHARED.norad_id, task_id=1, frame_id=1, name="")
            if "get" in methods and route != "/events":
                assert hub.api.get(route).status_code == (404 if "preview" in route else 200), route
        families = text_string_to_metric_families(hub.api.get("/metrics").text)
        metrics = {(own.name, *own.labels.values()): own.value for family in families for own in family.samples}
        assert [
            metrics[key]
            for key in (("ravenwatch_estimators",), ("ravenwatch_site_online", "south"), ("ravenwatch_tasks", "done"))
        ] == [1, 1, 1]
        exported = ravenwatch("export", "--config", hub.folder / "observatory.toml", "--object", SHARED.norad_id)
        assert len(exported.out.splitlines()) == 1 + len(own)
        for member in net.members.values():
            member.process.terminate()
        assert {name: own.process.wait(60) for name, own in net.members.items() if own is not victim} == {
            name: 0 for name, own in net.members.items() if own is not victim
        }
        assert [name for name, own in net.members.items() if "Traceback" in own.log] == []
