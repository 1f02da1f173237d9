"""Jobs, sweeps and models as the service describes them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from raretail_engine.results.estimates import ErrorPoint, PassageTime, QuantilePoint, TailPoint
from raretail_engine.results.reply import Reply
from raretail_engine.spec.job import JobSpec

JobStatus = Literal["queued", "running", "succeeded", "failed", "cancelled"]
ACTIVE = ("queued", "running")


class Cost(Reply):
    model_steps: int = Field(description="Time steps of single particles, pilots and checks included")
    cpu_seconds: float


class Tuning(Reply):
    """What automatic tuning chose."""

    summary: list[str]
    spec: JobSpec = Field(description="The same choices as a plain spec")


class JobSummary(Reply):
    id: str
    name: str | None
    status: JobStatus
    progress: float = Field(ge=0, le=1)
    phase: str | None = Field(None, description="What a running job is doing")
    seconds_left: float | None = Field(None, description="A guess, once tuning is over")
    sweep: str | None = Field(None, description="The id of the sweep that it belongs to")
    error: str | None
    warnings: list[str]
    cost: Cost
    owner: str | None = None
    shared: bool = False
    created_at: datetime
    ended_at: datetime | None = None
    spec: JobSpec = Field(description="With every default filled in")


class JobInfo(JobSummary):
    tuning: Tuning | None = None


class JobPage(Reply):
    jobs: list[JobSummary]
    next: str | None = None


class Quote(Reply):
    """A valid spec and its cost. For `auto` the cost is the budget, which few jobs use up."""

    spec: JobSpec
    warnings: list[str]
    model_steps: int
    memory_bytes: int = Field(description="For one run")
    cpu_seconds: float | None = Field(description="A rough guess from the equations; null for a Python model")


class SweepRow(Reply):
    value: Any
    job: JobSummary
    tail: list[TailPoint]
    errors: list[ErrorPoint]
    passage_times: list[PassageTime] = Field([], description="If the spec asks for them")
    quantiles: list[QuantilePoint] = Field([], description="If the spec has probabilities")


class SweepInfo(Reply):
    id: str
    field: str
    status: JobStatus
    rows: list[SweepRow]


class ModelInfo(Reply):
    name: str
    description: str
    parameters: dict[str, Any] = Field(description="With their defaults")
    equations: dict[str, Any] | None = Field(description="Ready to be a spec's `model`; null for a Python model")
    observable: str
    dt: float | None = Field(description="The longest step taken by default")
    example: dict[str, Any] = Field(description="A whole spec")


class Models(Reply):
    models: list[ModelInfo]
