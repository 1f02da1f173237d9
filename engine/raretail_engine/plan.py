"""A job's plan: its groups of runs. A group's place in the list is part of its random numbers' address."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal

from pydantic import BaseModel

from raretail_engine.problem import Problem
from raretail_engine.records import RunRecord
from raretail_engine.results.estimates import Curve
from raretail_engine.results.jobs import Tuning
from raretail_engine.settings import Settings
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.method import BruteForce, FixedMethod

Role = Literal["estimate", "pilot", "unperturbed", "perturbed", "half_noise", "half_step"]


class Group(BaseModel):
    """Runs with the same settings: `method.replicas` of them, with the method's only weight."""

    role: Role
    method: FixedMethod
    weight: int | None = None
    traces: bool = False
    tentative: bool = False
    fluctuation_paths: list[Curve] = []  # The observable's, then one for each of the spec's `paths`.

    def settings(self, problem: Problem) -> Settings:
        problem = problem.changed(dt=problem.dt / 2) if self.role == "half_step" else problem
        weight = None if isinstance(self.method, BruteForce) else self.method.weights[0]
        return Settings(problem, self.method, weight, self.role == "pilot", self.traces, self.tentative)

    def steps_per_run(self, problem: Problem) -> int:
        return self.method.particles * problem.trajectory_steps * (2 if self.role == "half_step" else 1)

    def with_replicas(self, replicas: int) -> "Group":
        return self.model_copy(update={"method": self.method.model_copy(update={"replicas": replicas})})


class Plan(BaseModel):
    """`thresholds` are those at which runs use every particle. `notes` is automatic tuning's working memory."""

    groups: list[Group] = []
    thresholds: list[float] = []
    expected_steps: int = 0
    warnings: list[str] = []
    doubts: list[tuple[float, str]] = []  # From this threshold on, points are unreliable, for this reason.
    certain: tuple[float, int] | None = None  # A level that all of this many plain trajectories passed.
    tuning: Tuning | None = None
    notes: dict[str, float] = {}

    def indices(self, role: Role) -> list[int]:
        return [index for index, group in enumerate(self.groups) if group.role == role]

    def planned_steps(self, problem: Problem) -> int:
        return sum(group.method.replicas * group.steps_per_run(problem) for group in self.groups)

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
