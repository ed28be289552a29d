"""The job store, its migration, and the data directory around it."""

import asyncio
import time

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from msc_dbscan import MSCError, Parameters
from msc_service.formats import ReadOptions
from msc_service.jobs.job import Job, Status
from msc_service.jobs.store.database import metadata, open_database
from msc_service.jobs.store.directory import FORMAT_VERSION, DataDirectory
from msc_service.jobs.store.records import JobStore


@pytest.fixture
def store(tmp_path):
    directory = DataDirectory(tmp_path)
    with directory.locked():
        store = JobStore(directory)
        yield store
        store.close()


def _job(job_id):
    return Job(
        id=job_id,
        owner="",
        parameters=Parameters(method="partition", n_clusters=(2, None, 3)),
        read_options=ReadOptions(columns=("a", "b,c", "d")),
        created_at=time.time(),
    )


def test_the_migrations_build_the_schema_that_the_code_expects(tmp_path):
    engine = open_database(tmp_path / "odd ?#% name.sqlite")
    with engine.connect() as connection:
        context = MigrationContext.configure(connection)
        assert context.get_current_revision() == str(FORMAT_VERSION)
        assert compare_metadata(context, metadata) == []
        assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
    engine.dispose()


def test_a_job_comes_back_as_it_was_stored(store):
    job = asyncio.run(store.add(_job("a")))

    assert store.get("a") == job


def test_each_job_is_claimed_once_and_a_requeued_one_keeps_its_place(store):
    async def claims():
        for job_id in "abc":
            await store.add(_job(job_id))
        await store.requeue(await store.claim(), crashed=True)
        assert store.queued == 3
        return await asyncio.gather(*(store.claim() for _ in range(4)))

    *jobs, nothing = asyncio.run(claims())

    assert [(j.id, j.attempts, j.crashes) for j in jobs] == [("a", 2, 1), ("b", 1, 0), ("c", 1, 0)]
    assert (nothing, store.queued) == (None, 0)


@pytest.mark.parametrize("first", [Status.SUCCEEDED, Status.FAILED, Status.CANCELLED])
def test_a_final_state_is_never_left(store, first):
    moves = {
        Status.SUCCEEDED: store.succeed,
        Status.FAILED: lambda job: store.fail(job, MSCError("half a pair: \ud800")),
        Status.CANCELLED: store.cancel,
        Status.QUEUED: store.requeue,
    }

    async def end_then_move():
        await store.add(_job("a"))
        job = await store.claim()
        return await moves[first](job), [await move(job) for move in moves.values()]

    ended, later = asyncio.run(end_then_move())

    assert (ended.status, later) == (first, [None] * 4)
    assert store.get("a") == ended


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"jobs/thesis.txt": "mine"}, "did not make"),
        ({"format": "1", "jobs/abc/input": "data"}, "jobs.sqlite is missing"),
        ({"format": "1", "jobs.sqlite": "not a database" * 100}, "not a database"),
        ({"format": "99", "spool/abc/input": "data"}, "newer release"),
    ],
)
def test_a_directory_that_cannot_be_trusted_is_refused_untouched(tmp_path, files, cause):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    directory = DataDirectory(tmp_path)

    with pytest.raises(MSCError, match=cause), directory.locked():
        JobStore(directory)

    assert {name: (tmp_path / name).read_text() for name in files} == files
