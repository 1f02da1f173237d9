"""A strategy is one way to make the estimate. It is a module in this folder, with a line in `STRATEGIES`."""

import math
from dataclasses import dataclass, field
from importlib import import_module
from typing import Protocol, cast

from raretail_engine.equations.causes import START
from raretail_engine.estimates.pooling import MIN_FAMILIES
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.samplers.settings import BOOSTS
from raretail_engine.spec.method import FixedMethod, Importance, Selecting, Splitting
from raretail_engine.storage.plan import Group

SOLVERS = ["listing"]  # Strategies that need no time step, and so are tried before one is chosen.
# In this order the others make their pilots, so the cheapest to try come first.
STRATEGIES = [
    "given",
    "ranks",
    "plain",
    "alike_sites",
    "shifts",
    "boosts",
    "selection",
    "splitting",
]
REFINEMENTS = ["tilts"]  # Strategies that improve on a candidate, and so are tried even after a decisive one.
# Stopping as soon as a point is barely ok would favour runs that missed their large contributions.
WANTED_FAMILIES = 2 * MIN_FAMILIES
DEAR = 200_000  # Trajectories. A candidate that needs more does not stop the later strategies.
FIRST_ROUND = 24  # Replicas enough for their spread to be an error bar.


@dataclass(frozen=True)
class Candidate:
    """What a strategy would run. The guard on sampling decides the number of replicas."""

    estimates: list[Group]
    summary: list[str]  # Sentences for the user.
    cost: float = math.inf  # In trajectories, to meet the target at `job.goal`. Infinite if no pilot got there.
    is_decisive: bool = False  # Whether to try no later strategy.
    is_trusted: bool = False  # Whether later strategies are tried only for a second opinion, and so may spend little.
    thresholds: list[float] = field(default_factory=list)  # Where the spec has none.
    warnings: list[str] = field(default_factory=list)
    pilots: list[int] = field(default_factory=list)  # Its trials, which check the estimate if another is chosen.
    alternatives: list[int] = field(default_factory=list)  # Those of its trials that check its own estimate.
    frontier: float | None = None  # The furthest level that its pilots reached, if that is short of the goal.
    certain: tuple[float, int] | None = None  # A level that all of so many plain trajectories passed.
    rests_on_boosts: bool = False  # Whether most of its pilot's estimate came through rare causes.
    steps_of_a_run: float = 0  # For splitting, as its pilots show.
    refinement: int = 1  # By which it shortens the job's step.


class Strategy(Protocol):
    def applies(self, job: Job) -> bool:
        """Whether it suits the problem, and the budget can afford it."""

    def propose(self, pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
        """It is replayed at every revision until one is chosen, and gets its pilots from `pilots.run`."""


def strategies_for(job: Job, table: list[str]) -> list[Strategy]:
    strategies = (cast(Strategy, import_module(f"{__name__}.{name}")) for name in table)
    return [strategy for strategy in strategies if strategy.applies(job)]


def can_tune(job: Job) -> bool:
    """Whether the budget affords pilots of a thousand paths, and all paths share one clock."""
    return job.budget.has_a_target and not job.problem.always_splits


def estimate_of(job: Job, method: FixedMethod) -> list[Group]:
    return [job.fitted(Group(role="estimate", method=method, rule_index=0 if isinstance(method, Selecting) else None))]


def boosts_for(job: Job) -> dict[str, bool | None]:
    """The keys of a method that make each of the model's rare causes come now and then.

    Half of the paths would go to wide first draws, so those are left to a search that has covered them, and are left
    out where trajectories are few or a mean time depends on every start.
    """
    problem = job.problem
    has_a_rare_branch = any(cause.test and cause.rate * problem.horizon < BOOSTS for cause in problem.causes)
    can_widen = job.budget.has_a_target and not (job.plan.has_searched or problem.spec.passage_time)
    widens_the_start = can_widen and any(cause.name == START for cause in problem.causes)
    return {
        "boost_jumps": problem.traits.has_jumps or None,
        "boost_draws": has_a_rare_branch or widens_the_start or bool(problem.system.dynamics.event_draws) or None,
    }


def with_boosts(job: Job, group: Group) -> Group:
    """Wide draws would spoil the sums that stratified noise deals out."""
    boosts = boosts_for(job)
    is_stratified = boosts["boost_draws"] and isinstance(group.method, Selecting)
    return group.with_method(**boosts, **({"stratified_noise": None} if is_stratified else {}))


def first_round(method: FixedMethod) -> int:
    """Independent particles and the families of splitting give an error bar in any number of runs."""
    if isinstance(method, Splitting):
        return 2 if method.killed_fraction else 1
    return FIRST_ROUND if isinstance(method, Selecting) else 2


def wanted_families(method: FixedMethod) -> int:
    """Clones that part slowly make the largest contributions larger, and so do shifts where the dynamics bend."""
    if isinstance(method, Importance):
        return 2 * WANTED_FAMILIES
    return WANTED_FAMILIES + MIN_FAMILIES * bool(isinstance(method, Selecting) and method.clone_noise)
