"""What the stages share: the pilots so far, and the size, step and budget of the next."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from raretail_engine.equations.syntax import compared_in
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.planning.tuner.features import Units, choose_features
from raretail_engine.planning.tuner.rounds import steps_left
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.splitting.settings import MAX_RUN_STEPS, SplittingSettings
from raretail_engine.spec.job import is_first_passage
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.spec.rules import MAX_FEATURES
from raretail_engine.storage.plan import Group, Role

COARSENING = 8  # In continuous time, pilots take a step this many times the estimate's.
PILOT_PARTICLES = 300
FEWEST_PARTICLES = 16
FIRST_PILOT_STEPS = 20_000_000  # At most. Few pilots come near it.
PILOT_SHARE = 0.1  # Of what is left of the budget, for one.
STEPS_PER_PARTICLE = 200  # That a pilot's budget must hold.
TIMED_FEATURES = 8


def coarsening_of(problem: Problem) -> int:
    return COARSENING if problem.is_continuous and problem.has_step_bias else 1


@dataclass
class Scout:
    problem: Problem
    evidence: Evidence
    limits: Limits
    elapsed: float

    def groups(self, role: Role) -> list[int]:
        """Since the job last started afresh."""
        return [index for index in self.evidence.plan.indices(role) if index >= self.evidence.plan.step.first_group]

    def method_of(self, group: int) -> Splitting:
        method = self.evidence.plan.groups[group].method
        assert isinstance(method, Splitting)
        return method

    def steps_of(self, group: int) -> int:
        return sum(run.model_steps for run in self.evidence.runs[group])

    @property
    def steps_left(self) -> float:
        method = self.problem.spec.method
        budget = method.max_model_steps if isinstance(method, Auto) else self.limits.max_model_steps
        return (budget or 0) - self.evidence.model_steps

    @property
    def steps_to_spare(self) -> float:
        """For what can be done without, within `max_seconds` too."""
        method = self.problem.spec.method
        return steps_left(method, self.evidence, self.elapsed) if isinstance(method, Auto) else self.steps_left

    @property
    def allowance(self) -> int:
        """For one pilot."""
        return max(int(min(PILOT_SHARE * self.steps_left, MAX_RUN_STEPS)), 1)

    @property
    def particles(self) -> int:
        return min(max(self.allowance // STEPS_PER_PARTICLE, FEWEST_PARTICLES), PILOT_PARTICLES)

    @property
    def first_score(self) -> str:
        return getattr(self.problem.spec.method, "score", None) or self.problem.default_score

    @cached_property
    def _features(self) -> tuple[list[str], int]:
        return choose_features(self.problem, self.first_score, Units())

    @property
    def plain_features(self) -> int:
        """How many come before the products."""
        return self._features[1]

    @cached_property
    def features(self) -> list[str]:
        problem = self.problem
        spec = problem.spec
        features = self._features[0]
        more = ["so_far"] * (problem.is_extreme and not is_first_passage(spec))
        if (
            spec.horizon
            or not problem.is_timeless
            or (problem.traits.has_equations and not problem.traits.is_autonomous)
        ):
            more += ["t", "t*t", *(f"t*({text})" for text in features[: min(self.plain_features, TIMED_FEATURES)])]
        more += compared_in(spec.until, problem.system.scope.names)[:TIMED_FEATURES] if spec.until else []
        return list(dict.fromkeys(features[: MAX_FEATURES - len(more)] + more))

    @property
    def first_coefficients(self) -> list[float]:
        return [self.evidence.sign * (feature == self.first_score) for feature in self.features]

    def fitted(self, group: Group) -> Group:
        """With more runs of fewer particles, if that is what fits in memory."""
        method = group.method
        while (
            method.particles > FEWEST_PARTICLES
            and SplittingSettings.of(group, self.problem).bytes_needed > self.limits.max_run_bytes
        ):
            more = 2 if group.role == "estimate" else 1
            method = method.model_copy(update={"particles": method.particles // 2, "replicas": more * method.replicas})
            group = group.changed(method=method)
        return group

    def pilot(self, role: Role, method: Splitting, steps: float = FIRST_PILOT_STEPS, **fields: Any) -> Group:
        changes = {"replicas": 1, "max_model_steps": math.ceil(min(steps, self.allowance))}
        method = method.model_copy(update=changes)
        return self.fitted(Group(role=role, method=method, coarsening=coarsening_of(self.problem), **fields))
