"""One suite for the broker in the process and for a real Mosquitto, over TLS and with passwords."""

import asyncio
import subprocess

import pytest

from drivers.clock.system import SystemClock
from observatory.config.network import NetworkConfig
from observatory.network.broker import Link, LinkDown
from observatory.network.memory import MemoryBroker
from observatory.network.messages import ROOT
from observatory.network.mqtt import MqttBroker
from observatory.runtime.race import race
from tests.infrastructure import Mosquitto, running
from tests.nights import write_config


@pytest.fixture(scope="module")
def mosquitto():
    with running(Mosquitto, "site:north", "site:south", "reader:wall") as server:
        yield server


def broker_of(server, role="api", user=None, **changes):
    return MqttBroker(NetworkConfig(**server.table(role, user) | changes))


@pytest.fixture(params=["memory", pytest.param("mosquitto", marks=pytest.mark.network)])
def broker(request):
    if request.param == "memory":
        return MemoryBroker(SystemClock())
    server = request.getfixturevalue("mosquitto")
    broker = broker_of(server)
    broker.restart = lambda: (server.kill(), server.start())
    return broker


def run(scenario):
    return asyncio.run(asyncio.wait_for(scenario(), 60))


def test_messages_come_whole_and_in_order_to_the_filters_that_match(broker):
    payloads = [b"", *(str(number).encode() for number in range(100)), bytes(range(256)) * 8000]

    async def scenario():
        async with broker.connect("one") as reader, broker.connect("two") as writer:
            await reader.subscribe([f"{ROOT}/a/+/x", f"{ROOT}/gone"])
            await reader.unsubscribe([f"{ROOT}/gone"])
            for topic in ("gone", "a/1/y", "a/1/x/deeper"):
                await writer.publish(f"{ROOT}/{topic}", b"not for it")
            for payload in payloads:
                await writer.publish(f"{ROOT}/a/1/x", payload)
            return [await reader.receive() for _ in payloads]

    assert run(scenario) == [(f"{ROOT}/a/1/x", payload) for payload in payloads]


def test_a_newcomer_gets_the_last_retained_message(broker):
    async def scenario():
        async with broker.connect("one") as connection:
            for payload in (b"old", b"new"):
                await connection.publish(f"{ROOT}/kept", payload, retain=True)
            await connection.subscribe([f"{ROOT}/kept"])
            return await connection.receive()

    assert run(scenario).payload == b"new"


@pytest.mark.parametrize(("is_durable", "first"), [(True, b"while away"), (False, b"after")])
def test_only_a_durable_client_gets_what_came_while_it_was_away(broker, is_durable, first):
    async def scenario():
        async with broker.connect(f"away-{is_durable}", is_durable) as reader:
            await reader.subscribe([f"{ROOT}/b"])
        async with broker.connect("two") as writer:
            await writer.publish(f"{ROOT}/b", b"while away")
            async with broker.connect(f"away-{is_durable}", is_durable) as reader:
                await reader.subscribe([f"{ROOT}/b"])
                await writer.publish(f"{ROOT}/b", b"after")
                return await reader.receive()

    assert run(scenario).payload == first


def test_a_link_subscribes_again_after_the_broker_restarts(broker):
    link, heard, faults = Link(broker, "one"), [], set()

    async def converse(connection):
        await connection.subscribe([f"{ROOT}/c"])
        await connection.publish(f"{ROOT}/c", str(len(heard)).encode())
        while True:
            heard.append((await connection.receive()).payload)

    async def disturb():
        for count in (1, 2):
            while len(heard) < count:
                faults.add(link.fault)
                await asyncio.sleep(0.01)
            if count == 1:
                broker.restart()

    run(lambda: race(link.run(converse), disturb()))
    assert (heard, any("connection was lost" in str(fault) for fault in faults)) == ([b"0", b"1"], True)


def test_a_busy_link_ends_when_it_is_cancelled(broker):
    async def converse(connection):
        while True:
            await connection.publish(f"{ROOT}/d", b"x")
            await asyncio.sleep(0)

    async def scenario():
        return [await race(Link(broker, "one").run(converse), asyncio.sleep(0.05 + n / 1000)) for n in range(10)]

    assert run(scenario) == [1] * 10


@pytest.mark.network
@pytest.mark.parametrize(
    ("change", "cause"), [({"username": "north"}, "refuses the user name"), ({"ca_file": None}, "is not trusted")]
)
def test_a_wrong_password_or_an_unknown_authority_is_named(mosquitto, change, cause):
    async def scenario():
        async with broker_of(mosquitto, **change).connect("one"):
            pass

    with pytest.raises(LinkDown, match=cause):
        run(scenario)


@pytest.mark.network
def test_the_deployed_rules_let_nobody_but_the_api_give_orders(mosquitto):
    async def scenario():
        async with broker_of(mosquitto, "site", "north").connect("north") as north:
            await north.subscribe([f"{ROOT}/sites/north/orders"])
            for role, user in (("site", "south"), ("api", "wall"), ("estimator", None), ("api", None)):
                async with broker_of(mosquitto, role, user).connect("other") as other:
                    await other.publish(f"{ROOT}/sites/north/orders", (user or role).encode())
            return await north.receive()

    assert run(scenario).payload == b"api"


@pytest.mark.network
def test_doctor_says_what_is_wrong_with_a_link(mosquitto, tmp_path, ravenwatch):
    def examine(**changes):
        tables = {"site": {"latitude_deg": 0, "longitude_deg": 0}, "network": mosquitto.table("api") | changes}
        outcome = ravenwatch("doctor", "--config", write_config(tmp_path, tables))
        return outcome.code, " ".join(outcome.out.split())

    assert examine()[0] == 0
    code, text = examine(username="wall")
    assert (code, "refuses the user name" in text) == (1, True)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"role": "site", "name": "a"}, "needs a broker"),
        ({"broker": "mqtts://hub"}, "say what this process is"),
        ({"role": "site", "broker": "mqtts://hub"}, "needs a name"),
        ({"role": "site", "name": "a/#", "broker": "mqtts://hub"}, "network.name"),
        ({"role": "api", "broker": "mqtt://hub"}, "in the clear"),
        ({"role": "api", "broker": "mqtts://me:hunter2@hub"}, "password_file"),
        ({"role": "estimator", "broker": "mqtts://hub"}, "database_url"),
    ],
)
def test_an_incomplete_or_unsafe_network_table_is_refused(tmp_path, ravenwatch, table, cause):
    config = write_config(tmp_path, {"site": {"latitude_deg": 0, "longitude_deg": 0}, "network": table})
    outcome = ravenwatch("serve", "--config", config)
    assert (outcome.code, cause in outcome.err, "hunter2" in outcome.err) == (2, True, False), outcome.err


@pytest.mark.network
def test_making_secrets_again_adds_users_and_changes_no_password(mosquitto, tmp_path):
    script = [mosquitto.folder / "make-secrets", "127.0.0.1"]
    before = [(mosquitto.secrets / name).read_text() for name in ("north.password", "ca.pem")]
    subprocess.run([*script, "site:north", "source:lab"], check=True, capture_output=True)
    assert [(mosquitto.secrets / name).read_text() for name in ("north.password", "ca.pem")] == before
    assert (mosquitto.secrets / "acl").read_text().count("user north") == 1
    assert "user lab\n" in (mosquitto.secrets / "acl").read_text()
    assert subprocess.run([*script, "site:a/#"], capture_output=True).returncode == 2
