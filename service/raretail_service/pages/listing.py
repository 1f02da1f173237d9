"""Pages of several jobs: the list, a comparison, and a sweep."""

from collections import defaultdict
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool

from raretail_engine.errors import SpecError, refusal
from raretail_engine.results.differences import differences, labels_of, settings_in_words, value_in_words
from raretail_engine.results.jobs import ACTIVE, JobStatus, JobSummary
from raretail_engine.results.ratios import RATIO_HEADINGS, RatioPoint, ratio_in_words
from raretail_engine.results.rows import event_in_words
from raretail_engine.results.tables import headline, table_for
from raretail_engine.spec.job import JobSpec
from raretail_service.context import Call, Caller
from raretail_service.pages.rendering import render
from raretail_service.routes.jobs import Cursor, NamePart, list_jobs, read_job
from raretail_service.routes.results import asker, get_ratio, pictured, usable_evidence
from raretail_service.routes.sweeps import read_sweep
from raretail_store import finding, runs
from raretail_store.errors import ConflictError

PAGE_SIZE = 50
LISTED_SETTINGS = 4
MOST_COMPARED = 8
MOST_FIELDS = 60

router = APIRouter(include_in_schema=False)
Picked = Annotated[list[str] | None, Query()]


def _settings(jobs: list[JobSummary]) -> dict[str, str]:
    """By job: what sets it apart from the others of its model."""
    by_model = defaultdict(list)
    for job in jobs:
        by_model[job.spec.model.name, *sorted(job.spec.model.state)].append(job)
    found: dict[str, str] = {}
    for alike in by_model.values():
        differing = differences([job.spec for job in alike])
        found |= {job.id: settings_in_words(differing, k, LISTED_SETTINGS) for k, job in enumerate(alike)}
    return found


def _headlines(call: Call, jobs: list[JobSummary]) -> dict[str, str]:
    found = dict.fromkeys((job.id for job in jobs), "")
    with call.database.reading() as session:
        for job in filter(lambda job: job.status == "succeeded", jobs):
            row = finding.find_job(session, call.viewer, job.id)
            found[job.id] = row.headline or ""
            if not row.headline and table_for(job.spec).question == "tail":  # As stored before there were headlines.
                found[job.id] = headline(job.spec, runs.stored_tail(session, row).points)
    return found


@router.get("/")
def job_list(call: Caller, cursor: Cursor = None, status: str = "", name: NamePart = None) -> Response:
    statuses = get_args(JobStatus)
    known = next((known for known in statuses if known == status), None)
    page = list_jobs(call, cursor, PAGE_SIZE, known, name or None)
    filters = {"statuses": statuses, "status": status, "name": name or ""}
    found = {"settings": _settings(page.jobs), "headlines": _headlines(call, page.jobs)}
    return render(call.request, "jobs.html", page=page, **filters, **found)


def _picked(ids: list[str] | None) -> list[str]:
    if not 1 <= len(picked := list(dict.fromkeys(ids or []))) <= MOST_COMPARED:
        raise refusal("", f"pick from 1 to {MOST_COMPARED} jobs in the list, to compare them")
    return picked


def _ratio_rows(call: Call, job_id: str, other_id: str) -> list[tuple[RatioPoint, list[str]]]:
    """None for jobs that have no ratio."""
    try:
        return [(point, ratio_in_words(point)) for point in get_ratio(call, job_id, other_id).points]
    except (SpecError, ConflictError):
        return []


@router.get("/compare")
def comparison_page(call: Caller, job: Picked = None) -> Response:
    jobs = [read_job(call, job_id) for job_id in _picked(job)]
    specs = [each.spec for each in jobs]
    drawn = [each for each in jobs if each.status != "failed"]
    rows = [(field, list(map(value_in_words, values))) for field, values in differences(specs).items()]
    labelled = list(zip(jobs, labels_of(specs), strict=True))
    ratios = [(label, _ratio_rows(call, each.id, jobs[-1].id)) for each, label in labelled[:-1]]
    return render(
        call.request,
        "compare.html",
        jobs=labelled,
        ratios=[pair for pair in ratios if pair[1]],
        ratio_headings=RATIO_HEADINGS,
        rows=rows[:MOST_FIELDS],
        hidden=max(len(rows) - MOST_FIELDS, 0),
        headlines=_headlines(call, list(jobs)),
        has_figure=len(drawn) == len(jobs) and len({bool(spec.passage_time) for spec in specs}) == 1,
        is_active=any(each.status in ACTIVE for each in jobs),
    )


@router.get("/compare/figure")
async def comparison_image(call: Caller, job: Picked = None) -> Response:
    evidences = [(await run_in_threadpool(usable_evidence, call, job_id))[1] for job_id in _picked(job)]

    def figure() -> Any:
        from raretail_engine.figures.comparisons import comparison_figure

        return comparison_figure([(evidence.spec, asker(evidence)) for evidence in evidences])

    return await pictured(figure)


def _event(specs: list[JobSpec]) -> str:
    events = {event_in_words(spec) for spec in specs}
    return events.pop() if len(events) == 1 else ""


@router.get("/sweeps/{id}")
def sweep_page(call: Caller, id: str) -> Response:
    sweep = read_sweep(call, id)
    question, headings, in_words = table_for(sweep.rows[0].job.spec)
    rows = [
        (value_in_words(row.value), row.job, [(point, in_words(point)) for point in getattr(row, question)])
        for row in sweep.rows
    ]
    event = _event([row.job.spec for row in sweep.rows])
    shown = {"headings": headings, "rows": rows, "event": event, "is_active": sweep.status in ACTIVE}
    return render(call.request, "sweep.html", sweep=sweep, **shown)
