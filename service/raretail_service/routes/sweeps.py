"""One request that varies a field, and the jobs' results side by side."""

import json
import time
from typing import Any, Literal

from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool

from raretail_engine.admission.job import admit
from raretail_engine.admission.sweeps import expand
from raretail_engine.estimates.questions import answer
from raretail_engine.estimates.tails import errors, tail
from raretail_engine.results.jobs import ACTIVE, JobStatus, SweepInfo, SweepRow
from raretail_engine.results.tables import table_for
from raretail_engine.spec.job import SweepSpec
from raretail_service.context import Call, Caller, IdempotencyKey
from raretail_service.routes.jobs import MAX_WAIT_SECONDS, Shared, Wait
from raretail_service.routes.results import AS_IMAGE, pictured
from raretail_store import finding, jobs
from raretail_store.tables import Job

_PRECEDENCE: list[JobStatus] = ["running", "queued", "failed", "cancelled", "succeeded"]

router = APIRouter(prefix="/v1/sweeps", tags=["Sweeps"])


def _members(call: Call, sweep_id: str) -> list[Job]:
    with call.database.reading() as session:
        return finding.find_sweep(session, call.viewer, sweep_id)


def read_sweep(call: Call, sweep_id: str) -> SweepInfo:
    rows = []
    for member in _members(call, sweep_id):
        job, evidence = call.evidence(member.id)
        field, value = json.loads(job.sweep_setting or "")
        curve, spread = (tail(evidence).points, errors(evidence).points) if job.has_results else ([], [])
        question = table_for(evidence.spec).question
        found: dict[str, Any] = {"tail": curve} | {
            question: answer(evidence, question).points if job.has_results else []
        }
        rows.append(SweepRow(value=value, job=finding.summary_of(job), errors=spread, **found))
    return SweepInfo(
        id=sweep_id, field=field, status=min((row.job.status for row in rows), key=_PRECEDENCE.index), rows=rows
    )


@router.post("", status_code=202)
def submit_sweep(
    call: Caller, sweep: SweepSpec, response: Response, shared: Shared = False, idempotency_key: IdempotencyKey = None
) -> SweepInfo:
    """Queues an ordinary job for each value, or none if any is invalid."""
    config = call.context.config
    members = expand(sweep, lambda spec: admit(spec, config.limits))
    with call.database.writing() as session:

        def submit() -> str:
            call.check_room(session, call.viewer.number, len(members))
            new_id = jobs.new_id()
            for admitted, value in zip(members, sweep.values, strict=True):
                call.submit(session, admitted, shared, (new_id, sweep.field, value))
            return new_id

        sweep_id = jobs.once(session, call.viewer, idempotency_key, jobs.fingerprint("sweep", sweep, shared), submit)
    call.context.tickets.top_up(len(members))
    response.headers["Location"] = f"/v1/sweeps/{sweep_id}"
    return read_sweep(call, sweep_id)


@router.get("/{id}")
async def get_sweep(call: Caller, id: str, wait: Wait = 0) -> SweepInfo:
    """Each value's job, tail and errors."""
    deadline = time.monotonic() + min(wait, MAX_WAIT_SECONDS)
    for job in await run_in_threadpool(_members, call, id):
        if job.status in ACTIVE and (left := deadline - time.monotonic()) > 0:
            await call.context.watcher.wait(job.id, lambda pulse: pulse[0] not in ACTIVE, left)
    return await run_in_threadpool(read_sweep, call, id)


@router.get("/{id}/figure", response_class=Response, responses=AS_IMAGE)
async def get_sweep_figure(call: Caller, id: str, format: Literal["png", "svg"] = "png") -> Response:
    """The results against the swept value."""
    sweep = await run_in_threadpool(read_sweep, call, id)

    def figure() -> Any:
        from raretail_engine.figures.comparisons import sweep_figure

        return sweep_figure(sweep)

    return await pictured(figure, format)
