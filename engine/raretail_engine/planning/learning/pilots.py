"""The pilots of paths that share one clock: their features, stops and sizes, and the survey that they begin with."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raretail_engine.estimates.evidence import Evidence, round_grid
from raretail_engine.estimates.traces import Generation
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import FEWEST_PARTICLES, Job
from raretail_engine.planning.learning.features import Units, choose_features
from raretail_engine.planning.learning.regression import TRACE_PRECISION, Floats
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import rarest_probability
from raretail_engine.spec.method import BruteForce, Genealogical
from raretail_engine.spec.rules import Learned
from raretail_engine.spec.timeline import selection_steps
from raretail_engine.storage.plan import Group

NEVER_SELECT = 1e-9  # As a threshold on the effective sample size.
PILOTS_AFFORDED = 12  # One pilot takes no more than this part of the budget.
# Noise can move the committor at any step. Chaos is slower, and its regressions need more particles instead.
NOISY_STOPS = 256
QUICK_STOPS = 50
DETERMINISTIC_STOPS = 32
CROWDED_STOPS = 48
STOPS_PER_FOLD = 16  # Near the end: as the time left shrinks by a factor of e...
EVEN_THINNING = 1.5  # ...for which the earlier ones are this much further apart.
MAX_PATH_TIMES = 16
NOISY_PARTICLES_PER_FEATURE = 50
DETERMINISTIC_PARTICLES_PER_FEATURE = 200
USUAL_PARTICLES = 1000  # At least, if the budget and the trace allow.
PARTICLES_PER_RUN = 2000  # Larger pilots are cut into runs, for workers to share.
TRACE_BYTES = 48e6
# A pilot has reached a level if this many of its particles passed it, and at least one in FRONTIER_PART.
REACHED = 10
FRONTIER_PART = 50
LEVELS_SEARCHED = 100


class NoTimeError(Exception):
    """`max_seconds` leaves no time for a pilot that a strategy cannot do without."""


class LookAhead(NamedTuple):
    time: float
    selections: list[float]
    is_sudden: bool  # The event builds within little more than one look.


def grid_between(evidence: Evidence, low: float, high: float) -> list[float]:
    """As thresholds. A job that looks for levels needs all of the way."""
    levels = round_grid(low, high) + [high] * bool(evidence.spec.probabilities)
    return [evidence.sign * level + 0.0 for level in levels]


def _selections(problem: Problem, stops: int) -> int | list[float]:
    """With more of them where jumps crowd together."""
    usual = _usual_selections(problem, stops)
    shares = problem.timescales.jumps_by_then if problem.traits.has_jumps else None
    if shares is None or problem.steps <= stops:
        return usual
    crowded = (np.searchsorted(shares, np.arange(1, CROWDED_STOPS) / CROWDED_STOPS) + 1) * problem.steps // len(shares)
    steps = {*selection_steps(usual, problem.horizon, problem.steps), *crowded.tolist()} - {0}
    return [step * problem.dt for step in sorted(steps)]


def _usual_selections(problem: Problem, stops: int) -> int | list[float]:
    """Evenly spaced. But a final value depends most on the last moments, however short the system's memory is, so for
    that the stops come ever closer together towards the end."""
    if problem.steps <= stops or problem.spec.observable.over != "final" or problem.traits.is_deterministic:
        return min(problem.steps, stops)
    widest = math.ceil(EVEN_THINNING * problem.steps / stops)
    before_the_end = [0]
    while (earlier := before_the_end[-1] + min(max(before_the_end[-1] // STOPS_PER_FOLD, 1), widest)) < problem.steps:
        before_the_end.append(earlier)
    return [(problem.steps - steps) * problem.dt for steps in reversed(before_the_end)]


@dataclass(frozen=True)
class Pilots:
    """One way of looking at the model. `replace` gives another, which has a survey and pilots of its own."""

    job: Job
    units: Units = field(default_factory=Units)
    more_stops: int = 0  # In place of the usual number.
    chosen_noise: float = 0.0
    chosen_scales: dict[str, float] | None = None
    look_ahead: LookAhead | None = None
    most_steps: float = math.inf  # That the job may have taken, for one of these pilots to be made.

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def hint(self) -> str | None:
        return getattr(self.problem.spec.method, "score", None)

    @property
    def clone_noise(self) -> float:
        return getattr(self.problem.spec.method, "clone_noise", None) or self.chosen_noise

    @property
    def clone_scales(self) -> dict[str, float] | None:
        return getattr(self.problem.spec.method, "clone_scales", None) or self.chosen_scales

    @property
    def is_quick(self) -> bool:
        """Whether it has few stops, as is tried first for one variable on its way to a first passage."""
        problem = self.problem
        is_simple = problem.is_differential and problem.system.dynamics.rows == 1 and problem.traits.is_differentiable
        is_noisy = not problem.traits.is_deterministic
        return (
            is_simple and is_noisy and problem.is_first_passage and problem.steps > NOISY_STOPS and not self.more_stops
        )

    @cached_property
    def _features(self) -> tuple[list[str], int]:
        return choose_features(self.problem, self.hint, self.units)

    @property
    def features(self) -> list[str]:
        return self._features[0]

    @property
    def plain_features(self) -> int:
        """How many come before the products."""
        return self._features[1]

    @cached_property
    def selections(self) -> int | list[float]:
        usual = DETERMINISTIC_STOPS if self.problem.traits.is_deterministic else NOISY_STOPS
        stops = self.more_stops or (QUICK_STOPS if self.is_quick else usual)
        return self.look_ahead.selections if self.look_ahead else _selections(self.problem, stops)

    @property
    def stops(self) -> int:
        return self.selections if isinstance(self.selections, int) else len(self.selections)

    @property
    def path_times(self) -> int:
        """For a method with no selections of its own."""
        return min(self.problem.steps, MAX_PATH_TIMES)

    @property
    def largest_size(self) -> float:
        """A trace holds the features, the log weight, the outcome and the parent, in four bytes each."""
        traced_bytes = np.float32().itemsize * (len(self.features) + 3) * self.stops
        return min(TRACE_BYTES / traced_bytes, self.job.budget.trajectories / PILOTS_AFFORDED)

    @property
    def size(self) -> int:
        """A pilot's usual number of particles. A look ahead forecasts better, so fewer do to learn from."""
        is_blind = self.problem.traits.is_deterministic and not self.look_ahead
        per_feature = DETERMINISTIC_PARTICLES_PER_FEATURE if is_blind else NOISY_PARTICLES_PER_FEATURE
        wanted = max(per_feature * (len(self.features) - 1), USUAL_PARTICLES)
        return max(FEWEST_PARTICLES, int(min(wanted, self.largest_size)))

    @property
    def spent(self) -> int:
        """The trajectories of all pilots so far."""
        return self.job.evidence.steps_of(*self.job.plan.indices("pilot")) // self.problem.trajectory_steps

    def sparing(self, trajectories: float, after: int) -> "Pilots":
        """Pilots that may spend only so much after that group."""
        steps = self.job.evidence.steps_of(*range(after + 1)) + trajectories * self.problem.trajectory_steps
        return replace(self, most_steps=steps)

    def run(self, purpose: str, make: Callable[[], Group], trajectories: float = 0) -> int | None:
        """The pilot's index. None if it has not run, and pilots cannot spare so many trajectories."""
        steps = trajectories * self.problem.trajectory_steps
        steps = math.inf if steps and self.job.evidence.model_steps + steps > self.most_steps else steps
        manner = ", in its own units" * bool(self.units.of_variables) + ", looking ahead" * bool(self.look_ahead)
        return self.job.pilot(f"{purpose}, with {self.stops} stops{manner}", lambda: self.completed(make()), steps)

    def needed(self, purpose: str, make: Callable[[], Group]) -> int:
        """A pilot that is made whatever the budget of steps."""
        if (index := self.run(purpose, make)) is None:
            raise NoTimeError
        return index

    def completed(self, group: Group) -> Group:
        """With the clone noise's scales, and any look ahead."""
        if getattr(group.method, "clone_noise", 0):
            group = group.with_method(clone_scales=self.clone_scales)
        if self.look_ahead and isinstance(group.method, Genealogical):
            group = group.with_method(look_ahead=self.look_ahead.time, perturb="all")
        return group

    def traced(self, method: Genealogical, size: int, tentative: bool = True) -> Group:
        replicas = math.ceil(size / PARTICLES_PER_RUN)
        group = Group(role="pilot", method=method, traces=True, tentative=tentative)
        return group.with_method(particles=size // replicas, replicas=replicas)

    def brute(self, count: float, selections: list[float] | None = None, clone_noise: float = 0.0) -> Group:
        replicas = max(1, math.ceil(count / PARTICLES_PER_RUN))
        particles = max(FEWEST_PARTICLES, int(count / replicas))
        method = BruteForce(particles=particles, replicas=replicas, selections=selections, clone_noise=clone_noise)
        return Group(role="pilot", method=method, tentative=clone_noise > 0)

    def _plain_trajectories(self) -> Group:
        """They keep their features, but the effective sample size never calls for a selection."""
        idle = Learned(features=self.features, coefficients=[[0.0] * len(self.features)] * self.stops)
        noise = self.clone_noise if self.look_ahead else 0.0
        method = Genealogical(weights=[idle], selections=self.selections, ess_threshold=NEVER_SELECT, clone_noise=noise)
        return self.traced(method, self.size, tentative=False)

    def can_survey(self, pilots: float = 1) -> bool:
        """Whether it has a survey, or can make one with so many pilots in hand."""
        return self.run("the survey", self._plain_trajectories, pilots * self.size) is not None

    @cached_property
    def survey(self) -> int:
        """The pilot of plain trajectories."""
        return self.needed("the survey", self._plain_trajectories)

    @property
    def surveyed(self) -> Floats:
        return self.job.outcomes(self.survey)

    @property
    def certain(self) -> tuple[float, int]:
        return float(self.surveyed.min()), len(self.surveyed)

    def history(self, pilot: int) -> list[Generation]:
        return self.job.history(pilot)

    def stop_steps(self, pilot: int) -> list[int]:
        return Settings.of(self.job.plan.groups[pilot], self.problem).stops

    def frontier(self, pilot: int) -> float:
        """A level that some particles passed, and most did not. Minus infinity if the pilot blew up."""
        summaries = self.job.evidence.summaries(pilot)
        if len(summaries) < len(self.job.evidence.runs[pilot]):
            return -math.inf
        ordered = np.sort(np.concatenate([summary.high for summary in summaries]))
        level = ordered[-min(max(REACHED, len(ordered) // FRONTIER_PART), len(ordered))]
        slack = TRACE_PRECISION * (ordered[-1] - ordered[0])  # Traces are rounded, and ties must pass.
        return float(np.nextafter(level - slack, -np.inf))

    def goal(self, pilot: int) -> float:
        """The rarest level wanted. Without thresholds, it is known once a pilot has passed the rarest probability."""
        evidence = self.job.evidence
        if evidence.plan.thresholds:
            return self.job.goal
        grid = np.linspace(self.surveyed.mean(), self.frontier(pilot), LEVELS_SEARCHED)
        estimates = zip(grid.tolist(), evidence.pooled(pilot, (evidence.sign * grid).tolist()), strict=True)
        log_rarest = math.log(rarest_probability(evidence.spec))
        return next((level for level, pooled in estimates if pooled.log_mean < log_rarest), math.inf)

    def thresholds_up_to(self, level: float) -> list[float]:
        """The job's own, or else a grid from the median."""
        return self.job.plan.thresholds or grid_between(self.job.evidence, float(np.median(self.surveyed)), level)

    def thresholds_reached_by(self, pilot: int) -> list[float]:
        return self.thresholds_up_to(min(self.goal(pilot), self.frontier(pilot)))
