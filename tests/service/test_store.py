"""Leases and the schema, on both databases."""

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select

from raretail_store import jobs, tasks
from raretail_store.database import Database
from raretail_store.errors import LeaseLost, MissingError, StoreError
from raretail_store.finding import info_of
from raretail_store.people import Viewer
from raretail_store.runs import load_evidence
from raretail_store.tables import Base, Job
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
