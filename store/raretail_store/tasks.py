"""Handing out work fairly, under leases, and taking in what comes of it. A worker can commit only under its lease."""

import json
import logging
import math
import time
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, delete, extract, func, insert, select, true, update
from sqlalchemy.orm import Session

from raretail_engine.results.estimates import Tail
from raretail_engine.storage.plan import Plan
from raretail_engine.version import engine_version
from raretail_store import jobs
from raretail_store.database import now
from raretail_store.errors import LeaseLost
from raretail_store.runs import save_tail
from raretail_store.tables import CheckpointChunk, Job, Run, Task, User

MAX_DEATHS = 3
# A claim takes about this much work, and less toward the end of a round so that workers finish together.
LONGEST_CLAIM = 1.0
SHORTEST_CLAIM = 0.05
ROUND_SHARE = 1 / 4
# Writers take turns. So the more workers are busy, the longer their claims: all of them together make about so many
# a second, and toward the end of a round at most so many.
USUAL_CLAIM_RATE = 5
HIGHEST_CLAIM_RATE = 25
# Among one user's jobs, those that have had less of the workers' time than this go first.
YOUNG_SECONDS = 2.0
MAX_DEBT_SECONDS = 30.0
TURN_SECONDS = 5.0

log = logging.getLogger("raretail")


def _longest_claim(crowd: int) -> float:
    return max(LONGEST_CLAIM, crowd / USUAL_CLAIM_RATE)


@dataclass(frozen=True)
class Claim:
    lease: str
    job_number: int
    job_id: str
    revision: str
    elapsed: float
    group: int | None
    replicas: range
    checkpoint: str | None
    is_rescue: bool
    folder: str | None
    crowd: int  # The workers that are busy, this one among them.
    yields: int  # How often a revision has made way.

    @property
    def seconds(self) -> float:
        return _longest_claim(self.crowd)


def _waiting(*columns: Any) -> Select[Any]:
    query = select(*columns).select_from(Task).join(Job)
    return query.where(Task.lease.is_(None), Job.engine_version == engine_version())


def count_waiting(session: Session) -> int:
    """Counts runs, since a task can be split among workers."""
    return int(session.scalar(_waiting(func.sum(Task.count + 1))) or 0)


def foreign_versions(session: Session) -> list[str]:
    """The engine versions of waiting work that this process cannot do."""
    versions = select(Job.engine_version).join(Task).where(Job.engine_version != engine_version())
    return list(session.scalars(versions.distinct()))


def _next_in_line(session: Session) -> Task | None:
    """The user who has been served least, lately; then a job that has hardly begun; then the oldest."""
    order = (
        func.coalesce(User.served_until, 0),
        Job.served_seconds >= YOUNG_SECONDS,
        Job.number,
        Task.group,
        Task.first,
    )
    task: Task | None = session.scalar(_waiting(Task).outerjoin(User).order_by(*order).limit(1))
    return task


def _charge(session: Session, job: Job, seconds: float) -> None:
    """At twice the clock's rate, so that keeping even one worker busy runs up a debt."""
    moment = now(session)
    job.served_seconds += seconds
    job.active_seconds += max(min(seconds, moment - job.active_until), 0.0)
    job.active_until = moment
    if job.owner:
        job.owner.served_until = min(max(job.owner.served_until, moment) + 2 * seconds, moment + MAX_DEBT_SECONDS)


def _claim_size(task: Task, crowd: int) -> int:
    if task.deaths or task.checkpoint or task.job.seconds_per_run is None:
        return 1
    per_run = max(task.job.seconds_per_run, 1e-4)
    share = task.count * per_run * min(ROUND_SHARE, 1 / (2 * crowd))
    seconds = min(max(share, SHORTEST_CLAIM, crowd / HIGHEST_CLAIM_RATE), _longest_claim(crowd))
    return math.ceil(seconds / per_run)


def claim(session: Session, worker: str, lease_seconds: float) -> Claim | None:
    if (task := _next_in_line(session)) is None:
        return None
    job = task.job
    crowd = 1 + (session.scalar(select(func.count(Task.lease))) or 0)
    size = _claim_size(task, crowd)
    if task.count > size:
        session.add(Task(job=job, group=task.group, first=task.first + size, count=task.count - size))
        task.count = size
    task.lease = jobs.new_id()
    task.lease_until = now(session) + lease_seconds
    task.worker = worker
    job.status = "running"
    job.started_at = job.started_at or now(session)
    _charge(session, job, SHORTEST_CLAIM)
    replicas = range(task.first, task.first + task.count)
    of_the_job = job.number, job.id, job.revision, job.active_seconds
    of_the_task = task.group, replicas, task.checkpoint, task.deaths > 0
    return Claim(task.lease, *of_the_job, *of_the_task, job.folder, crowd, task.first * (task.group is None))


def is_deleted(session: Session, job_id: str) -> bool:
    return session.scalar(select(Job.number).where(Job.id == job_id)) is None


def held(session: Session, lease: str) -> Task:
    if (task := session.scalar(select(Task).where(Task.lease == lease))) is None:
        raise LeaseLost
    return task


def any_held_by(session: Session, workers: list[str]) -> bool:
    return session.scalar(select(Task.number).where(Task.worker.in_(workers)).limit(1)) is not None


def _update_progress(session: Session, job: Job) -> None:
    under_way = int(session.scalar(select(func.sum(Task.steps_done)).where(Task.job_number == job.number)) or 0)
    job.progress = max(job.progress, min((job.model_steps + under_way) / max(job.expected_steps, 1), 0.99))


def renew(session: Session, lease: str, lease_seconds: float, seconds_used: float, steps_done: int) -> bool:
    """Whether the worker should make way for a task with a better claim."""
    task = held(session, lease)
    task.lease_until = now(session) + lease_seconds
    task.steps_done = steps_done
    job = task.job
    _charge(session, job, seconds_used)
    _update_progress(session, job)
    if (rival := _next_in_line(session)) is None or rival.job is job:
        return False
    is_young = rival.job.served_seconds < YOUNG_SECONDS
    if job.owner is None or rival.job.owner in (None, job.owner):
        return is_young and job.served_seconds >= YOUNG_SECONDS
    assert rival.job.owner
    return rival.job.owner.served_until + (0 if is_young else TURN_SECONDS) < job.owner.served_until


def touch(connection: Connection, lease: str, lease_seconds: float, steps_done: int) -> None:
    """Only extends the lease, in one statement."""
    is_sqlite = connection.dialect.name == "sqlite"
    moment = time.time() if is_sqlite else extract("epoch", func.clock_timestamp())
    extended = update(Task).where(Task.lease == lease).values(lease_until=moment + lease_seconds, steps_done=steps_done)
    if not connection.execute(extended).rowcount:
        raise LeaseLost


def put_revision_aside(session: Session, lease: str, seconds_used: float) -> None:
    task = held(session, lease)
    release(task)
    task.first += 1
    _charge(session, task.job, seconds_used)


def release_all(session: Session) -> None:
    session.execute(update(Task).values(lease=None, lease_until=None, worker=None))


def any_expired(session: Session, moment: float) -> bool:
    return session.scalar(select(Task.number).where(Task.lease_until < moment).limit(1)) is not None


def fail_waiting_jobs(session: Session, error: str) -> None:
    for job in session.scalars(_waiting(Job)).unique().all():
        jobs.end(session, job, "failed", error)


def release(task: Task) -> None:
    task.lease = task.lease_until = task.worker = None


def set_checkpoint(session: Session, task: Task, checkpoint: str | None) -> None:
    task.checkpoint = checkpoint
    task.deaths = 0
    others = CheckpointChunk.checkpoint != (checkpoint or "")
    session.execute(delete(CheckpointChunk).where(CheckpointChunk.task_number == task.number, others))


def commit_runs(session: Session, lease: str, rows: list[dict[str, Any]], seconds_used: float) -> None:
    """Stores the first runs of a task, and hands back the rest. The last run of a round calls for a revision."""
    task = held(session, lease)
    job = task.job
    release(task)
    _charge(session, job, seconds_used)
    if not rows:
        return
    session.execute(insert(Run), rows)
    seconds = sum(row["cpu_seconds"] for row in rows)
    job.model_steps += sum(row["model_steps"] for row in rows)
    job.cpu_seconds = job.cpu_seconds + seconds
    job.seconds_per_run = seconds / len(rows)
    job.stored_bytes += sum(len(value) for row in rows for value in row.values() if isinstance(value, bytes))
    task.first = task.first + len(rows)
    task.count = task.count - len(rows)
    task.steps_done = 0
    set_checkpoint(session, task, None)
    if not task.count:
        session.delete(task)
        if session.scalar(select(Task.number).where(Task.job_number == job.number).limit(1)) is None:
            session.add(Task(job=job))
    _update_progress(session, job)


def give_up_the_round(session: Session, lease: str, deadline: float) -> None:
    """When a job's time is up. Deleting its tasks voids the other workers' leases too."""
    job = held(session, lease).job
    job.active_seconds = max(job.active_seconds, deadline)
    session.execute(delete(Task).where(Task.job_number == job.number))
    session.add(Task(job=job))


def commit_plan(
    session: Session, lease: str, plan: Plan, missing: list[tuple[int, range]], seconds_used: float
) -> None:
    task = held(session, lease)
    job = task.job
    jobs.set_plan(job, plan)
    job.expected_steps = plan.expected_steps
    job.phase = plan.phase_of(group for group, _ in missing)
    job.cpu_seconds = job.cpu_seconds + seconds_used
    _charge(session, job, seconds_used)
    session.add_all(Task(job=job, group=group, first=runs.start, count=len(runs)) for group, runs in missing)
    session.delete(task)


def commit_result(session: Session, lease: str, plan: Plan, tail: Tail, warnings: list[str], headline: str) -> None:
    job = held(session, lease).job
    jobs.set_plan(job, plan)
    save_tail(session, job, tail)
    job.progress = 1.0
    job.headline = headline
    job.result_warnings = json.dumps(warnings)
    jobs.end(session, job, "succeeded")


def commit_failure(session: Session, lease: str, error: str) -> None:
    jobs.end(session, held(session, lease).job, "failed", error)


def rescue(session: Session, which: ColumnElement[bool], cause: str | None) -> None:
    """Puts leased tasks back in line. With a cause, the loss counts against the task."""
    for number in session.scalars(select(Task.number).where(Task.lease.is_not(None), which)).all():
        if (task := session.scalar(select(Task).where(Task.number == number))) is None:
            continue
        log.warning("job=%s lost the worker %s: %s", task.job.id, task.worker, cause or "it was stopped")
        release(task)
        task.deaths += cause is not None
        if task.deaths >= MAX_DEATHS:
            error = (
                f"A run took down its worker {MAX_DEATHS} times in a row, with no progress. The last time, {cause}. "
                "Look for a crash in the model, or a run too large for the worker's memory."
            )
            jobs.end(session, task.job, "failed", error)


def rescue_expired(session: Session) -> None:
    rescue(session, Task.lease_until < now(session), "the worker stopped answering")


def rescue_from_worker(session: Session, worker: str, cause: str | None) -> None:
    rescue(session, Task.worker == worker, cause)


def rescue_all(session: Session) -> None:
    rescue(session, true(), None)
