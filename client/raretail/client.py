"""The HTTP client."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import IO, TYPE_CHECKING, Any, Self
from urllib.parse import quote

from raretail.errors import ConflictError, JobCancelledError
from raretail.result import File, Result
from raretail.spec_files import read_spec
from raretail.terminal import progress_bar
from raretail.transport import Transport
from raretail_engine.errors import JobFailedError
from raretail_engine.results.estimates import REPLIES
from raretail_engine.results.jobs import (
    ACTIVE,
    JobInfo,
    JobPage,
    JobStatus,
    JobSummary,
    ModelInfo,
    Models,
    Quote,
    SweepInfo,
)
from raretail_engine.results.rows import progress_in_words
from raretail_engine.spec.fields import listed
from raretail_engine.spec.job import Extension, SweepSpec
from raretail_engine.spec.reading import SpecLike, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LONG_POLL_SECONDS = 30.0
PROGRESS_POLL_SECONDS = 0.25


def _polls(timeout: float | None, longest: float, what: str) -> Iterator[float]:
    """How long each request may wait."""
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    yield min(longest, max(deadline - time.monotonic(), 0))
    while (left := deadline - time.monotonic()) > 0:
        yield min(longest, left)
    raise TimeoutError(f"{what} has not ended after {timeout:g} s; it goes on running")


class Job:
    """A job on a service. `info` is what was last heard of it."""

    def __init__(self, transport: Transport, info: JobInfo) -> None:
        self._transport = transport
        self._path = f"/v1/jobs/{info.id}"
        self.info = info

    @property
    def id(self) -> str:
        return self.info.id

    @property
    def status(self) -> JobStatus:
        return self.info.status

    def __repr__(self) -> str:
        return f"<raretail.Job {self.id} {self.status}>"

    def _update(self, method: str, path: str = "", body: Any = None, **parameters: Any) -> Self:
        self.info = JobInfo.model_validate_json(
            self._transport.request(method, self._path + path, body, **parameters).content
        )
        return self

    def refresh(self) -> Self:
        return self._update("GET")

    def wait(self, timeout: float | None = None, *, progress: bool | None = None) -> Result:
        """Shows progress if standard error is a terminal. Ctrl-C stops the waiting, not the job."""
        try:
            with progress_bar(self.info.name or self.id, progress) as show:
                for seconds in _polls(timeout, PROGRESS_POLL_SECONDS if show else LONG_POLL_SECONDS, f"job {self.id}"):
                    if self._update("GET", wait=seconds).status not in ACTIVE:
                        break
                    if show:
                        show(self.info.progress, progress_in_words(self.info))
        except KeyboardInterrupt:
            print(
                f"\nStopped waiting; job {self.id} is kept.\n"
                f'  Come back to it: raretail show {self.id} --wait, or in Python client.job("{self.id}").wait()\n'
                f'  Cancel it:       raretail cancel {self.id}, or in Python client.job("{self.id}").cancel()',
                file=sys.stderr,
            )
            raise
        if self.status == "cancelled":
            raise JobCancelledError(f"job {self.id} was cancelled")
        if self.status == "failed":
            raise JobFailedError(self.info.error)
        return self._result()

    def result(self) -> Result:
        """What the finished runs have found so far, without waiting."""
        try:
            return self.refresh()._result()
        except ConflictError:
            raise JobFailedError(self.refresh().info.error) from None

    def _result(self) -> Result:
        info = self.info

        def ask(question: str, **parameters: Any) -> Any:
            reply = self._transport.request("GET", f"{self._path}/{question}", **parameters)
            return REPLIES[question].model_validate_json(reply.content)

        def write(file: IO[bytes]) -> None:
            file.write(self._transport.request("GET", f"{self._path}/archive").content)

        return Result(info.spec, info.warnings, info.cost, info.tuning, ask("tail"), ask, write)

    def cancel(self) -> Self:
        return self._update("POST", "/cancel")

    def extend(
        self,
        *,
        replicas: int | None = None,
        target_relative_error: float | None = None,
        max_model_steps: int | None = None,
    ) -> Self:
        """Adds runs to a job that has ended. By default replicas double, or an `auto` job aims at half its error."""
        asked = {
            "replicas": replicas,
            "target_relative_error": target_relative_error,
            "max_model_steps": max_model_steps,
        }
        return self._update("POST", "/extend", validate(Extension, asked).model_dump())

    def resume(self) -> Self:
        """Goes on with a job that was cancelled, or with a simulator's that failed, from what it had finished."""
        return self._update("POST", "/resume")

    def share(self, shared: bool = True) -> Self:
        return self._update("PATCH", body={"shared": shared})

    def delete(self) -> None:
        self._transport.request("DELETE", self._path)


class Sweep:
    """One job for each value of a field."""

    def __init__(self, transport: Transport, info: SweepInfo) -> None:
        self._transport = transport
        self.info = info

    def wait(self, timeout: float | None = None) -> SweepInfo:
        """`rows` has each value's job, tail and errors. A job that failed says so there, and raises nothing."""
        for seconds in _polls(timeout, LONG_POLL_SECONDS, f"sweep {self.info.id}"):
            reply = self._transport.request("GET", f"/v1/sweeps/{self.info.id}", wait=seconds)
            self.info = SweepInfo.model_validate_json(reply.content)
            if self.info.status not in ACTIVE:
                break
        return self.info

    def plot(self, file: File | None = None) -> "Figure":
        """The results that `info` has, against the swept value."""
        from raretail_engine.figures.comparisons import sweep_figure

        return sweep_figure(self.info).saved(file)

    def __repr__(self) -> str:
        return f"<raretail.Sweep {self.info.id} of {len(self.info.rows)} jobs, {self.info.status}>"


class Client:
    """`url` and `token` default to RARETAIL_URL and RARETAIL_TOKEN. Requests are retried for `retry_seconds`."""

    def __init__(self, url: str | None = None, token: str | None = None, *, retry_seconds: float = 120) -> None:
        self._transport = Transport(url, token, retry_seconds)

    def __repr__(self) -> str:
        return f"<raretail.Client of {self._transport.http.base_url.copy_with(userinfo=b'')}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.http.close()

    def submit(self, spec: SpecLike, *, shared: bool = False) -> Job:
        """`spec` is a dictionary, the path of a JSON or TOML file, or a JobSpec."""
        reply = self._transport.request("POST", "/v1/jobs", read_spec(spec).model_dump(mode="json"), shared=shared)
        return Job(self._transport, JobInfo.model_validate_json(reply.content))

    def validate(self, spec: SpecLike) -> Quote:
        """Checks a spec and estimates its cost, without running it."""
        return Quote.model_validate_json(
            self._transport.request("POST", "/v1/validate", read_spec(spec).model_dump(mode="json")).content
        )

    def sweep(self, spec: SpecLike, field: str, values: Iterable[Any], *, shared: bool = False) -> Sweep:
        """`field` is a path into the spec, such as "method.particles" or "method.weights[0].c"."""
        sweep = validate(
            SweepSpec, {"spec": read_spec(spec), "field": field, "values": [listed(value) for value in values]}
        )
        reply = self._transport.request("POST", "/v1/sweeps", sweep.model_dump(mode="json"), shared=shared)
        return Sweep(self._transport, SweepInfo.model_validate_json(reply.content))

    def job(self, job_id: str) -> Job:
        reply = self._transport.request("GET", f"/v1/jobs/{quote(job_id.strip(), safe='') or '-'}")
        return Job(self._transport, JobInfo.model_validate_json(reply.content))

    def jobs(self, *, status: JobStatus | None = None, name: str | None = None) -> Iterator[JobSummary]:
        """Newest first, fetched a page at a time."""
        cursor = None
        while True:
            page = JobPage.model_validate_json(
                self._transport.request("GET", "/v1/jobs", cursor=cursor, status=status, name=name).content
            )
            yield from page.jobs
            if (cursor := page.next) is None:
                return

    def models(self) -> list[ModelInfo]:
        return Models.model_validate_json(self._transport.request("GET", "/v1/models").content).models
