"""The pilots of splitting: their features, their size, their step and their budget."""

import math
from dataclasses import dataclass
from functools import cached_property

from raretail_engine.equations.syntax import compared_in
from raretail_engine.planning.first_step import coarsenings
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.features import Units, choose_features
from raretail_engine.spec.method import Splitting
from raretail_engine.spec.rules import MAX_FEATURES
from raretail_engine.storage.plan import Group

PILOT_PARTICLES = 300
FEWEST_PARTICLES = 16
PILOT_SHARE = 0.1  # Of what is left of the budget, for one.
STEPS_PER_PARTICLE = 200  # That a pilot's budget must hold.
TIMED_FEATURES = 8


@dataclass
class SplittingPilots:
    job: Job

    @property
    def coarsening(self) -> int:
        """Where the job's step has been shortened for the sake of its checks, pilots take a longer one."""
        return min(coarsenings(self.job.problem, self.job.problem.always_splits), default=1)

    @property
    def allowance(self) -> int:
        return max(int(PILOT_SHARE * self.job.budget.left), 1)

    @property
    def particles(self) -> int:
        return min(max(self.allowance // STEPS_PER_PARTICLE, FEWEST_PARTICLES), PILOT_PARTICLES)

    @property
    def first_score(self) -> str:
        return getattr(self.job.problem.spec.method, "score", None) or self.job.problem.default_score

    @cached_property
    def _features(self) -> tuple[list[str], int]:
        return choose_features(self.job.problem, self.first_score, Units())

    @property
    def plain_features(self) -> int:
        """How many come before the products."""
        return self._features[1]

    @cached_property
    def features(self) -> list[str]:
        problem = self.job.problem
        spec = problem.spec
        features = self._features[0]
        more = ["so_far"] * problem.is_survival
        if spec.horizon or not problem.is_timeless or problem.depends_on_time:
            more += ["t", "t*t", *(f"t*({text})" for text in features[: min(self.plain_features, TIMED_FEATURES)])]
        more += compared_in(spec.until, problem.system.scope.names)[:TIMED_FEATURES] if spec.until else []
        return list(dict.fromkeys(features[: MAX_FEATURES - len(more)] + more))

    @property
    def first_coefficients(self) -> list[float]:
        return [self.job.evidence.sign * (feature == self.first_score) for feature in self.features]

    def group(self, method: Splitting, steps: float = math.inf, traces: bool = False) -> Group:
        """One run, of at most so many steps."""
        method = method.within(min(steps, self.allowance))
        return Group(role="pilot", method=method, coarsening=self.coarsening, traces=traces).with_replicas(1)
