"""Kills, restarts, upgrades and full disks, with real processes."""

import signal
import threading
import time

import pytest
from sqlalchemy import func, select, update

import raretail
from raretail_store.database import Database
from raretail_store.tables import CheckpointChunk, Job, Run, Task
from tests import chaos
from tests.conftest import needs
from tests.servers import Redis, Server, is_gone, until
from tests.specs import SMALL, brute_force, lorenz96
from validation.stopping import STOPPING

pytestmark = pytest.mark.slow
LONG_RUN = lorenz96(2000, 1) | {"dt": 1.27 / 64_000}


@pytest.fixture(scope="module")
def fragile(new_database, tmp_path_factory, plugins):
    settings = {"checkpoint_seconds": 0.2, "lease_seconds": 2, "PYTHONPATH": plugins, **new_database()}
    with Server(tmp_path_factory.mktemp("fragile"), workers=1, **settings) as server:
        server.database = Database(server.database_url)
        yield server
        server.database.close()


@pytest.fixture(scope="module")
def undisturbed():
    return raretail.estimate(LONG_RUN).tail


def ask(server, query):
    with server.database.reading() as session:
        return session.scalar(query)


def has_checkpoint(server):
    return ask(server, select(Task.checkpoint).where(Task.checkpoint.is_not(None)))


def test_a_long_run_resumes_from_its_checkpoint_after_each_kind_of_kill(fragile, undisturbed):
    job = fragile.client().submit(LONG_RUN)
    first = until(lambda: has_checkpoint(fragile))
    fragile.workers()[0].kill()
    second = until(lambda: (latest := has_checkpoint(fragile)) != first and latest)
    children = fragile.children()
    fragile.kill()
    until(lambda: all(map(is_gone, children)))
    assert has_checkpoint(fragile), second
    restart = threading.Timer(0.5, fragile.start)
    restart.start()
    assert job.wait(120).tail == undisturbed, "the client waits out the restart"
    restart.join()
    assert job.info.cost.model_steps == 2000 * 64_000
    assert ask(fragile, select(func.count()).select_from(CheckpointChunk)) == 0


@pytest.mark.slow
def test_splitting_resumes_from_its_checkpoint_too(fragile):
    spec = STOPPING["A mean escape time"].spec | {"seed": 1}
    spec["method"] = {"name": "splitting", "particles": 30_000, "replicas": 1}
    job = fragile.client().submit(spec)
    until(lambda: has_checkpoint(fragile))
    fragile.workers()[0].kill()
    assert job.wait(120).passage_times == raretail.estimate(spec).passage_times


def test_a_worker_that_stalls_past_its_lease_counts_once(fragile, undisturbed):
    job = fragile.client().submit(LONG_RUN)
    until(lambda: has_checkpoint(fragile))
    (worker,) = fragile.workers()
    with fragile.database.writing():  # So that it does not stall while it holds the writers' lock.
        worker.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
    try:
        until(lambda: ask(fragile, select(Task.deaths)))
    finally:
        worker.send_signal(signal.SIGCONT)
    assert job.wait(120).tail == undisturbed
    assert job.info.cost.model_steps == 2000 * 64_000


def test_a_broker_that_loses_its_messages_loses_no_job(fragile):
    (broker,), (worker,) = fragile.children("broker.sock"), fragile.workers()
    with fragile.database.writing():
        worker.send_signal(signal.SIGSTOP)
    try:
        jobs = [fragile.client().submit(SMALL) for _ in range(3)]
        broker.kill()
    finally:
        worker.send_signal(signal.SIGCONT)
    assert all(job.wait(90).tail == raretail.estimate(SMALL).tail for job in jobs)


@pytest.mark.parametrize("new_database", ["sqlite", pytest.param("postgresql", marks=pytest.mark.long)], indirect=True)
def test_a_run_that_keeps_killing_its_worker_fails_with_the_cause(fragile):
    with pytest.raises(raretail.JobFailedError, match="3 times in a row.*SIGKILL"):
        fragile.client().submit({"model": {"name": "crashing"}, "horizon": 2, "method": brute_force(10)}).wait(120)
    assert fragile.client().submit(SMALL).wait(60).tail.points


def test_results_that_cannot_be_written_fail_the_job(fragile):
    if fragile.database.is_sqlite:
        block = (
            "CREATE TRIGGER no_room BEFORE INSERT ON runs BEGIN SELECT RAISE(ABORT, 'no_room'); END",
            "DROP TRIGGER no_room",
        )
    else:
        block = (
            "ALTER TABLE runs ADD CONSTRAINT no_room CHECK (false) NOT VALID",
            "ALTER TABLE runs DROP CONSTRAINT no_room",
        )
    earlier = fragile.client().submit(SMALL)
    tail = earlier.wait(60).tail
    with fragile.database.writing() as session:
        session.connection().exec_driver_sql(block[0])
    try:
        with pytest.raises(raretail.JobFailedError, match="could not be written.*no_room"):
            fragile.client().submit(SMALL).wait(60)
        with pytest.raises(raretail.JobFailedError):
            earlier.extend().wait(60)
        assert earlier.result().tail == tail, "a failed extension loses nothing"
    finally:
        with fragile.database.writing() as session:
            session.connection().exec_driver_sql(block[1])


def test_runs_of_different_engine_versions_are_never_mixed(fragile):
    client, spec = fragile.client(), lorenz96(1000, 150)
    finished = client.submit(SMALL)
    tail, unfinished = finished.wait().tail, client.submit(spec)
    until(lambda: unfinished.refresh().info.cost.model_steps)
    fragile.stop()
    with fragile.database.writing() as session:
        session.execute(update(Job).values(engine_version="older"))
        number = select(Job.number).where(Job.id == unfinished.id, Job.status == "running").scalar_subquery()
        assert session.execute(update(Run).where(Run.job_number == number).values(tallies=bytes(32))).rowcount
    fragile.start()
    assert unfinished.wait(120).tail == raretail.estimate(spec).tail
    assert "started afresh" in unfinished.info.warnings[0]
    assert finished.result().tail == tail
    with pytest.raises(raretail.ConflictError, match="engine version older"):
        finished.extend()


@pytest.mark.parametrize("new_database", [pytest.param("sqlite", marks=pytest.mark.long), "postgresql"], indirect=True)
def test_random_kills(new_database, request, tmp_path):
    """A short `make chaos`."""
    is_embedded = new_database is dict
    needs(is_embedded or Redis.BINARY, "redis-server")
    with (chaos.embedded if is_embedded else chaos.distributed)(tmp_path) as service:
        kills = chaos.run(service, jobs=6, seed=1)
    assert kills.keys() == service.faults.keys()
