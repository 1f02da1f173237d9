"""A job's results. While it runs, and after it is cancelled, they come from the runs that have finished."""

import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Annotated, Any, Literal

import anyio
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BeforeValidator

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.questions import answer
from raretail_engine.estimates.ratios import ratio
from raretail_engine.estimates.report import report
from raretail_engine.results.audit import Audit
from raretail_engine.results.estimates import (
    CheckReport,
    Errors,
    FigureKind,
    Lineages,
    PassageTimes,
    Paths,
    Quantiles,
    ReturnTimes,
    Runs,
    Scgf,
    Tail,
)
from raretail_engine.results.ratios import Ratio
from raretail_engine.results.rows import tail_csv
from raretail_engine.results.tables import as_csv, points_csv
from raretail_engine.results.trajectories import MOST_TRAJECTORIES, USUAL_COUNT, Trajectories
from raretail_engine.spec.fields import Real
from raretail_engine.spec.job import MAX_PROBABILITIES
from raretail_engine.storage.archive import Manifest, write_archive
from raretail_service.context import Call, Caller
from raretail_service.routes.jobs import PageSize
from raretail_store import finding, runs
from raretail_store.errors import ConflictError
from raretail_store.tables import Job

NETCDF = "application/x-netcdf"
IMAGE_TYPES = {"png": "image/png", "svg": "image/svg+xml"}
# matplotlib is not safe on several threads, and requests that wait for it must not hold one.
_drawing = anyio.CapacityLimiter(1)
_replaying = anyio.CapacityLimiter(1)
LONGEST_REPLAYED_RUN = 20.0


def _split(values: Any) -> Any:
    return values and [part for value in values for part in value.split(",")]


router = APIRouter(prefix="/v1/jobs/{id}", tags=["Results"])
Numbers = Annotated[list[Real] | None, BeforeValidator(_split), Query(description="Repeated, or separated by commas")]
Threshold = Annotated[Real | None, Query(description="Default: the rarest that is ok")]
Tracked = Annotated[str | None, Query(description="One of the spec's `paths`; default: the observable")]
Format = Literal["json", "csv"] | None
OR_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}
AS_IMAGE: dict[int | str, dict[str, Any]] = {200: {"content": {kind: {} for kind in IMAGE_TYPES.values()}}}
WeightIndex = Annotated[int | None, Query(description="Default: the weight that the tail uses there")]


def usable_evidence(call: Call, job_id: str) -> tuple[Job, Evidence]:
    job, evidence = call.evidence(job_id)
    if not job.has_results:
        raise ConflictError(f"the job failed, so it has no results: {job.error}")
    return job, evidence


def asker(evidence: Evidence) -> Callable[..., Any]:
    def ask(question: str, **parameters: Any) -> Any:
        if question != "trajectories":
            return answer(evidence, question, **parameters)
        from raretail_engine.replay.trajectories import trajectories  # Loading the particle loop takes a moment.

        return trajectories(evidence, **parameters, longest_run=LONGEST_REPLAYED_RUN)

    return ask


async def pictured(draw: Callable[[], Any], format: str = "png", headers: dict[str, str] | None = None) -> Response:
    image = await anyio.to_thread.run_sync(lambda: draw().encoded(format), limiter=_drawing)
    return Response(image, media_type=IMAGE_TYPES[format], headers=headers)


def _ask(call: Call, job_id: str, question: str, **parameters: Any) -> Any:
    return answer(usable_evidence(call, job_id)[1], question, **parameters)


def tail_of(call: Call, job_id: str) -> tuple[Job, Tail]:
    with call.database.reading() as session:
        job = finding.find_job(session, call.viewer, job_id)
        if job.status == "succeeded":
            return job, runs.stored_tail(session, job)
    return job, _ask(call, job_id, "tail")


def _download(job: Job, ending: str, how: str = "attachment") -> dict[str, str]:
    stem = re.sub(r"[^A-Za-z0-9]+", "-", job.name or "").strip("-")[:60] or job.id
    return {"Content-Disposition": f'{how}; filename="{stem}{ending}"'}


def _wants_csv(call: Call, format: Format) -> bool:
    return format == "csv" or (format is None and call.request.headers.get("accept", "").startswith("text/csv"))


@router.get("/tail", response_model=Tail, responses=OR_CSV)
def get_tail(
    call: Caller,
    id: str,
    thresholds: Numbers = None,
    threshold: Numbers = None,
    format: Format = None,
) -> Any:
    """The probability of passing each threshold. Others than the job's own are answered from a bounded sample."""
    job, tail = tail_of(call, id)
    if asked := (thresholds or []) + (threshold or []):
        call.context.config.limits.check("max_thresholds", "thresholds", len(asked), "thresholds")
        tail = _ask(call, id, "tail", thresholds=asked)
    if _wants_csv(call, format):
        return Response(tail_csv(tail), media_type="text/csv", headers=_download(job, "-tail.csv"))
    return tail


def _table(call: Call, job_id: str, format: Format, question: str, **parameters: Any) -> Any:
    job, evidence = usable_evidence(call, job_id)
    reply = answer(evidence, question, **parameters)
    if _wants_csv(call, format):
        return Response(points_csv(reply.points), media_type="text/csv", headers=_download(job, f"-{question}.csv"))
    return reply


@router.get("/passage_times", response_model=PassageTimes, responses=OR_CSV)
def get_passage_times(call: Caller, id: str, format: Format = None) -> Any:
    """For a job with `passage_time`: the mean time until each threshold is first passed."""
    return _table(call, id, format, "passage_times")


@router.get("/quantiles", response_model=Quantiles, responses=OR_CSV)
def get_quantiles(call: Caller, id: str, probabilities: Numbers = None, format: Format = None) -> Any:
    """The level that has each probability, and the expected shortfall beyond it. Default: the job's own."""
    if len(probabilities or []) > MAX_PROBABILITIES:
        raise refusal("probabilities", f"ask for at most {MAX_PROBABILITIES}")
    return _table(call, id, format, "quantiles", probabilities=probabilities)


@router.get("/audit", response_model=Audit)
def get_audit(call: Caller, id: str) -> Any:
    """For each point of the job's question: what was checked, what was found, and what was not checked."""
    return _ask(call, id, "audit")


@router.get("/ratio", response_model=Ratio)
def get_ratio(call: Caller, id: str, to: Annotated[str, Query(description="The other job's id")]) -> Ratio:
    """This job's probabilities over another's, with intervals and attributable fractions."""
    return ratio(usable_evidence(call, id)[1], usable_evidence(call, to)[1])


@router.get("/report", response_class=Response, responses={200: {"content": {"text/markdown": {}}}})
def get_report(call: Caller, id: str) -> Response:
    """A page for a paper's methods section: the question, the method, what was checked, the table, and references."""
    job, evidence = usable_evidence(call, id)
    text = report(evidence, job.engine_version, finding.summary_of(job).warnings)
    return Response(text, media_type="text/markdown", headers=_download(job, "-report.md"))


@router.get("/errors", response_model=Errors)
def get_errors(call: Caller, id: str, thresholds: Numbers = None) -> Any:
    """Each weight's relative error, and the gain over brute force."""
    call.context.config.limits.check("max_thresholds", "thresholds", len(thresholds or []), "thresholds")
    return _ask(call, id, "errors", thresholds=thresholds)


@router.get("/paths", response_model=Paths)
def get_paths(
    call: Caller, id: str, threshold: Threshold = None, expression: Tracked = None, weight: WeightIndex = None
) -> Any:
    """How the system gets there: the ancestral paths that pass a threshold."""
    return _ask(call, id, "paths", threshold=threshold, expression=expression, weight=weight)


@router.get("/trajectories", response_model=Trajectories, responses={200: {"content": {NETCDF: {}}}})
async def get_trajectories(
    call: Caller,
    id: str,
    threshold: Threshold = None,
    count: Annotated[int, Query(ge=1, le=MOST_TRAJECTORIES, description="At most so many")] = USUAL_COUNT,
    state: Annotated[bool, Query(description="With every variable, and not only the observable")] = False,
    weight: WeightIndex = None,
    format: Literal["json", "netcdf"] = "json",
) -> Response:
    """A weighted sample of whole paths to a threshold, on an even grid. Runs are made again for this."""

    def respond() -> Response:
        job, evidence = usable_evidence(call, id)
        found = asker(evidence)("trajectories", threshold=threshold, count=count, state=state, weight=weight)
        if format == "json":
            return Response(found.model_dump_json(), media_type="application/json")
        return Response(found.to_netcdf(), media_type=NETCDF, headers=_download(job, "-trajectories.nc"))

    return await anyio.to_thread.run_sync(respond, limiter=_replaying)


@router.get("/lineages", response_model=Lineages, responses=OR_CSV)
def get_lineages(
    call: Caller,
    id: str,
    threshold: Annotated[Real | None, Query(description="Default: every lineage")] = None,
    weight: WeightIndex = None,
    format: Format = None,
) -> Any:
    """For an outside simulator: the lineages that survive, with their weights and their segments' folders."""
    job, evidence = usable_evidence(call, id)
    reply = answer(evidence, "lineages", threshold=threshold, weight=weight)
    if _wants_csv(call, format):
        return Response(as_csv(reply.rows()), media_type="text/csv", headers=_download(job, "-lineages.csv"))
    return reply


@router.get("/runs", response_model=Runs)
def get_runs(
    call: Caller,
    id: str,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,9}-[0-9]{1,9}$")] = None,
    limit: PageSize = 100,
) -> Any:
    """Each run's own estimates, beside the job's thresholds. Pilots and checks are left out."""
    return _ask(call, id, "runs", cursor=cursor, limit=limit)


@router.get("/checks", response_model=CheckReport)
def get_checks(call: Caller, id: str) -> Any:
    """The outcome of the noise and time-step checks."""
    return _ask(call, id, "checks")


@router.get("/return_times", response_model=ReturnTimes)
def get_return_times(call: Caller, id: str, thresholds: Numbers = None) -> Any:
    """For a maximum or minimum: the mean time between exceedances of each threshold."""
    call.context.config.limits.check("max_thresholds", "thresholds", len(thresholds or []), "thresholds")
    return _ask(call, id, "return_times", thresholds=thresholds or None)


@router.get("/scgf", response_model=Scgf)
def get_scgf(call: Caller, id: str, k: Numbers = None) -> Any:
    """For a time average: the scaled cumulant generating function."""
    call.context.config.limits.check("max_thresholds", "k", len(k or []), "values")
    return _ask(call, id, "scgf", k=k)


@router.get("/figure", response_class=Response, responses=AS_IMAGE)
async def get_figure(
    call: Caller,
    id: str,
    kind: FigureKind = "tail",
    format: Literal["png", "svg"] = "png",
    threshold: Threshold = None,
    expression: Tracked = None,
    weight: WeightIndex = None,
) -> Response:
    """A figure. The last three parameters choose the paths."""

    job, evidence = await anyio.to_thread.run_sync(usable_evidence, call, id)

    def figure() -> Any:
        from raretail_engine.figures.results import draw

        return draw(kind, evidence.spec, asker(evidence), threshold=threshold, expression=expression, weight=weight)

    return await pictured(figure, format, _download(job, f"-{kind}.{format}", "inline"))


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(partial(file.read, 2**20), b"")


@router.get("/archive", response_class=Response, responses={200: {"content": {"application/zip": {}}}})
def get_archive(call: Caller, id: str) -> Response:
    """The spec, seed and runs as one file, which `raretail.Result.load` opens."""
    job, evidence = usable_evidence(call, id)
    about = finding.summary_of(job)
    tail = tail_of(call, id)[1] if job.status == "succeeded" else answer(evidence, "tail")
    manifest = Manifest(
        engine_version=job.engine_version,
        spec=about.spec,
        warnings=about.warnings,
        cost=about.cost,
        tail=tail,
        plan=evidence.plan,
    )
    file = tempfile.TemporaryFile()  # noqa: SIM115 - the response closes it.
    write_archive(file, manifest, evidence.runs, evidence.part_by_replica)
    return StreamingResponse(_chunks(file), media_type="application/zip", headers=_download(job, ".raretail"))
