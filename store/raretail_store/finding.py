"""Reads jobs on behalf of a viewer. Another's private job is the same as no job."""

import json
import re
import time
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import ColumnElement, func, or_, select
from sqlalchemy.orm import Session

from raretail_engine.errors import quoted
from raretail_engine.results.jobs import JobInfo, JobSummary
from raretail_engine.storage.plan import ESTIMATING
from raretail_store.errors import MissingError, NotAllowedError
from raretail_store.people import Viewer
from raretail_store.tables import Job, Task

STUCK_SECONDS = 30
LEAST_PROGRESS = 1e-4
ID_PATTERN = r"[0-9a-f]{16}"


def owned_by(viewer: Viewer) -> ColumnElement[bool]:
    return Job.owner_number == viewer.number


def is_an_id(text: str) -> bool:
    return re.fullmatch(ID_PATTERN, text) is not None


def _visible(session: Session, viewer: Viewer, kind: str, column: Any, wanted: str) -> list[Job]:
    query = select(Job).where(column == wanted, or_(owned_by(viewer), Job.shared)).order_by(Job.number)
    if is_an_id(wanted) and (jobs := list(session.scalars(query))):
        return jobs
    raise MissingError(f"there is no {kind} {quoted(wanted)}")


def find_job(session: Session, viewer: Viewer, job_id: str) -> Job:
    return _visible(session, viewer, "job", Job.id, job_id)[0]


def find_sweep(session: Session, viewer: Viewer, sweep_id: str) -> list[Job]:
    return _visible(session, viewer, "sweep", Job.sweep_id, sweep_id)


def may_change(viewer: Viewer, job: Job) -> bool:
    return job.owner_number == viewer.number or viewer.is_admin


def find_to_change(session: Session, viewer: Viewer, job_id: str) -> Job:
    if not may_change(viewer, job := find_job(session, viewer, job_id)):
        raise NotAllowedError("only its owner or an admin can change a shared job")
    return job


def list_jobs(
    session: Session, viewer: Viewer, limit: int, before: int | None, status: str | None, name: str | None, mine: bool
) -> list[Job]:
    """Newest first. Own and shared jobs are read apart, since each has an index and their union has none."""
    query = select(Job.number).order_by(Job.number.desc()).limit(limit)
    query = query if before is None else query.where(Job.number < before)
    query = query if status is None else query.where(Job.status == status)
    query = query if name is None else query.where(Job.name.icontains(name, autoescape=True))
    sides = [owned_by(viewer)] if mine else [owned_by(viewer), Job.shared == True]  # noqa: E712
    numbers = sorted({number for side in sides for number in session.scalars(query.where(side))})[-limit:]
    return list(session.scalars(select(Job).where(Job.number.in_(numbers)).order_by(Job.number.desc())))


def pulses(session: Session, job_ids: Collection[str]) -> dict[str, tuple[str, float, int]]:
    """Status, progress and model steps: enough to tell that a job has changed."""
    rows = session.execute(select(Job.id, Job.status, Job.progress, Job.model_steps).where(Job.id.in_(job_ids)))
    return {job_id: (status, progress, steps) for job_id, status, progress, steps in rows}


def census(session: Session) -> tuple[dict[str, int], int, int]:
    """Jobs by status, and the numbers of tasks waiting and running."""
    jobs = dict(session.execute(select(Job.status, func.count()).group_by(Job.status)).all())
    tasks, running = session.execute(select(func.count(), func.count(Task.lease))).one()
    return jobs, tasks - running, running


def _seconds_left(job: Job) -> float | None:
    """At the pace so far. A further round of runs may yet be added."""
    if job.status != "running" or job.phase != ESTIMATING or job.progress < LEAST_PROGRESS:
        return None
    if not job.served_seconds:
        return None
    # The clocks start again when a job is resumed or extended, but its progress does not.
    so_far = max(job.cpu_seconds / job.served_seconds, 1) * job.active_seconds
    return so_far * (1 - job.progress) / job.progress


def _described(job: Job) -> dict[str, Any]:
    return {name: getattr(job, name) for name in ("id", "name", "status", "progress", "error", "shared")} | {
        "warnings": json.loads(job.spec_warnings) + json.loads(job.result_warnings),
        "cost": {"model_steps": job.model_steps, "cpu_seconds": job.cpu_seconds},
        "phase": job.phase if job.status == "running" else None,
        "seconds_left": _seconds_left(job),
        "sweep": job.sweep_id,
        "owner": job.owner and job.owner.name,
        "created_at": datetime.fromtimestamp(job.created_at, UTC),
        "ended_at": job.ended_at and datetime.fromtimestamp(job.ended_at, UTC),
        "spec": json.loads(job.spec),
    }


def summary_of(job: Job) -> JobSummary:
    return JobSummary.model_validate(_described(job))


def is_stuck(session: Session, *which: ColumnElement[bool]) -> bool:
    """Whether a lease is so long overdue that not even the sweeper can have been able to write."""
    overdue = select(Task.number).where(Task.lease_until < time.time() - STUCK_SECONDS, *which)
    return session.scalar(overdue.limit(1)) is not None


def info_of(session: Session, job: Job) -> JobInfo:
    described: dict[str, Any] = _described(job) | {"tuning": job.tuning and json.loads(job.tuning)}
    if job.status == "running" and is_stuck(session, Task.job_number == job.number):
        described["warnings"].append("Results cannot be written at the moment. Is the database's disk full?")
    return JobInfo.model_validate(described)
