"""Leases and the schema, on both databases."""

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select

from raretail_store import jobs, tasks
from raretail_store.checkpoints import CHUNK_BYTES, load_checkpoint, save_checkpoint
from raretail_store.database import Database
from raretail_store.errors import LeaseLost, MissingError, StoreError
from raretail_store.finding import info_of
from raretail_store.people import Viewer
from raretail_store.runs import load_evidence
from raretail_store.tables import Base, Job, Task
from tests.specs import SMALL, admitted


@pytest.fixture
def database(new_database, tmp_path):
    opened = Database(new_database().get("database_url", f"sqlite:///{tmp_path}/test.db"))
    opened.migrate()
    yield opened
    opened.close()


def test_the_migrations_build_the_declared_schema(database):
    database.migrate()
    with database.reading() as session:
        assert compare_metadata(MigrationContext.configure(session.connection()), Base.metadata) == []


def test_a_newer_schema_is_left_alone(database):
    with database.writing() as session:
        session.connection().exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(StoreError, match="newer raretail"):
        database.migrate()


def test_only_the_latest_lease_can_commit(database):
    with database.writing() as session:
        jobs.submit(session, Viewer(), admitted(SMALL).quote, False)
        first = tasks.claim(session, "first", -1)
        assert tasks.claim(session, "second", 60) is None, "a second ticket finds nothing to do"
        tasks.rescue_expired(session)
        second = tasks.claim(session, "second", 60)
        with pytest.raises(LeaseLost):
            tasks.commit_failure(session, first.lease, "late")
        tasks.commit_failure(session, second.lease, "in time")
        assert session.scalar(select(Job.error)) == "in time"


def test_saving_a_checkpoint_keeps_the_lease_and_stops_once_that_is_lost(database):
    with database.writing() as session:
        jobs.submit(session, Viewer(), admitted(SMALL).quote, False)
        lease = tasks.claim(session, "without a heartbeat", -1).lease
    state = np.arange(CHUNK_BYTES // 3, dtype=float)

    def extend(connection):
        tasks.touch(connection, lease, 60, 0)

    save_checkpoint(database, lease, {"state": state}, extend)
    with database.writing() as session:
        tasks.rescue_expired(session)
        assert tasks.held(session, lease).deaths == 0

    class LosingTheLease(dict):
        def values(self):
            yield -state
            with database.writing() as session:
                tasks.rescue_all(session)
            yield -state

    with pytest.raises(LeaseLost):
        save_checkpoint(database, lease, LosingTheLease(state=state, more=state), extend)
    with database.reading() as session:
        checkpoint = session.scalar(select(Task.checkpoint))
    np.testing.assert_array_equal(load_checkpoint(database, checkpoint)["state"], state)


def test_a_deleted_jobs_reader_never_sees_the_next_job(database):
    with database.writing() as session:
        jobs.submit(session, Viewer(), admitted(SMALL).quote, False)
        evidence = load_evidence(session, job := session.scalar(select(Job)), database.reading)
        jobs.remove(session, job)
    with database.writing() as session:
        jobs.submit(session, Viewer(), admitted(SMALL).quote, False)
    with pytest.raises(MissingError):
        evidence.part(0, "paths")


def test_a_job_that_nobody_can_write_to_says_so(database):
    with database.writing() as session:
        jobs.submit(session, Viewer(), admitted(SMALL).quote, False)
        tasks.claim(session, "stuck", -60)
        assert "cannot be written" in info_of(session, session.scalar(select(Job))).warnings[0]


def test_a_job_cancelled_while_it_is_being_rescued_does_not_run_again(database):
    with database.writing() as session:
        jobs.submit(session, Viewer(), admitted(SMALL).quote, False)
        tasks.claim(session, "lost", -1)
        jobs.cancel(session, session.scalar(select(Job)))
        tasks.rescue_expired(session)
        assert tasks.claim(session, "next", 60) is None
        assert session.scalar(select(Job.status)) == "cancelled"
