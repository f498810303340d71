"""Backups, restores and retention."""

from contextlib import closing
from dataclasses import asdict
from functools import partial

import pytest
from sqlalchemy import select

from observatory.api.tokens import Tokens
from observatory.config.storage import RetentionConfig
from observatory.records.task import Request
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.frames import add_frames, finish_frame, next_pending
from observatory.store.measurements import add_measurements, last_sequence
from observatory.store.reading import snapshot
from observatory.store.retention import prune_events, prune_frames
from observatory.store.schema import metadata
from observatory.store.session import Session
from observatory.store.state import put_state
from observatory.store.tasks import add_task
from skymodel import Measurement, format_utc
from skymodel.time.interval import Interval
from tests.nights import DARK, run_night, write_config
from tests.orbits import EPOCH_TAI_S, GEO, SITE

DAY_S = 86400


def configure(folder, url):
    folder.mkdir()
    return write_config(folder, {"site": asdict(SITE), "service": {"database_url": url} if url else {}})


def points(first, last):
    return [Measurement(tai_s=EPOCH_TAI_S + n / 3, norad_id=5, magnitude=n / 7, site=SITE) for n in range(first, last)]


def every_row(folder, url):
    with snapshot(folder / "data", 0.0, url) as session:
        return {
            name: session.connection.execute(select(table).order_by(*table.primary_key)).all()
            for name, table in metadata.tables.items()
        }


def take_frame(session, folder, tai_s, task_id=1, state="reduced"):
    name = f"frames/{format_utc(tai_s)[:10]}/{tai_s:.0f}.fits"
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(bytes(1000))
    add_frames(session, [name], task_id)
    if state != "pending":
        finish_frame(session, next_pending(session), state, {"time": format_utc(tai_s)} if state == "reduced" else {})
    return folder / name


@pytest.mark.parametrize("new_kind", ["sqlite", pytest.param("postgresql", marks=pytest.mark.network)])
def test_a_backup_of_a_running_store_comes_back_whole_in_either_database(
    tmp_path, database_url, new_kind, ravenwatch, request
):
    old, new, saved = tmp_path / "old", tmp_path / "new", tmp_path / "saved"
    new_url = request.getfixturevalue("postgres").new_url() if new_kind == "postgresql" else None
    old_config, new_config = configure(old, database_url), configure(new, new_url)

    def fill(session):
        add_element_sets(session, [GEO])
        add_task(session, Request(5))
        add_measurements(session, points(0, 50))
        put_state(session, "pointing", {"terms": [1.5]})
        take_frame(session, old / "data", EPOCH_TAI_S)

    with closing(Database(old / "data", database_url)) as database:
        database.write(fill, EPOCH_TAI_S)
        secret = Tokens(old / "data").add("me", "read", DARK)
        assert ravenwatch("backup", saved, "--config", old_config, "--json").json["files"] == 1
        database.write(partial(add_measurements, new=points(50, 60)), EPOCH_TAI_S)
        again = ravenwatch("backup", saved, "--frames", "--config", old_config, "--json").json
    assert (again["measurements"], again["files"]) == (60, 1)
    assert "60 measurements" in ravenwatch("restore", saved, "--config", new_config).out
    assert every_row(new, new_url) == every_row(old, database_url)
    assert (Tokens(new / "data").role_of(secret), len(list(new.rglob("*.fits")))) == ("read", 1)
    with closing(Database(new / "data", new_url)) as database:
        task, events = database.write(
            lambda session: (add_measurements(session, points(0, 61)), add_task(session, Request(6)))[1], EPOCH_TAI_S
        )
        assert (task.id, database.read(last_sequence), len(events)) == (2, 61, 2)
    refused = ravenwatch("restore", saved, "--config", new_config)
    assert (refused.code, "is not empty" in refused.err, len(every_row(new, new_url)["measurements"])) == (2, True, 61)


def test_a_backup_overwrites_neither_other_things_nor_a_fuller_backup(tmp_path, ravenwatch):
    for name, count in (("full", 5), ("afresh", 2)):
        with closing(Database(tmp_path / name)) as database:
            database.write(partial(add_measurements, new=points(0, count)), EPOCH_TAI_S)
    assert ravenwatch("backup", tmp_path / "saved", "--data", tmp_path / "full").code == 0
    for target, cause in (("saved", "that this store lacks"), ("full", "holds other things"), ("afresh/in", "inside")):
        outcome = ravenwatch("backup", tmp_path / target, "--data", tmp_path / "afresh")
        assert (outcome.code, cause in outcome.err) == (2, True), outcome.err
    assert len(ravenwatch("export", "--object", 5, "--data", tmp_path / "saved").out.splitlines()) == 1 + 5


@pytest.mark.parametrize(
    ("config", "kept"),
    [
        ({"frames_days": 5}, "-y-yyy"),
        ({"frames_gb": 3.5e-6}, "-y--yy"),
        ({"frames_days": 99, "frames_gb": 1}, "yyyyyy"),
    ],
)
def test_only_the_observatorys_own_old_measured_frames_are_deleted(tmp_path, database_url, config, kept):
    frames = [
        (30, 1, "skipped"),
        (20, None, "reduced"),
        (10, 1, "reduced"),
        (2, 1, "reduced"),
        (1, 1, "reduced"),
        (40, 1, "pending"),
    ]
    with closing(Database(tmp_path, database_url)) as database:
        paths = database.write(
            lambda s: [take_frame(s, tmp_path, EPOCH_TAI_S - age * DAY_S, *rest) for age, *rest in frames], 0.0
        )[0]
        database.read(partial(prune_frames, data_dir=tmp_path, config=RetentionConfig(**config)), EPOCH_TAI_S)
    assert "".join("y" if path.exists() else "-" for path in paths) == kept


def test_old_bulky_events_go_while_the_measurements_and_the_nights_log_stay(tmp_path, database_url):
    with closing(Database(tmp_path, database_url)) as database:
        for day in range(3):
            database.write(lambda session: session.announce("safety", {}), EPOCH_TAI_S + day * DAY_S)
            database.write(partial(add_measurements, new=points(3 * day, 3 * day + 3)), EPOCH_TAI_S + day * DAY_S)
        assert database.write(partial(prune_events, days=1.5), EPOCH_TAI_S + 2 * DAY_S)[0] == 3
        assert database.write(partial(prune_events, days=1), EPOCH_TAI_S + 9 * DAY_S)[0] == 5
        second_day = Interval(EPOCH_TAI_S + 9, EPOCH_TAI_S + DAY_S + 9)
        assert len(database.read(lambda session: session.events_between(second_day, ["safety"]))) == 1
        assert (database.read(last_sequence), database.read(Session.last_event_id)) == (9, 12)


def test_a_running_observatory_prunes_only_when_told_to(tmp_path):
    with closing(Database(tmp_path)) as database:
        path = database.write(lambda session: take_frame(session, tmp_path, EPOCH_TAI_S - 9 * DAY_S), EPOCH_TAI_S)[0]
    for tables, exists in (({}, True), ({"retention": {"frames_days": 3}}, False)):
        run_night(tmp_path, EPOCH_TAI_S, lambda night: night.clock.sleep(5), **tables)
        assert path.exists() == exists
