"""Run records and estimates, to and from their rows."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.results.estimates import Tail, TailPoint
from raretail_engine.spec.job import JobSpec
from raretail_engine.storage.plan import Plan
from raretail_engine.storage.records import PARTS, Arrays, RunRecord, pack, unpack
from raretail_store.errors import MissingError
from raretail_store.tables import Estimate, Job, Run

_POINT_COLUMNS = [name for name in TailPoint.model_fields if name not in ("interval", "routes", "solved")]


def as_row(job_number: int, record: RunRecord) -> dict[str, Any]:
    row = {name: getattr(record, name) for name in ("group", "replica", "model_steps", "cpu_seconds")}
    parts = {name: getattr(record, name) and pack(getattr(record, name)) for name in PARTS}
    return row | parts | {"job_number": job_number, "tallies": record.tallies.astype("<f8").tobytes()}


def load_evidence(session: Session, job: Job, later: Callable[[], AbstractContextManager[Session]]) -> Evidence:
    """The large parts are read when they are needed, in a session from `later`: a stored run never changes."""
    job_number = job.number
    job_id = job.id
    columns = select(Run.group, Run.replica, Run.model_steps, Run.cpu_seconds, Run.tallies)
    runs = [
        RunRecord(group, replica, steps, seconds, np.frombuffer(tallies, "<f8").reshape(-1, 2))
        for group, replica, steps, seconds, tallies in session.execute(columns.where(Run.job_number == job_number))
    ]

    def read_part(group: int, name: str, replicas: int) -> dict[int, Arrays]:
        query = select(Run.replica, getattr(Run, name)).where(Run.job_number == job_number, Run.group == group)
        query = query.where(Run.replica < replicas)
        with later() as reader:
            # SQLite gives a deleted job's number to the next one.
            if reader.scalar(select(Job.number).where(Job.id == job_id)) is None:
                raise MissingError("the job has just been deleted")
            return {replica: unpack(data) for replica, data in reader.execute(query) if data}

    return Evidence(JobSpec.model_validate_json(job.spec), Plan.model_validate_json(job.plan), runs, read_part)


def save_tail(session: Session, job: Job, tail: Tail) -> None:
    rows = [
        {name: getattr(point, name) for name in _POINT_COLUMNS}
        | dict(zip(("low", "high"), point.interval or (None, None), strict=True))
        | {"job_number": job.number, "position": position}
        for position, point in enumerate(tail.points)
    ]
    if rows:
        session.execute(insert(Estimate), rows)


def stored_tail(session: Session, job: Job) -> Tail:
    rows = session.scalars(select(Estimate).where(Estimate.job_number == job.number).order_by(Estimate.position))
    plan = Plan.model_validate_json(job.plan)
    points = [
        {name: getattr(row, name) for name in _POINT_COLUMNS}
        | {"interval": None if row.low is None else (row.low, row.high)}
        | {"routes": plan.routes.get(row.threshold, []), "solved": plan.is_solved and row.families is not None}
        for row in rows
    ]
    return Tail.model_validate({"points": points, "notes": plan.notes, "still_running": plan.still_running})
