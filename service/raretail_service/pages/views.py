"""Signing in, the job list, a job's page, and the API's reference."""

import re
from typing import Any
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from raretail_engine.estimates.questions import answer
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.results.audit import AuditPoint
from raretail_engine.results.estimates import Tail
from raretail_engine.results.jobs import ACTIVE, JobInfo
from raretail_engine.results.rows import event_in_words
from raretail_engine.results.tables import rarest, table_for
from raretail_engine.spec.job import JobSpec, is_first_passage, stops_early
from raretail_engine.spec.method import Selecting
from raretail_engine.spec.writing import as_toml
from raretail_engine.version import engine_version
from raretail_service.context import COOKIE, Caller
from raretail_service.pages.describing import equations_of, facts_of
from raretail_service.pages.rendering import render, root_of
from raretail_service.routes.jobs import read_job
from raretail_service.routes.results import LONGEST_REPLAYED_RUN, tail_of, usable_evidence
from raretail_store import finding, people
from raretail_store.errors import ConflictError

COOKIE_SECONDS = 30 * 24 * 3600

MOST_AUDITED_POINTS = 50

router = APIRouter(include_in_schema=False)


async def form_fields(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


@router.get("/sign-in")
def sign_in_page(request: Request, next: str = "/") -> Response:
    return render(request, "sign_in.html", next=next, error=None)


@router.post("/sign-in")
async def sign_in(call: Caller) -> Response:
    fields = await form_fields(call.request)
    token = fields.get("token", "").strip()
    following = fields.get("next", "/")

    def is_known() -> bool:
        with call.database.reading() as session:
            return people.identify(session, token, None) is not None

    if not await run_in_threadpool(is_known):
        return render(call.request, "sign_in.html", 401, next=following, error="This token is unknown, or was revoked.")
    root = root_of(call.request)
    response = RedirectResponse(following if re.fullmatch(r"(/\w+)+", following, re.ASCII) else "/", 303)
    is_secure = call.request.url.scheme == "https" or call.request.headers.get("origin", "").startswith("https:")
    response.set_cookie(
        COOKIE,
        people.cookie_for(token),
        COOKIE_SECONDS,
        path=root or "/",
        httponly=True,
        samesite="lax",
        secure=is_secure,
    )
    return response


@router.post("/sign-out")
def sign_out(request: Request) -> Response:
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(COOKIE, path=root_of(request) or "/")
    return response


def _of_trajectories(spec: JobSpec) -> dict[str, str]:
    variables = (CATALOGUE[spec.model.name].model if spec.model.name in CATALOGUE else spec.model).state.values()
    has_more_to_show = (
        len(variables) > 1 or bool(spec.model.ensemble) or any(v.size or isinstance(v.initial, list) for v in variables)
    )
    figures = {"crossing": "The same paths, aligned on their crossing"} if is_first_passage(spec) else {}
    return figures | ({"state": "The whole state on the way"} if has_more_to_show else {})


def _has_return_times(call: Caller, job: JobInfo) -> bool:
    """Where passages do not come at an even rate, a return time means nothing."""
    if not is_first_passage(job.spec) or stops_early(job.spec):
        return False
    return any(point.status == "ok" for point in answer(usable_evidence(call, job.id)[1], "return_times").points)


def _figures(call: Caller, job: JobInfo, is_current: bool) -> dict[str, str]:
    """Only a job of this engine version is sure to have trajectories."""
    spec = job.spec
    of_trajectories = _of_trajectories(spec) if is_current else {}
    if spec.passage_time:
        first = {"tail": "Mean passage times"}
        later = {"return_levels": "Return levels", "paths": "How paths leave the usual states"}
        return first if job.status in ACTIVE else first | later | of_trajectories
    figures = {"tail": "The tail"}
    if job.status in ACTIVE:
        return figures
    figures |= {"paths": "How paths get there"} | of_trajectories | {"errors": "Relative error, beside brute force"}
    if isinstance((job.tuning.spec if job.tuning else spec).method, Selecting):
        figures["genealogy"] = "Kills and ancestors"
    has_return_times = _has_return_times(call, job)
    figures |= {"return_times": "Return times"} if has_return_times else {}
    return figures | ({"return_levels": "Return levels"} if has_return_times or spec.probabilities else {})


def _audit(call: Caller, job: JobInfo, labels: list[str]) -> list[tuple[AuditPoint, str]]:
    """Once the job has ended. With very many points, the page has the last, and links to them all."""
    points = [] if job.status in ACTIVE else answer(usable_evidence(call, job.id)[1], "audit").points
    return list(zip(points, labels, strict=False))[-MOST_AUDITED_POINTS:]


def _answer(spec: JobSpec, points: list[Any]) -> dict[str, str] | None:
    if not (point := rarest(spec, points)):
        return None
    _, headings, in_words = table_for(spec)
    cells = in_words(point)
    asked = f"Level at which {event_in_words(spec, 'level')} = {cells[0]}"
    return {
        "question": asked if spec.probabilities else event_in_words(spec, cells[0]),
        "value": cells[1],
        "interval": cells[headings.index("95% interval")],
        "status": point.status,
    }


@router.get("/jobs/{id}")
def job_page(call: Caller, id: str, part: bool = False) -> Response:
    """With `part`, only what changes while the job runs."""
    job = read_job(call, id)
    question, headings, in_words = table_for(job.spec)
    try:
        tail = tail_of(call, id)[1]
        points = tail.points if question == "tail" else answer(usable_evidence(call, id)[1], question).points
    except ConflictError:
        tail = Tail(points=[])
        points = []
    with call.database.reading() as session:
        row = finding.find_job(session, call.viewer, id)
    is_current = row.engine_version == engine_version() and (row.seconds_per_run or 0) < LONGEST_REPLAYED_RUN
    is_reached = any(point.status != "not_reached" for point in points)
    figures = _figures(call, job, is_current or bool(row.folder)) if is_reached else {}
    return render(
        call.request,
        "job_state.html" if part else "job.html",
        job=job,
        is_active=job.status in ACTIVE,
        may_change=job.owner == call.viewer.name or call.viewer.is_admin,
        event=event_in_words(job.spec),
        question=question,
        answer=_answer(job.spec, points),
        headings=headings,
        rows=[(point, in_words(point)) for point in points] if figures or job.status not in ACTIVE else [],
        notes=tail.notes,
        audit=_audit(call, job, [in_words(point)[0] for point in points]) if points else [],
        figures=figures,
        spec=as_toml(job.spec),
        equations=equations_of(job.spec.model, job.spec.dt == "auto"),
        facts=facts_of(job.spec),
        can_resume=row.can_resume,
        is_outside=bool(row.folder),
        is_current=is_current,
    )


def _type_of(schema: dict[str, Any]) -> list[tuple[str, bool]]:
    """Words, each marked if it names another schema."""
    if "$ref" in schema:
        return [(schema["$ref"].rpartition("/")[2], True)]
    if options := [
        option for option in schema.get("anyOf") or schema.get("oneOf") or [] if option.get("type") != "null"
    ]:
        return [word for option in options for word in [("or", False), *_type_of(option)]][1:]
    if "enum" in schema or "const" in schema:
        return [(" | ".join(map(str, schema.get("enum") or [schema["const"]])), False)]
    for key, words in (("items", "list of"), ("additionalProperties", "table of")):
        if isinstance(schema.get(key), dict):
            return [(words, False), *_type_of(schema[key])]
    return [(schema.get("type", "any"), False)]


@router.get("/docs")
def reference(request: Request) -> Response:
    return render(request, "docs.html", api=request.app.openapi(), type_of=_type_of)
