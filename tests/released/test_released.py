"""What earlier releases stored and sent. The files beside this one are never written again; a new format adds its own.

`format_0004.tar.xz` has the data folders of a site, which first ran alone, and of its network's API; what each of them
held; and a message of each topic.
"""

import json
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from observatory.api.tokens import Tokens
from observatory.network.messages import Orders, Receipt, Report, Status
from observatory.store.backup import restore
from observatory.store.bookings import open_bookings
from observatory.store.database import Database
from observatory.store.frames import count_frames
from observatory.store.measurements import measurements_after
from observatory.store.objects import describe_objects
from observatory.store.tasks import tasks_in
from pipeline import measure_files
from tests.networks import MIDNIGHT_TAI_S, point_ids, run_network


@pytest.fixture
def released(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_0004.tar.xz")) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path


def cut_to(value, like):
    """Without the fields that have been added since."""
    if isinstance(like, dict):
        return {key: cut_to(value[key], own) for key, own in like.items()}
    return [cut_to(*pair) for pair in zip(value, like, strict=True)] if isinstance(like, list) else value


def contents(session):
    return {
        "tasks": [task.to_json() for task in tasks_in(session)],
        "measurements": [{"id": point.id, **point.to_json()} for _, point in measurements_after(session, 0, 999)],
        "objects": describe_objects(session),
        "events": len(session.events_after(0, 10**6)),
        "frames": count_frames(session),
    }


@pytest.mark.parametrize("name", ["home", "api"])
def test_a_data_folder_opens_whole_and_moves_whole_into_postgresql(released, name, database_url):
    folder, expected = released / name, json.loads((released / "expected.json").read_text())[name]
    if database_url:
        restore(folder, folder := released / "moved", database_url)
    with closing(Database(folder, database_url)) as database:
        assert cut_to(database.read(contents, MIDNIGHT_TAI_S), expected) == expected
        assert len(database.read(open_bookings)) == (name == "api")


def test_its_frames_and_tokens_still_serve(released):
    expected = json.loads((released / "expected.json").read_text())
    assert Tokens(released / "home").role_of(expected["token"]) == "read"
    assert len(measure_files([released / "home" / "frames"], workers=1).frames) == expected["home"]["frames"]


def test_its_network_goes_on_where_it_stopped(released):
    async def scenario(network):
        site = network.sites["home"]
        assert site.observatory.safety.stop_reason == "from the network: storm"
        await network.observatory.set_stop(None)
        await network.clock.sleep(200)
        assert [task.state for task in await network.tasks()] == ["scheduled", "done", "done"]
        assert await point_ids(network.store) == await point_ids(site.store)

    run_network(released, scenario, names=("home",), start_tai_s=MIDNIGHT_TAI_S + 3700)


@pytest.mark.parametrize("kind", [Status, Orders, Report, Receipt])
def test_version_1_messages_are_read_whole_even_with_fields_added(released, kind):
    sent = json.loads((released / "messages.json").read_text())[f"ravenwatch/v1/sites/home/{kind.__name__.lower()}"]
    read = kind.read(json.dumps({**sent, "from_a_later_release": 1}).encode())
    assert cut_to(read.model_dump(mode="json"), sent) == sent != {}
