import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from observatory.records.task import Request
from observatory.store.backends import DATABASE_NAME, DatabaseDown, DiskError
from observatory.store.browsing import find_objects
from observatory.store.database import Database
from observatory.store.elements import add_element_sets, catalog_of, model_of, newest_catalog
from observatory.store.frames import add_frames, count_frames, latest_reduced, paths_under
from observatory.store.measurements import add_measurements, latest_measurements, measurements_after
from observatory.store.objects import describe_objects
from observatory.store.schema import metadata
from observatory.store.session import Session
from observatory.store.state import get_states, put_state
from observatory.store.tasks import add_task, tasks_in
from skymodel import InputError, Measurement, parse_utc
from tests.orbits import EPOCH_TAI_S, GEO, LOW, SITE

POINT = Measurement(
    tai_s=parse_utc("2016-12-31T23:59:60.25"), norad_id=799500001, magnitude=7.5, site=SITE, flags=("cloud", "blended")
)


@pytest.fixture
def database(tmp_path, database_url):
    with closing(Database(tmp_path, database_url)) as opened:
        yield opened


def test_the_migrations_build_exactly_the_schema(database):
    with database.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
        assert database.is_shared or connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"


def test_a_measurement_comes_back_whole_and_a_repeat_counts_once(database):
    added, events = database.write(lambda session: add_measurements(session, [POINT, POINT]), EPOCH_TAI_S)
    assert (added, [event.topic for event in events]) == (1, ["measurement"])
    assert database.write(lambda session: add_measurements(session, [POINT]), EPOCH_TAI_S) == (0, [])
    assert database.read(lambda session: latest_measurements(session, 799500001, 9)) == [(1, POINT)]


def test_every_element_set_is_kept_and_the_newest_can_be_had(database):
    newer = replace(LOW, epoch_tai_s=EPOCH_TAI_S + 86400)
    assert database.write(lambda session: add_element_sets(session, [newer, LOW, GEO, LOW]), EPOCH_TAI_S)[0] == 3
    assert database.read(lambda session: catalog_of(session, [LOW.norad_id])).element_sets == [newer, LOW]
    assert database.read(newest_catalog).element_sets == [newer, GEO]


def test_a_failed_transaction_leaves_neither_rows_nor_events(database):
    with pytest.raises(ZeroDivisionError):
        database.write(lambda session: (add_task(session, Request(5)), 1 / 0), EPOCH_TAI_S)
    assert (database.read(tasks_in), database.read(Session.last_event)) == ([], None)


def test_a_folder_in_use_is_refused(database):
    with pytest.raises(InputError, match="in use"):
        Database(database.data_dir)


@pytest.mark.network
def test_a_server_has_one_owner_and_any_number_of_guests(tmp_path, postgres):
    with (
        closing(Database(tmp_path / "one", url := postgres.new_url())),
        closing(Database(tmp_path, url, is_guest=True)),
        pytest.raises(InputError, match="in use"),
    ):
        Database(tmp_path / "two", url)


@pytest.mark.network
@pytest.mark.slow
def test_a_server_that_is_killed_is_a_passing_fault_that_loses_nothing_and_shows_no_password(tmp_path, postgres):
    with closing(Database(tmp_path, postgres.new_url().replace("@", ":hunter2@"))) as database:
        database.write(lambda session: add_task(session, Request(5)), EPOCH_TAI_S)
        postgres.kill()
        try:
            with pytest.raises(DatabaseDown, match="check its server") as fault:
                database.read(tasks_in)
        finally:
            postgres.start()
        assert ("hunter2" in str(fault.value), len(database.read(tasks_in))) == (False, 1)


def test_a_reader_that_follows_the_numbers_misses_nothing_while_others_write(database):
    def write(number):
        points = [replace(POINT, norad_id=number, tai_s=EPOCH_TAI_S + n) for n in range(number % 7 + 1)]
        return database.write(lambda session: add_measurements(session, points), EPOCH_TAI_S)

    seen = []
    with ThreadPoolExecutor(4) as pool:
        writes = [pool.submit(write, number) for number in range(60)]
        is_over = False
        while not is_over:
            is_over = all(own.done() for own in writes)
            seen += database.read(partial(measurements_after, sequence=seen[-1][0] if seen else 0, limit=999))
    assert len(seen) == sum(own.result()[0] for own in writes)
    announced = sorted((event for own in writes for event in own.result()[1]), key=lambda event: event.id)
    assert announced == database.read(lambda session: session.events_after(0, 999))


def test_prefixes_and_awkward_names_mean_the_same_to_both_databases(database):
    def fill(session):
        for subject in ("alerts/1", "alerts/z", "alerts", "alerts0", "alerts-1", "alertsx/1"):
            put_state(session, subject, {})
        add_frames(session, [f"frames/2026-02-{day}/a.fits" for day in (19, 20)], 1)
        add_element_sets(session, [replace(GEO, name="100% Zoë\0"), replace(LOW, name="100 zoë")])

    database.write(fill, EPOCH_TAI_S)
    assert sorted(database.read(lambda session: get_states(session, "alerts/"))) == ["1", "z"]
    assert database.read(lambda session: paths_under(session, "frames/2026-02-19/")) == {"frames/2026-02-19/a.fits"}
    assert database.read(lambda session: find_objects(session, ["0%", "zo"], None, -1, 9)) == [GEO.norad_id]


def test_a_newer_or_damaged_database_is_refused_and_left_alone(tmp_path):
    Database(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / DATABASE_NAME)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(InputError, match="newer Ravenwatch"):
        Database(tmp_path)
    (tmp_path / DATABASE_NAME).write_bytes(b"something else" * 100)
    with pytest.raises(InputError, match="cannot be opened"):
        Database(tmp_path)
    assert (tmp_path / DATABASE_NAME).read_bytes() == b"something else" * 100


def test_a_database_of_the_first_format_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / DATABASE_NAME)) as connection:
        connection.executescript((Path(__file__).parents[1] / "released" / "format_0001.sql").read_text())
    with closing(Database(tmp_path)) as database:
        (task,), (described,) = database.read(tasks_in), database.read(describe_objects, EPOCH_TAI_S)
        points = [point for _, point in database.read(lambda session: measurements_after(session, 0, 99))]
        assert (task.state, task.frames, task.measurements, database.read(count_frames)) == ("done", 3, 3, 3)
        assert (described["name"], described["orbit"]["used"], len(described["modes"])) == ("GEO", 3, 2)
        assert database.read(lambda session: catalog_of(session, [GEO.norad_id])).element_sets == [GEO]
        assert database.read(lambda session: model_of(session, GEO.norad_id)).modes[0].name == "nadir"
        assert database.read(latest_reduced).path == points[-1].frame
        # Ids must stay derivable, or a repeat of an old measurement would count twice.
        assert database.write(lambda session: add_measurements(session, points), EPOCH_TAI_S)[0] == 0


@pytest.mark.parametrize("database_url", [None])
def test_a_full_database_is_a_disk_error_that_loses_nothing_and_passes(database):
    def fill(session):
        session.connection.exec_driver_sql("PRAGMA max_page_count = 1")
        session.announce("large", {"text": "x" * 10**6})

    database.write(lambda session: add_task(session, Request(5)), EPOCH_TAI_S)
    with pytest.raises(DiskError, match="disk is full"):
        database.write(fill, EPOCH_TAI_S)
    database.write(lambda session: add_task(session, Request(6)), EPOCH_TAI_S)
    assert [task.request.norad_id for task in database.read(tasks_in)] == [5, 6]


def test_a_lock_that_fails_for_another_reason_is_not_taken_for_a_running_observatory(tmp_path):
    (tmp_path / "lock").write_bytes(b"something else" * 100)
    with pytest.raises(DiskError, match="cannot be locked"):
        Database(tmp_path)


def test_every_field_of_a_request_comes_back(database):
    limits = {"min_elevation_deg": 30.0, "max_phase_angle_deg": 80.0, "min_moon_distance_deg": 15.0}
    requests = [
        Request(
            None,
            2.0,
            EPOCH_TAI_S,
            EPOCH_TAI_S + 99,
            1.0,
            50.0,
            3.0,
            "orbit",
            (5, 799500001),
            None,
            2.0,
            4,
            True,
            **limits,
        ),
        Request(None, purpose="survey", longitudes_deg=(-110.0, -95.0), cause="period"),
    ]
    database.write(lambda session: [add_task(session, request) for request in requests], EPOCH_TAI_S)
    assert [task.request for task in database.read(tasks_in)] == requests
