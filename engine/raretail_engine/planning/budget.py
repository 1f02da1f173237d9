"""What a job may spend, in model steps, trajectories and seconds.

The default is ten minutes. Those are reckoned from the equations and never measured, so that every machine makes the
same plan.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from raretail_engine.equations.schemes.start import usual_rate_of_jumps
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import has_few_trajectories, stops_early
from raretail_engine.spec.method import Auto, FixedMethod, selections_of

DEFAULT_SECONDS = 600
SECONDS_PER_UNKNOWN_STEP = 3e-7
USUAL_SLOWNESS = 3  # Of a shared machine, beside the figure that a model gives for a recent CPU.
SECONDS_PER_SELECTION = 2.5e-8  # Of one particle.
SECONDS_BESIDE_A_TICK = 1e-8  # In splitting: for its rungs, and for lanes that wait.
USUAL_TRAJECTORIES = 2_000_000  # What pilots plan for, and the most for a model whose speed is not known.
FEWEST_TRAJECTORIES = 20_000
LIKELY_REFINEMENT = 16  # Of a first step that raretail chose.
SHORTEST_TRAJECTORY = 64
PILOT_SHARE = 0.4
# A round takes this share of the time left, so that a later one can correct for a machine that is busy. After this
# share of the budget, too little is left to start again.
HALF = 0.5
GRACE_SECONDS = 0.4  # For runs that are nearly finished when the time is up.


def _affordable(problem: Problem) -> int:
    return int(DEFAULT_SECONDS / (problem.traits.seconds_per_step or SECONDS_PER_UNKNOWN_STEP))


def _usual_budget(problem: Problem) -> int:
    steps = problem.trajectory_steps
    likely_steps = max(steps * (LIKELY_REFINEMENT if problem.is_continuous else 1), SHORTEST_TRAJECTORY)
    return max(min(USUAL_TRAJECTORIES * likely_steps, _affordable(problem)), FEWEST_TRAJECTORIES * steps)


def seconds_per_tick(problem: Problem) -> float:
    """Where paths have clocks of their own, a tick is a step or a jump."""
    if (seconds := problem.traits.seconds_per_step) is None:
        return SECONDS_PER_UNKNOWN_STEP
    return SECONDS_BESIDE_A_TICK + seconds / (1 + min(usual_rate_of_jumps(problem.system) * problem.dt, 1e6))


def default_budget(problem: Problem) -> int:
    if stops_early(problem.spec):
        return int(DEFAULT_SECONDS / seconds_per_tick(problem))
    is_known = problem.traits.seconds_per_step is not None
    return max(_usual_budget(problem), _affordable(problem) // USUAL_SLOWNESS * is_known)


def seconds_per_step(problem: Problem, method: FixedMethod) -> float:
    if stops_early(problem.spec):
        return seconds_per_tick(problem)
    selections = selections_of(method) or 1
    stops = 1 + (selections if isinstance(selections, int) else len(selections))
    of_the_model = problem.traits.seconds_per_step or SECONDS_PER_UNKNOWN_STEP
    return USUAL_SLOWNESS * of_the_model + SECONDS_PER_SELECTION * stops / problem.trajectory_steps


@dataclass(frozen=True)
class Budget:
    """All amounts are in model steps. A method that the user set has only the server's limit."""

    admitted: Problem
    evidence: Evidence
    limits: Limits
    elapsed: float

    @property
    def problem(self) -> Problem:
        return self.admitted.as_planned(self.evidence.plan)

    @property
    def auto(self) -> Auto | None:
        method = self.admitted.spec.method
        return method if isinstance(method, Auto) else None

    @property
    def has_a_target(self) -> bool:
        """Whether runs are added until a target error is met. Only then is there room for tuning and for checks."""
        return bool(self.auto) and not has_few_trajectories(self.admitted.spec)

    @cached_property
    def is_default(self) -> bool:
        default = min(default_budget(self.admitted), self.limits.max_model_steps)
        return self.auto is not None and self.auto.max_model_steps == default

    @cached_property
    def _planned_for(self) -> int:
        given = (self.auto and self.auto.max_model_steps) or self.limits.max_model_steps
        is_shared = self.is_default and not (stops_early(self.admitted.spec) or self.admitted.spec.long_run)
        return min(given, _usual_budget(self.admitted)) if is_shared else given

    @property
    def trajectories(self) -> int:
        """What pilots and runs are sized for."""
        return self._planned_for // self.problem.trajectory_steps

    @property
    def total(self) -> float:
        plan = self.evidence.plan
        if not self.auto:
            return self.limits.max_model_steps
        given = self.auto.max_model_steps or 0
        if not self.has_a_target:
            return min(given, (self.auto.max_trajectories or 0) * self.problem.trajectory_steps)
        if not (self.is_default and (estimates := plan.indices("estimate"))):
            return given
        in_time = DEFAULT_SECONDS / seconds_per_step(self.problem, plan.groups[estimates[0]].method)
        return min(max(in_time, self._planned_for), given)

    @property
    def left(self) -> float:
        return self.total - self.evidence.model_steps

    @property
    def _seconds(self) -> float:
        return (self.auto and self.auto.max_seconds) or math.inf

    def _steps_until(self, seconds: float) -> float:
        """At the speed of the runs so far."""
        if seconds == math.inf or not self.evidence.cpu_seconds:
            return math.inf if self.elapsed <= seconds else -1
        return (seconds - self.elapsed) * max(self.evidence.model_steps, 1) / self.evidence.cpu_seconds

    @property
    def to_spare(self) -> float:
        """For the next round."""
        return min(self.left, HALF * self._steps_until(self._seconds))

    @property
    def for_pilots(self) -> float:
        discarded = self.evidence.steps_of(*self.evidence.plan.indices("discarded"))
        spent = self.evidence.model_steps - discarded
        steps = max(PILOT_SHARE * (self._planned_for - discarded) - spent, 0)
        return min(steps, self._steps_until(HALF * self._seconds))

    @property
    def is_early(self) -> bool:
        return self.evidence.model_steps < HALF * self.total and self.elapsed < HALF * self._seconds

    @property
    def deadline(self) -> float | None:
        """For the runs that are now missing. A simulator's segments are too costly to give up."""
        if self._seconds == math.inf or self.admitted.traits.takes_segments:
            return None
        share = 1 if self.evidence.plan.indices("estimate") else HALF
        return max(share * self._seconds, self.elapsed) + GRACE_SECONDS
