"""Signing in, the job list, a job's page, and the API's reference."""

import re
from typing import Any, get_args
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from raretail_engine.estimates.questions import answer
from raretail_engine.results.estimates import Tail
from raretail_engine.results.jobs import ACTIVE, JobInfo, JobStatus
from raretail_engine.results.rows import event_in_words
from raretail_engine.results.tables import table_for
from raretail_engine.spec.job import is_first_passage
from raretail_engine.spec.writing import as_toml
from raretail_service.context import COOKIE, Caller
from raretail_service.pages.rendering import render
from raretail_service.routes.jobs import Cursor, NamePart, list_jobs, read_job
from raretail_service.routes.results import tail_of, usable_evidence
from raretail_store import people
from raretail_store.errors import ConflictError

COOKIE_SECONDS = 30 * 24 * 3600
PAGE_SIZE = 50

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
    response = RedirectResponse(following if re.fullmatch(r"(/\w+)+", following, re.ASCII) else "/", 303)
    is_secure = call.request.url.scheme == "https" or call.request.headers.get("origin", "").startswith("https:")
    response.set_cookie(
        COOKIE, people.cookie_for(token), COOKIE_SECONDS, httponly=True, samesite="lax", secure=is_secure
    )
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(COOKIE)
    return response


@router.get("/")
def job_list(call: Caller, cursor: Cursor = None, status: str = "", name: NamePart = None) -> Response:
    statuses = get_args(JobStatus)
    page = list_jobs(
        call, cursor, PAGE_SIZE, next((known for known in statuses if known == status), None), name or None
    )
    return render(call.request, "jobs.html", page=page, statuses=statuses, status=status, name=name or "")


def _figures(job: JobInfo) -> dict[str, str]:
    spec = job.spec
    if spec.passage_time:
        first = {"tail": "Mean passage times"}
        later = {"return_levels": "Return levels", "paths": "How paths leave the usual states"}
        return first if job.status in ACTIVE else first | later
    figures = {"tail": "The tail"}
    if job.status in ACTIVE:
        return figures
    figures |= {"paths": "How paths get there", "errors": "Relative error, beside brute force"}
    if not spec.until and (job.tuning.spec if job.tuning else spec).method.name != "splitting":
        figures["genealogy"] = "Kills and ancestors"
    has_return_times = is_first_passage(spec) and not spec.until
    figures |= {"return_times": "Return times"} if has_return_times else {}
    return figures | ({"return_levels": "Return levels"} if has_return_times or spec.probabilities else {})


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
    figures = _figures(job) if any(point.status != "not_reached" for point in points) else {}
    return render(
        call.request,
        "job_state.html" if part else "job.html",
        job=job,
        is_active=job.status in ACTIVE,
        may_change=job.owner == call.viewer.name or call.viewer.is_admin,
        event=event_in_words(job.spec),
        question=question,
        headings=headings,
        rows=[(point, in_words(point)) for point in points] if figures or job.status not in ACTIVE else [],
        notes=tail.notes,
        figures=figures,
        spec=as_toml(job.spec),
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
