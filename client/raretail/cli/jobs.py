"""Commands that run jobs and look at them."""

import importlib
import sys
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from raretail.cli.options import UNNAMED_FIGURE, AsJson, DataDir, JobId, Kind, PlotFile, SaveFile, SpecFile, Url
from raretail_engine.errors import RaretailError, printable

if TYPE_CHECKING:
    from raretail.client import Job
    from raretail.result import Result


def _check_outputs(plot: Path | None, save: Path | None) -> None:
    """Before the job, so that a typing mistake does not cost its time."""
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".eps"):
        raise RaretailError(f"cannot save a figure as {plot}: end its name with .png, .pdf or .svg")
    for file in filter(None, (plot, save)):
        if not file.parent.is_dir():
            raise RaretailError(f"cannot write {file}: there is no folder {file.parent}")


def _named(plot: Path | None, stem: str, kind: Kind) -> Path | None:
    return Path(f"{stem}{'' if kind == 'tail' else '-' + kind}.png") if plot == UNNAMED_FIGURE else plot


def _report(
    job: "Job", result: "Result", as_json: bool, plot: Path | None, save: Path | None, kind: Kind = "tail"
) -> None:
    if as_json:
        from raretail_engine.results.tables import table_for

        print(getattr(result, table_for(result.spec).question).model_dump_json())
        notes = [f"Warning: {printable(warning)}" for warning in result.warnings]
    else:
        cost = f"{result.cost.model_steps:.3g} model steps, {result.cost.cpu_seconds:.1f} s of CPU"
        print(result, *(result.tuning.summary if result.tuning else []), sep="\n")
        notes = [f"Job {job.id} {job.status}: {cost}, seed {result.spec.seed}."]
    if plot:
        result.plot(plot, kind=kind)
    if save:
        result.save(save)
    notes += [
        f"The {what} is saved in {printable(str(file))}" for what, file in (("figure", plot), ("result", save)) if file
    ]
    for note in notes:
        print(note, file=sys.stderr if as_json else sys.stdout)


def _run_sweep(document: Any, url: str | None, data_dir: Path | None, as_json: bool, plot: Path | None) -> None:
    from raretail.cli.connection import connect
    from raretail.terminal import columns
    from raretail_engine.results.tables import table_for
    from raretail_engine.spec.job import SweepSpec
    from raretail_engine.spec.reading import validate

    sweep = validate(SweepSpec, document)
    with connect(url, data_dir, runs_jobs=True) as client:
        submitted = client.sweep(sweep.spec, sweep.field, sweep.values)
        done = submitted.wait()
    if plot:
        submitted.plot(plot)
        print(f"The figure is saved in {printable(str(plot))}", file=sys.stderr)
    question, headings, in_words = table_for(done.rows[0].job.spec)
    rows = [[str(row.value), *in_words(point)] for row in done.rows for point in getattr(row, question)]
    print(done.model_dump_json() if as_json else columns([done.field, *headings], rows))
    for row in done.rows:
        for text in filter(None, [row.job.error, *row.job.warnings]):
            print(printable(f"With {row.value}: {text}"), file=sys.stderr)
    if done.status != "succeeded":
        raise RaretailError("not every job of the sweep succeeded")


def run(
    spec: SpecFile,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    plot: PlotFile = None,
    kind: Kind = "tail",
    save: SaveFile = None,
) -> None:
    """Run a job, or a sweep, and print its tail. Starts a service for the time it takes, if none is running."""
    from raretail.cli.connection import connect
    from raretail.spec_files import read_document
    from raretail_engine.spec.job import JobSpec
    from raretail_engine.spec.reading import validate

    document = read_document(spec)
    plot = _named(plot, spec.stem, kind)
    _check_outputs(plot, save)
    if isinstance(document, dict) and "spec" in document:
        if save:
            raise RaretailError("--save is for one job, not a sweep")
        return _run_sweep(document, url, data_dir, as_json, plot)
    checked = validate(JobSpec, document)
    with connect(url, data_dir, runs_jobs=True) as client:
        job = client.submit(checked)
        for warning in job.info.warnings if sys.stderr.isatty() else ():  # Now, since the job may be long and in vain.
            print(f"Warning: {printable(warning)}", file=sys.stderr)
        if plot:
            importlib.import_module("raretail_engine.figures.results")  # It is slow to load, so while the job runs.
        return _report(job, job.wait(), as_json, plot, save, kind)


def jobs(url: Url = None, data_dir: DataDir = None, limit: Annotated[int, typer.Option(min=1)] = 20) -> None:
    """List jobs, newest first."""
    from raretail.cli.connection import connect
    from raretail.terminal import columns

    with connect(url, data_dir) as client:
        rows = [
            [job.id, job.status, f"{job.progress:.0%}", f"{job.created_at.astimezone():%Y-%m-%d %H:%M}", job.name or ""]
            for job in islice(client.jobs(), limit)
        ]
    print(columns(["Job", "Status", "Progress", "Submitted", "Name"], rows, left=(0, 1, 3, 4)))


def show(
    job_id: JobId,
    url: Url = None,
    data_dir: DataDir = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for the job to end.")] = False,
    as_json: AsJson = False,
    plot: PlotFile = None,
    kind: Kind = "tail",
    save: SaveFile = None,
) -> None:
    """Print a job's tail, as far as it has come."""
    from raretail.cli.connection import connect

    _check_outputs(plot, save)
    with connect(url, data_dir, runs_jobs=wait) as client:
        job = client.job(job_id)
        _report(job, job.wait() if wait else job.result(), as_json, _named(plot, job.id, kind), save, kind)


def ratio(
    job_id: JobId,
    other_id: Annotated[str, typer.Argument(metavar="OTHER", help="The job to compare it with.")],
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Print how much likelier each threshold is in one job than in another."""
    from raretail.cli.connection import connect
    from raretail.terminal import columns
    from raretail_engine.results.ratios import RATIO_HEADINGS, ratio_in_words

    with connect(url, data_dir) as client:
        found = client.job(job_id).result().ratio(client.job(other_id).result())
    table = columns(RATIO_HEADINGS, list(map(ratio_in_words, found.points)))
    reasons = [printable(f"At {ratio_in_words(point)[0]}, {point.reason}.") for point in found.points if point.reason]
    print(found.model_dump_json() if as_json else "\n".join([table, *reasons]))


def cancel(job_id: JobId, url: Url = None, data_dir: DataDir = None) -> None:
    """Stop a job, and keep its finished runs."""
    from raretail.cli.connection import connect

    with connect(url, data_dir) as client:
        job = client.job(job_id).cancel()
    print(f"Job {job.id} {job.status}.")


def extend(job_id: JobId, url: Url = None, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Add runs to a job that has ended: twice the replicas, or half the error."""
    from raretail.cli.connection import connect

    with connect(url, data_dir, runs_jobs=True) as client:
        job = client.job(job_id).extend()
        _report(job, job.wait(), as_json, None, None)


def resume(job_id: JobId, url: Url = None, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Go on with a job that was cancelled, or with a simulator's that failed."""
    from raretail.cli.connection import connect

    with connect(url, data_dir, runs_jobs=True) as client:
        job = client.job(job_id).resume()
        _report(job, job.wait(), as_json, None, None)


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for the figures, the table and the specs.")] = Path(
        "reproduction"
    ),
    url: Url = None,
    data_dir: DataDir = None,
) -> None:
    """Run the experiments of Wouters and Bouchet's paper, and compare our figures with theirs."""
    from raretail.cli.connection import connect
    from raretail.paper.report import reproduce_paper

    out.mkdir(parents=True, exist_ok=True)
    with connect(url, data_dir, runs_jobs=True) as client:
        print(reproduce_paper(client, out))
    print(f"The figures, this table and the specs are in {printable(str(out))}")
