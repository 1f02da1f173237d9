"""A job during one revision: what strategies and guards read, and the three ways in which they ask for runs.

`pilot` asks for runs to learn from, `request` for more runs of an estimate or a check, and `start_again` for new
estimates. A group is found by its role and purpose, never by its place in the plan.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.estimates.traces import history_of, outcomes_of
from raretail_engine.models.problem import Problem
from raretail_engine.planning.budget import Budget
from raretail_engine.results.jobs import Tuning
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.settings import Settings
from raretail_engine.samplers.splitting.settings import SplittingSettings
from raretail_engine.spec.method import FixedMethod, Splitting
from raretail_engine.storage.plan import Finding, Group, Plan, Role, StepState, first_plan

FEWEST_PARTICLES = 2
MOST_RESTARTS = 12
LEAD_IN = 3  # Horizons of plain running, before an estimate of the long run begins.
MOST_EXAMINED_LEVELS = 32
SPLITTING_MARGIN = 2  # The cost of one of its runs is not known beforehand, so this many times the usual is set aside.
_TUNING: tuple[Role, ...] = ("step_pilot", "pilot", "relaxation")


class PilotNeededError(Exception):
    """Ends the revision, since the plan now has a pilot that must run first."""


class StartedAgainError(Exception):
    """Sends the revision back to its beginning."""


class Job:
    def __init__(self, problem: Problem, evidence: Evidence, limits: Limits, elapsed: float) -> None:
        self.admitted = problem
        self.evidence = evidence
        self.limits = limits
        self.budget = Budget(problem, evidence, limits, elapsed)
        # A cached method would make a cycle, and each revision's arrays would wait for the garbage collector.
        self.outcomes = cache(partial(outcomes_of, evidence))
        self.history = cache(partial(history_of, evidence))

    @property
    def plan(self) -> Plan:
        return self.evidence.plan

    @property
    def problem(self) -> Problem:
        return self.budget.problem

    @property
    def estimates(self) -> list[int]:
        return self.plan.indices("estimate")

    @property
    def method(self) -> FixedMethod:
        """That of the first estimate."""
        return self.plan.groups[self.estimates[0]].method

    @property
    def findings(self) -> list[Finding]:
        """Those of the guards that have already examined the job in this revision."""
        return self.plan.findings or []

    @property
    def has_runs(self) -> bool:
        return any(self.evidence.runs[index] for index in self.estimates)

    @property
    def levels(self) -> list[float]:
        """The thresholds in ascending order, as for an upper tail; or else the levels that the job has found."""
        return sorted({self.evidence.sign * each for each in self.plan.thresholds or targets_of(self.evidence)})

    @property
    def goal(self) -> float:
        """The rarest level that tuning aims at, or infinity if there are no thresholds yet."""
        furthest = max((self.evidence.sign * each for each in self.plan.thresholds), default=math.inf)
        return furthest if self.plan.goal is None else self.plan.goal

    def at_each_level(self, examine: Callable[[float], Finding | None]) -> Iterator[Finding]:
        """What is found at a level holds back to the level before it, and what is found at the last holds beyond."""
        levels = self.levels
        picks = np.unique(np.linspace(0, len(levels) - 1, min(len(levels), MOST_EXAMINED_LEVELS)).round().astype(int))
        for above, level in pairwise([None, *(levels[pick] for pick in picks)]):
            if level is not None and (finding := examine(level)):
                yield finding.changed(above=above, up_to=None if level == levels[-1] else level)

    def record(self, **fields: Any) -> None:
        self.evidence.plan = self.plan.changed(**fields)

    def put(self, index: int, group: Group) -> None:
        self.record(groups=[*self.plan.groups[:index], group, *self.plan.groups[index + 1 :]])

    def is_waiting_for_runs(self) -> bool:
        """After the plan's deadline, the runs that are missing are given up."""
        unfinished = {index for index, _ in self.plan.missing(self.evidence.done)}
        if self.plan.deadline is None or self.budget.elapsed < self.plan.deadline:
            return bool(unfinished)
        self.record(is_out_of_time=bool(unfinished and self.estimates))
        for index in () if self.estimates else unfinished:
            self.put(index, self.plan.groups[index].changed(role="discarded"))
        return False

    def fitted(self, group: Group) -> Group:
        """With more runs of fewer particles, if memory needs that."""
        settings = SplittingSettings if isinstance(group.method, Splitting) else Settings
        while (
            group.method.particles > FEWEST_PARTICLES
            and settings.of(group, self.problem).bytes_needed > self.limits.max_run_bytes
        ):
            is_single = isinstance(group.method, Splitting) and group.role != "estimate"
            replicas = group.method.replicas * (1 if is_single else 2)
            group = group.with_method(particles=group.method.particles // 2, replicas=replicas)
        return group

    def has_run(self, purpose: str, role: Role = "pilot") -> int | None:
        """The index of the pilot that has this purpose, if there is one."""
        for wanted in (purpose, None):  # An earlier release stored no purposes, and made its pilots in this order.
            for index in self.plan.indices(role):
                if self.plan.groups[index].purpose == wanted:
                    self.put(index, self.plan.groups[index].changed(purpose=purpose))
                    return index
        return None

    def pilot(self, purpose: str, make: Callable[[], Group], steps: float = 0, role: Role = "pilot") -> int | None:
        """The index of the pilot that has this purpose, or None if it is new and pilots cannot spare so many steps.

        Strategies are replayed at every revision, and go on past each pilot that has run. So they keep no state.
        """
        if (index := self.has_run(purpose, role)) is not None or steps > self.budget.for_pilots:
            return index
        self.put(len(self.plan.groups), self.fitted(make().changed(role=role, purpose=purpose)))
        raise PilotNeededError

    def cost_of_a_run(self, group: Group) -> float:
        """In model steps. For splitting, it is that of the dearest estimate so far with as many particles."""
        if not isinstance(group.method, Splitting):
            return group.steps_per_run(self.problem)
        known = [k for k in self.estimates if self.evidence.runs[k] and self._is_for(group, k)]
        most = group.method.max_model_steps or 0
        each = (self.evidence.steps_of(k) / len(self.evidence.runs[k]) for k in known)
        return min(SPLITTING_MARGIN * max(each, default=most) * group.substeps / group.coarsening, most) or 1

    def _is_for(self, group: Group, index: int) -> bool:
        other = self.plan.groups[index]
        return (group.rule_index, group.level_range) == (other.rule_index, other.level_range)

    @property
    def steps_requested(self) -> float:
        missing = self.plan.missing(self.evidence.done)
        return sum(len(replicas) * self.cost_of_a_run(self.plan.groups[index]) for index, replicas in missing)

    def find(self, group: Group) -> int | None:
        alike = (k for k in self.plan.indices(group.role) if self.plan.groups[k].purpose == group.purpose)
        return next((index for index in alike if self._is_for(group, index)), None)

    def request(self, group: Group, share: float = 1.0) -> int | None:
        """Adds as many of the group's replicas as that share of the budget allows. Gives its index, if it has any."""
        index = self.find(group)
        planned = 0 if index is None else self.plan.groups[index].method.replicas
        spare = share * (self.budget.to_spare - self.steps_requested)
        affordable = spare // self.cost_of_a_run(group) if self.budget.auto else self.limits.max_runs
        more = int(min(group.method.replicas - planned, affordable, share * self.limits.max_runs - planned))
        if more <= 0 or self.plan.is_out_of_time:
            return index
        if isinstance(group.method, Splitting) and self.budget.auto:
            left = self.budget.left - self.steps_requested
            group = group.with_method(max_model_steps=int(min(group.method.max_model_steps or 0, left / more)))
        index = len(self.plan.groups) if index is None else index
        self.put(index, group.with_replicas(planned + more))
        return index

    def is_growing(self, index: int) -> bool:
        return len(self.evidence.runs[index]) < self.plan.groups[index].method.replicas

    def begin(self, estimates: list[Group]) -> None:
        """Each gets one run, whatever the budget. The guard on sampling asks for the rest."""
        lead_in = LEAD_IN if self.problem.spec.long_run else 0
        self.record(
            groups=[*self.plan.groups, *(group.with_replicas(1).changed(lead_in=lead_in) for group in estimates)]
        )

    @property
    def may_start_again(self) -> bool:
        return self.budget.is_early and self.plan.progress.restarts < MOST_RESTARTS

    def start_again(
        self, estimates: list[Group] | None = None, summary: list[str] | None = None, **fields: Any
    ) -> NoReturn:
        """Sets the runs so far aside, so that what is reported never rests on the runs that chose it.

        Without new `estimates`, the pilots go too and the job is tuned afresh. `fields` are those of the new plan.
        """
        old = self.plan
        kept = _TUNING if estimates else ()
        groups = [
            group if group.role in (*kept, "listing") else group.changed(role="discarded") for group in old.groups
        ]
        step: StepState = old.step if estimates else old.step.changed(frontier=None)
        progress = old.progress.changed(is_target_met=False, restarts=old.progress.restarts + 1)
        self.evidence.plan = first_plan(self.problem.spec).changed(groups=groups, step=step, progress=progress)
        self.record(goal=old.goal, horizon=old.horizon)
        if estimates:
            lasting = {"thresholds", "warnings", "alternatives", "certain", "tuning", "has_searched"}
            self.record(**{name: getattr(old, name) for name in lasting})
            self.begin(estimates)
        if summary:
            self.record(tuning=Tuning(summary=summary, spec=self.problem.spec))
        self.record(**fields)
        raise StartedAgainError
