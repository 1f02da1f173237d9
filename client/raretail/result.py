"""A job's results, the same whether they came from a service, from `estimate` or from a file."""

import base64
import html
import io
import math
import os
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from raretail.extras import optional
from raretail.terminal import as_plain_text
from raretail_engine.errors import quoted, refusal, suggestion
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
    RunEstimate,
    Scgf,
    Tail,
)
from raretail_engine.results.jobs import Cost, Tuning
from raretail_engine.results.ratios import Ratio
from raretail_engine.results.rows import COLUMNS, event_in_words, tail_rows
from raretail_engine.results.tables import flat_rows, table_for
from raretail_engine.results.trajectories import USUAL_COUNT, Trajectories
from raretail_engine.spec.job import JobSpec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from raretail_engine.estimates.evidence import Evidence
    from raretail_engine.storage.archive import Manifest

File = str | os.PathLike[str]


class Result:
    """`spec` has every default filled in, the seed among them. Read `warnings` before you trust `tail`."""

    def __init__(
        self,
        spec: JobSpec,
        warnings: list[str],
        cost: Cost,
        tuning: Tuning | None,
        tail: Tail,
        ask: Callable[..., Any],
        write: Callable[[IO[bytes]], None],
    ) -> None:
        self.spec = spec
        self.warnings = warnings
        self.cost = cost
        self.tuning = tuning
        self.tail = tail
        self._ask = ask
        self._write = write

    def tail_at(self, thresholds: float | Iterable[float]) -> Tail:
        """At other thresholds than the spec's, from a bounded sample of each run."""
        return cast(Tail, self._ask("tail", thresholds=finite("thresholds", thresholds)))

    @cached_property
    def audit(self) -> Audit:
        """For each point of the job's question: what was checked, what was found, and what was not checked."""
        return cast(Audit, self._ask("audit"))

    @cached_property
    def errors(self) -> Errors:
        return cast(Errors, self._ask("errors"))

    @cached_property
    def checks(self) -> CheckReport:
        return cast(CheckReport, self._ask("checks"))

    @cached_property
    def return_times(self) -> ReturnTimes:
        return cast(ReturnTimes, self._ask("return_times"))

    @cached_property
    def passage_times(self) -> PassageTimes:
        return cast(PassageTimes, self._ask("passage_times"))

    @cached_property
    def quantiles(self) -> Quantiles:
        """The levels of the spec's `probabilities`."""
        return cast(Quantiles, self._ask("quantiles"))

    def quantiles_at(self, probabilities: float | Iterable[float]) -> Quantiles:
        """At other probabilities than the spec's, as far as its runs can tell."""
        return cast(Quantiles, self._ask("quantiles", probabilities=finite("probabilities", probabilities)))

    @property
    def _points(self) -> Any:
        """Of what the spec asks for."""
        return getattr(self, table_for(self.spec).question).points

    @cached_property
    def runs(self) -> list[RunEstimate]:
        pages = [self._ask("runs", limit=1000)]
        while pages[-1].next:
            pages.append(self._ask("runs", limit=1000, cursor=pages[-1].next))
        return [run for page in pages for run in page.runs]

    def paths(
        self, threshold: float | None = None, *, expression: str | None = None, weight: int | None = None
    ) -> Paths:
        """The ancestral paths that pass a threshold: by default the rarest that is ok."""
        threshold = None if threshold is None else finite("threshold", threshold)[0]
        return cast(Paths, self._ask("paths", threshold=threshold, expression=expression, weight=weight))

    def trajectories(
        self,
        threshold: float | None = None,
        count: int = USUAL_COUNT,
        *,
        state: bool = False,
        weight: int | None = None,
    ) -> Trajectories:
        """A weighted sample of whole paths to a threshold, on an even grid; with `state`, of every variable."""
        threshold = None if threshold is None else finite("threshold", threshold)[0]
        return cast(
            Trajectories, self._ask("trajectories", threshold=threshold, count=count, state=state, weight=weight)
        )

    def lineages(self, threshold: float | None = None, *, weight: int | None = None) -> Lineages:
        """An outside simulator's surviving lineages: those that pass a threshold, or else all."""
        threshold = None if threshold is None else finite("threshold", threshold)[0]
        return cast(Lineages, self._ask("lineages", threshold=threshold, weight=weight))

    def composite(
        self, output: str | Callable[[Path], Any], threshold: float | None = None, *, weight: int | None = None
    ) -> Any:
        """The weighted mean of a simulator's output over those lineages, in xarray.

        `output` names a NetCDF, CSV or .npy file in each segment's folder, or is a function that reads such a folder.
        """
        from raretail.composites import composite_of

        return composite_of(self.lineages(threshold, weight=weight), output)

    def scgf(self, k: float | Iterable[float] | None = None) -> Scgf:
        """The scaled cumulant generating function of a time average."""
        return cast(Scgf, self._ask("scgf", k=None if k is None else finite("k", k)))

    def ratio(self, other: "Result") -> Ratio:
        """This job's probabilities over the other's, at this job's thresholds."""
        from raretail_engine.estimates.ratios import ratio

        if not isinstance(other, Result):
            raise TypeError("ratio takes another Result; of a job, pass job.wait()")
        return ratio(self._whole()[1], other._whole()[1])

    @cached_property
    def report(self) -> str:
        """A page of Markdown: the question, the method, what was checked, the table, and references."""
        from raretail_engine.estimates.report import report

        manifest, evidence = self._whole()
        return report(evidence, manifest.engine_version, manifest.warnings)

    def _whole(self) -> tuple["Manifest", "Evidence"]:
        """Through the archive, which a result has wherever it came from."""
        stream = io.BytesIO()
        self._write(stream)
        stream.seek(0)
        return _opened(stream)

    def plot(
        self,
        file: File | None = None,
        *,
        kind: FigureKind = "tail",
        threshold: float | None = None,
        expression: str | None = None,
        weight: int | None = None,
    ) -> "Figure":
        """A matplotlib figure, saved too if `file` is given. The last three arguments choose the paths."""
        from raretail_engine.figures.results import FIGURES, draw

        if kind not in FIGURES:
            raise ValueError(f"there is no figure {quoted(kind)}; {suggestion(kind, FIGURES)}")
        if file in FIGURES:
            raise ValueError(f"the first argument is a file; write plot(kind={file!r})")
        figure = draw(kind, self.spec, self._ask, threshold=threshold, expression=expression, weight=weight)
        return figure.saved(file)

    def to_pandas(self) -> Any:
        """The tail, or the passage times or levels that the spec asks for, as a DataFrame with a row for each."""
        if table_for(self.spec).question != "tail":
            frame = optional("pandas").DataFrame(flat_rows(self._points))
            return frame.astype(dict.fromkeys(frame.columns, "float64") | {"status": "str"})
        types = dict.fromkeys(COLUMNS, "float64") | {"status": "str", "weight": "Int64"}
        return optional("pandas").DataFrame(tail_rows(self.tail), columns=COLUMNS).astype(types)

    def to_xarray(self) -> Any:
        """The same as a Dataset along `threshold`, or `probability`, with the spec and seed as attributes."""
        frame = self.to_pandas()
        frame = frame.astype(dict.fromkeys(frame.columns, "float64") | {"status": "object"})
        variables = {name: (frame.columns[0], frame[name].to_numpy()) for name in frame.columns}
        return optional("xarray").Dataset(
            variables, attrs={"spec": self.spec.model_dump_json(), "seed": str(self.spec.seed)}
        )

    def save(self, file: File) -> None:
        """Writes the spec, the seed and every run to one file. A save that fails leaves an older file as it was."""
        unfinished = Path(f"{os.fspath(file)}.{os.getpid()}.part")
        try:
            with unfinished.open("wb") as stream:
                self._write(stream)
            unfinished.replace(file)
        finally:
            unfinished.unlink(missing_ok=True)

    @staticmethod
    def load(file: File) -> "Result":
        with Path(file).open("rb") as stream:
            return held_result(*_opened(stream))

    def __repr__(self) -> str:
        return as_plain_text(self.spec, self._points, self.tail.notes, self.warnings)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        picture: Any = self.plot()
        _, headings, in_words = table_for(self.spec)
        table = row("th", headings) + "".join(row("td", in_words(point)) for point in self._points)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.tail.notes)
        notes += "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings)
        png = base64.b64encode(picture.encoded()).decode()
        image = f'<img alt="The tail" width="640" src="data:image/png;base64,{png}">'
        title = f"<p><b>{html.escape(self.spec.name or '')}</b> {html.escape(event_in_words(self.spec))}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}<table>{table}</table>{notes}{image}</div>'


def _opened(archive: IO[bytes]) -> tuple["Manifest", "Evidence"]:
    from raretail_engine.estimates.evidence import Evidence
    from raretail_engine.storage.archive import read_archive

    manifest, runs = read_archive(archive)
    return manifest, Evidence(manifest.spec, manifest.plan, runs)


def finite(name: str, numbers: float | Iterable[float]) -> list[float]:
    values = [float(number) for number in (numbers if isinstance(numbers, Iterable) else [numbers])]
    if not all(map(math.isfinite, values)):
        raise refusal(name, "must be a finite number")
    return values


def held_result(manifest: "Manifest", evidence: "Evidence", problem: object = None) -> Result:
    """A result whose runs are in memory. `problem` holds its Python model, if it has one."""
    from raretail_engine.estimates.questions import answer
    from raretail_engine.storage.archive import write_archive

    def ask(question: str, **parameters: Any) -> Any:
        if question != "trajectories":
            return answer(evidence, question, **parameters)
        replay = import_module("raretail_engine.replay.trajectories")  # Only this question needs the compiler.
        return replay.trajectories(evidence, **parameters, problem=problem)

    write = partial(write_archive, manifest=manifest, groups=evidence.runs, read_part=evidence.part_by_replica)
    return Result(
        manifest.spec,
        manifest.warnings,
        manifest.cost,
        manifest.plan.tuning,
        manifest.tail,
        ask,
        write,
    )
