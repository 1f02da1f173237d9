"""The changes that people make to jobs, and the ways in which a job ends."""

import json
import logging
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from sqlalchemy import delete, event, func, select, update
from sqlalchemy.orm import Session

from raretail_engine.results.jobs import ACTIVE, Quote
from raretail_engine.simulators.segment import remove as remove_folder
from raretail_engine.spec.job import JobSpec
from raretail_engine.storage.plan import Plan, first_plan
from raretail_engine.version import engine_version
from raretail_store.database import now
from raretail_store.errors import ConflictError, QueueFullError
from raretail_store.people import Viewer, digest
from raretail_store.tables import Estimate, Job, Receipt, Run, Task

log = logging.getLogger("raretail")


def new_id() -> str:
    return secrets.token_hex(8)


def fingerprint(action: str, body: BaseModel, *more: object) -> str:
    return json.dumps([action, body.model_dump(mode="json"), *more], sort_keys=True)


def once(session: Session, viewer: Viewer, key: str | None, request: str, act: Callable[[], str]) -> str:
    """Acts unless this key has been used before, and returns the id of what was made either time."""
    if key is None:
        return act()
    scoped_key = digest(f"{viewer.number}:{key}")
    request = digest(request)
    if (receipt := session.get(Receipt, scoped_key)) is None:
        session.add(receipt := Receipt(key=scoped_key, request=request, result_id=act()))
    if receipt.request != request:
        raise ConflictError("this Idempotency-Key was used for a different request")
    return receipt.result_id


def check_room(session: Session, owner: int | None, more: int, limit: int, quota: int) -> None:
    stored = session.scalar(select(func.sum(Job.stored_bytes)).where(Job.owner_number == owner)) or 0
    if stored >= quota:
        raise QueueFullError(f"your jobs store {stored:,} bytes; the limit max_stored_bytes is {quota:,}. Delete some")
    active = session.scalar(select(func.count()).where(Job.owner_number == owner, Job.status.in_(ACTIVE))) or 0
    if active + more > limit:
        raise QueueFullError(f"this makes {active + more} unfinished jobs; the limit max_queued_jobs is {limit}")


def set_plan(job: Job, plan: Plan) -> None:
    job.plan = plan.model_dump_json()
    job.revision = new_id()
    job.tuning = plan.tuning.model_dump_json() if plan.tuning else None


def submit(
    session: Session,
    viewer: Viewer,
    quote: Quote,
    shared: bool,
    sweep: tuple[str, str, Any] | None = None,
    scratch: Path | None = None,
) -> str:
    """`sweep` is its id, its field, and this job's value. With `scratch`, the job gets a folder there."""
    job = Job(
        id=new_id(),
        owner_number=viewer.number,
        shared=shared,
        name=quote.spec.name,
        status="queued",
        engine_version=engine_version(),
        expected_steps=quote.model_steps,
        created_at=now(session),
        spec=quote.spec.model_dump_json(),
        spec_warnings=json.dumps(quote.warnings),
        sweep_id=sweep and sweep[0],
        sweep_setting=sweep and json.dumps(sweep[1:]),
    )
    job.folder = str(scratch / job.id) if scratch else None
    set_plan(job, first_plan(quote.spec))
    session.add(Task(job=job))
    log.info("job=%s submitted by %s", job.id, viewer.name or "a local user")
    return job.id


def end(session: Session, job: Job, status: str, error: str | None = None) -> None:
    """Deleting the tasks voids their leases, so nothing can run for this job or be added to it afterwards."""
    job.status = status
    job.error = error
    job.ended_at = now(session)
    session.execute(delete(Task).where(Task.job_number == job.number))
    if not job.can_resume:  # Otherwise its tuning may go on from the traces.
        traced = Run.job_number == job.number, Run.trace.is_not(None)
        job.stored_bytes -= int(session.scalar(select(func.sum(func.length(Run.trace))).where(*traced)) or 0)
        session.execute(update(Run).where(*traced).values(trace=None))
    log.info("job=%s %s%s", job.id, status, f": {error}" if error else "")


def cancel(session: Session, job: Job) -> None:
    if job.status in ACTIVE:
        job.result_warnings = json.dumps(
            ["The job was cancelled, so its results come from the runs that had finished."]
        )
        end(session, job, "cancelled")


def share(job: Job, shared: bool) -> None:
    job.shared = shared


def remove(session: Session, job: Job) -> None:
    if job.folder:
        folder = Path(job.folder)
        event.listen(session, "after_commit", lambda _: remove_folder(folder))
    session.execute(delete(Job).where(Job.number == job.number))
    session.execute(delete(Receipt).where(Receipt.result_id == job.id))
    log.info("job=%s deleted", job.id)


def check_extendable(job: Job, revision: str) -> None:
    if job.status in ACTIVE or not job.has_results:
        raise ConflictError(
            f"this job's status is {job.status}; only one that succeeded or was cancelled can be extended"
            + ". Resume it instead" * job.can_resume
        )
    if job.revision != revision:
        raise ConflictError("the job changed while it was being extended; try again")
    if job.engine_version != engine_version():
        raise ConflictError(
            f"this job was run by engine version {job.engine_version}, and the server now has {engine_version()}; "
            "runs of different versions are never mixed, so submit its spec again"
        )


def _requeue(session: Session, job: Job, plan: Plan) -> None:
    set_plan(job, plan)
    job.status = "queued"
    job.error = job.phase = job.headline = None
    job.result_warnings = "[]"
    job.progress = 0.0
    job.served_seconds = job.active_seconds = 0.0
    job.started_at = None
    job.ended_at = None
    for table in (Task, Estimate):
        session.execute(delete(table).where(table.job_number == job.number))
    session.add(Task(job=job))


def extend(session: Session, job: Job, spec: JobSpec, plan: Plan) -> str:
    job.spec = spec.model_dump_json()
    job.has_succeeded = job.has_succeeded or job.status == "succeeded"
    _requeue(session, job, plan)
    log.info("job=%s extended", job.id)
    return job.id


def _warn(job: Job, note: str) -> None:
    job.spec_warnings = json.dumps(list(dict.fromkeys([*json.loads(job.spec_warnings), note])))


def _go_on(session: Session, job: Job) -> None:
    """A simulator's segments are too costly to lose, and any selection keeps an estimate unbiased."""
    if job.engine_version != engine_version():
        job.engine_version = engine_version()
        _warn(job, "The engine was upgraded while this job was unfinished. It went on from its finished segments.")
    _requeue(session, job, Plan.model_validate_json(job.plan))


def resume(session: Session, job: Job) -> str:
    if not job.can_resume:
        raise ConflictError(
            f"this job's status is {job.status}; only one that was cancelled, or a simulator's that failed, can resume"
        )
    if not job.folder:
        check_extendable(job, job.revision)
    _go_on(session, job)
    log.info("job=%s resumed", job.id)
    return job.id


def restart_outdated(session: Session) -> None:
    """After an upgrade, unfinished jobs start afresh under this engine version, unless they have segments."""
    for job in session.scalars(select(Job).where(Job.status.in_(ACTIVE), Job.engine_version != engine_version())).all():
        if job.folder:
            _go_on(session, job)
            continue
        session.execute(delete(Run).where(Run.job_number == job.number))
        job.engine_version = engine_version()
        job.model_steps = job.stored_bytes = 0
        job.cpu_seconds = 0.0
        job.has_succeeded = False
        _warn(job, "The engine was upgraded while this job was unfinished, so it started afresh.")
        _requeue(session, job, first_plan(JobSpec.model_validate_json(job.spec)))
        log.info("job=%s restarted under a new engine version", job.id)
