"""Submitting, following and changing jobs."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from sqlalchemy.exc import SQLAlchemyError

from raretail_engine.admission.job import admit
from raretail_engine.planning.extension import extended
from raretail_engine.results.jobs import ACTIVE, JobInfo, JobPage, JobStatus, Quote
from raretail_engine.spec.fields import Table
from raretail_engine.spec.job import Extension, JobSpec
from raretail_engine.version import engine_version
from raretail_service.context import Call, Caller, IdempotencyKey, viewer_now
from raretail_store import finding, jobs, space
from raretail_store.errors import MissingError

MAX_WAIT_SECONDS = 3600
KEEP_ALIVE_SECONDS = 15
EVENT_GAP_SECONDS = 1.0

router = APIRouter(prefix="/v1", tags=["Jobs"])
Shared = Annotated[bool, Query(description="Whether the whole team may read it")]
Wait = Annotated[float, Query(ge=0, allow_inf_nan=False, description="Seconds to wait for the end, up to an hour")]
Cursor = Annotated[str | None, Query(pattern="^[0-9]{1,18}$", description="The `next` of the page before")]
NamePart = Annotated[str | None, Query(max_length=200, pattern=r"^[^\x00]*$", description="A part of the name")]
PageSize = Annotated[int, Query(ge=1, le=1000)]


class Sharing(Table):
    shared: bool


def read_job(call: Call, job_id: str) -> JobInfo:
    with call.database.reading() as session:
        return finding.info_of(session, finding.find_job(session, call.viewer, job_id))


def make_job(call: Call, spec: JobSpec, shared: bool, key: str | None = None) -> str:
    config = call.context.config
    admitted = admit(spec, config.limits)
    with call.database.writing() as session:

        def submit() -> str:
            call.check_room(session, call.viewer.number)
            return call.submit(session, admitted, shared)

        job_id = jobs.once(session, call.viewer, key, jobs.fingerprint("submit", spec, shared), submit)
    call.context.tickets.top_up(1)
    return job_id


@router.post("/jobs", status_code=202)
def submit_job(
    call: Caller, spec: JobSpec, response: Response, shared: Shared = False, idempotency_key: IdempotencyKey = None
) -> JobInfo:
    """Queues a job. The body may be JSON or TOML."""
    job_id = make_job(call, spec, shared, idempotency_key)
    response.headers["Location"] = f"/v1/jobs/{job_id}"
    return read_job(call, job_id)


@router.post("/validate")
def validate_spec(call: Caller, spec: JobSpec) -> Quote:
    """Checks a spec and estimates its cost, without running it."""
    return admit(spec, call.context.config.limits).quote


@router.get("/jobs")
def list_jobs(
    call: Caller,
    cursor: Cursor = None,
    limit: PageSize = 100,
    status: JobStatus | None = None,
    name: NamePart = None,
    mine: Annotated[bool, Query(description="Leaves out jobs that others have shared")] = False,
) -> JobPage:
    """Your jobs and those shared with the team, newest first."""
    with call.database.reading() as session:
        found = finding.list_jobs(session, call.viewer, limit + 1, int(cursor) if cursor else None, status, name, mine)
        following = str(found[limit - 1].number) if len(found) > limit else None
        return JobPage(jobs=[finding.summary_of(job) for job in found[:limit]], next=following)


@router.get("/jobs/{id}")
async def get_job(call: Caller, id: str, wait: Wait = 0) -> JobInfo:
    """The job's status, progress, warnings and cost."""
    job = await run_in_threadpool(read_job, call, id)
    if wait and job.status in ACTIVE:
        await call.context.watcher.wait(id, lambda pulse: pulse[0] not in ACTIVE, min(wait, MAX_WAIT_SECONDS))
        job = await run_in_threadpool(read_job, call, id)
    return job


def _read_again(call: Call, job_id: str) -> JobInfo | None:
    """A stream ends when its token is revoked, or its job is deleted or no longer shared."""
    try:
        return read_job(call, job_id) if viewer_now(call.request, call.context) == call.viewer else None
    except (MissingError, SQLAlchemyError):
        return None


async def _events(call: Call, job: JobInfo | None) -> AsyncIterator[str]:
    watcher = call.context.watcher
    while job and not watcher.is_closing:
        yield f"data: {job.model_dump_json(exclude={'spec', 'tuning'})}\n\n"
        if job.status not in ACTIVE:
            return
        seen = (job.status, job.progress, job.cost.model_steps)
        await watcher.wait(job.id, lambda pulse: pulse[0] != seen[0], EVENT_GAP_SECONDS)  # noqa: B023
        await watcher.wait(job.id, seen.__ne__, KEEP_ALIVE_SECONDS)
        job = await run_in_threadpool(_read_again, call, job.id)


@router.get(
    "/jobs/{id}/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}}
)
async def follow_job(call: Caller, id: str) -> StreamingResponse:
    """Server-sent events, each the job without its spec. The stream ends with the job."""
    job = await run_in_threadpool(read_job, call, id)
    return StreamingResponse(_events(call, job), media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})


@router.post("/jobs/{id}/cancel")
def cancel_job(call: Caller, id: str) -> JobInfo:
    """Stops a job and keeps its finished runs. A job that has ended stays as it is."""
    with call.database.writing() as session:
        jobs.cancel(session, job := finding.find_to_change(session, call.viewer, id))
        return finding.info_of(session, job)


@router.post("/jobs/{id}/extend", status_code=202)
def extend_job(
    call: Caller, id: str, extension: Extension | None = None, idempotency_key: IdempotencyKey = None
) -> JobInfo:
    """Adds runs to a job that succeeded or was cancelled, and keeps those it has."""
    config = call.context.config
    asked = extension or Extension()
    seen, evidence = call.evidence(id)
    # Worked out first, since that may take a while and writers take turns.
    spec, plan = extended(asked, evidence, config.limits)
    spec = admit(spec, config.limits).quote.spec if seen.engine_version == engine_version() else spec
    with call.database.writing() as session:
        job = finding.find_to_change(session, call.viewer, id)

        def extend() -> str:
            jobs.check_extendable(job, seen.revision)
            call.check_room(session, job.owner_number)
            return jobs.extend(session, job, spec, plan)

        jobs.once(session, call.viewer, idempotency_key, jobs.fingerprint("extend", asked, id), extend)
    call.context.tickets.top_up(1)
    return read_job(call, id)


@router.post("/jobs/{id}/resume", status_code=202)
def resume_job(call: Caller, id: str, idempotency_key: IdempotencyKey = None) -> JobInfo:
    """Goes on with a job that was cancelled, or with a simulator's that failed, from what it had finished."""
    with call.database.writing() as session:
        job = finding.find_to_change(session, call.viewer, id)

        def resume() -> str:
            call.check_room(session, job.owner_number)
            return jobs.resume(session, job)

        jobs.once(session, call.viewer, idempotency_key, f"resume {id}", resume)
    call.context.tickets.top_up(1)
    return read_job(call, id)


@router.patch("/jobs/{id}")
def share_job(call: Caller, id: str, sharing: Sharing) -> JobInfo:
    """Shares a job with the team, or makes it private again."""
    with call.database.writing() as session:
        jobs.share(job := finding.find_to_change(session, call.viewer, id), sharing.shared)
        return finding.info_of(session, job)


@router.delete("/jobs/{id}", status_code=204)
def delete_job(call: Caller, id: str) -> None:
    """Removes a job and its runs and its folders for good, stopping it if need be."""
    space.delete_job(call.database, lambda session: finding.find_to_change(session, call.viewer, id))
