"""A job's plan: its groups of runs. A group's place in the list is part of its random numbers' address."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_serializer

from raretail_engine.records import RunRecord
from raretail_engine.results.estimates import Curve
from raretail_engine.results.jobs import Tuning
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.method import FixedMethod

Role = Literal["estimate", "pilot", "unperturbed", "perturbed", "half_noise", "half_step"]


class Stored(BaseModel):
    """An alias is the field's name in stored plans."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    def changed(self, **fields: Any) -> Self:
        return self.model_copy(update=fields)


class Group(Stored):
    """Runs with the same settings: `method.replicas` of them, with the method's only selection rule."""

    role: Role
    method: FixedMethod
    rule_index: int | None = Field(None, alias="weight")  # Its place in the spec's `weights`.
    traces: bool = False
    tentative: bool = False
    fluctuation_paths: list[Curve] = []  # The observable's, then one for each of the spec's `paths`.

    def steps_per_run(self, trajectory_steps: int) -> int:
        return self.method.particles * trajectory_steps * (2 if self.role == "half_step" else 1)

    def with_replicas(self, replicas: int) -> "Group":
        return self.changed(method=self.method.model_copy(update={"replicas": replicas}))


class TunerState(Stored):
    """What the tuner keeps from one revision to the next. A number is 0 until it has been set."""

    # Pilots keep the budget and the target that they began with, even if the job is extended.
    pilot_budget: int = 0
    pilot_target: float = 0.0
    least_replicas: int = 0  # Asked for by an extension.
    half_noise_share: float = Field(0.0, alias="guard_share")  # Runs at half the clone noise for each full one.
    is_target_met: bool = Field(False, alias="met")

    @field_serializer("is_target_met")
    def _as_a_number(self, is_met: bool) -> float:
        return float(is_met)  # Format 1 has only numbers here.


class Plan(Stored):
    """`thresholds` are those at which runs use every particle."""

    groups: list[Group] = []
    thresholds: list[float] = []
    expected_steps: int = 0
    warnings: list[str] = []
    doubts: list[tuple[float, str]] = []  # From this threshold on, points are unreliable, for this reason.
    certain: tuple[float, int] | None = None  # A level that all of this many plain trajectories passed.
    tuning: Tuning | None = None
    tuner: TunerState = Field(TunerState(), alias="notes")

    def indices(self, role: Role) -> list[int]:
        return [index for index, group in enumerate(self.groups) if group.role == role]

    def planned_steps(self, trajectory_steps: int) -> int:
        return sum(group.method.replicas * group.steps_per_run(trajectory_steps) for group in self.groups)

    def missing(self, done: Iterable[tuple[int, int]]) -> Iterator[tuple[int, range]]:
        """The stretches of replicas, by group, that are not among the (group, replica) pairs done."""
        replicas_done = defaultdict(list)
        for group_index, replica in done:
            replicas_done[group_index].append(replica)
        for index, group in enumerate(self.groups):
            first = 0
            for replica in [*sorted(replicas_done[index]), group.method.replicas]:
                if first < min(replica, group.method.replicas):
                    yield index, range(first, min(replica, group.method.replicas))
                first = replica + 1


def first_plan(spec: JobSpec) -> Plan:
    return Plan(thresholds=spec.thresholds if isinstance(spec.thresholds, list) else [])


def by_group(runs: Iterable[RunRecord]) -> dict[int, list[RunRecord]]:
    """In order of replica, so that sums do not depend on which worker finished first."""
    grouped = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.replica):
        grouped[run.group].append(run)
    return grouped
