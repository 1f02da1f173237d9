"""Pilot runs: asking for them, paying for them, and reading what they found.

The stages before the rounds are replayed at every revision. `run` returns at once for a pilot that the plan already
has, and otherwise stops the stage with the pilot that it needs. So a stage is a plain function that keeps no state.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.planning.tuner.features import Units, choose_features
from raretail_engine.planning.tuner.learning import TRACE_PRECISION, Floats, Generation, generations
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.method import Auto, BruteForce, Genealogical
from raretail_engine.spec.timeline import selection_steps
from raretail_engine.storage.plan import Group

PILOT_SHARE = 0.4  # Of the budget, at most...
PILOTS_AFFORDED = 12  # ...and one pilot takes no more than this part of the budget.
# Noise can move the committor at any step. Chaos is slower, and its regressions need more particles instead.
NOISY_STOPS = 256
QUICK_STOPS = 50
DETERMINISTIC_STOPS = 32
CROWDED_STOPS = 48
STOPS_PER_FOLD = 16  # Near the end: as the time left shrinks by a factor of e...
EVEN_THINNING = 1.5  # ...for which the earlier ones are this much further apart.
NOISY_PARTICLES_PER_FEATURE = 50
DETERMINISTIC_PARTICLES_PER_FEATURE = 200
USUAL_PARTICLES = 1000  # At least, if the budget and the trace allow.
FEWEST_PARTICLES = 2
PARTICLES_PER_RUN = 2000  # Larger pilots are cut into runs, for workers to share.
TRACE_BYTES = 48e6
TRACED_BESIDE_FEATURES = 3  # Log weight, outcome and parent.
# A pilot has reached a level if this many of its particles passed it, and at least one in FRONTIER_PART.
REACHED = 10
FRONTIER_PART = 50


class LookAhead(NamedTuple):
    time: float
    noise: float  # For every particle, at every selection.
    is_sudden: bool  # The event builds within little more than one look.


class PilotNeededError(Exception):
    def __init__(self, group: Group) -> None:
        self.group = group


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


def _may_look_quickly(problem: Problem) -> bool:
    """One variable with drift and noise, on its way to a first passage."""
    traits = problem.traits
    is_simple = problem.is_differential and problem.system.dynamics.rows == 1 and traits.is_differentiable
    return is_simple and problem.is_first_passage and not traits.is_deterministic and problem.steps > NOISY_STOPS


def _outcomes(evidence: Evidence, *pilots: int) -> Floats:
    """How far the particles came, unweighted. Empty if any run blew up."""
    stored = [run for pilot in pilots for run in evidence.part(pilot, "trace")]
    if len(stored) < sum(len(evidence.runs[pilot]) for pilot in pilots):
        return np.empty(0)
    return np.concatenate([run["outcomes"] for run in stored])


def _history(evidence: Evidence, pilot: int) -> list[Generation]:
    return generations(evidence.part(pilot, "trace"))


class Pilots:
    """`size` is a pilot's usual number of particles, and `trajectories` the job's whole budget."""

    def __init__(self, problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, out_of_time: bool) -> None:
        self.problem = problem
        self.auto = auto
        self.evidence = evidence
        self.limits = limits
        self.out_of_time = out_of_time
        self.trajectories = evidence.plan.tuner.pilot_budget // problem.trajectory_steps
        self.allowance = PILOT_SHARE * self.trajectories
        stops = DETERMINISTIC_STOPS if problem.traits.is_deterministic else NOISY_STOPS
        self.look_again(Units(), QUICK_STOPS if _may_look_quickly(problem) else stops)
        self.position = len(evidence.plan.indices("step_pilot"))
        self.survey = self.position  # The pilot of plain trajectories.
        self.spent = 0
        self.clone_scales = auto.clone_scales
        self.look_ahead: LookAhead | None = None
        # A cached method would make a cycle, and each revision's arrays would wait for the garbage collector.
        self.outcomes = cache(partial(_outcomes, evidence))
        self.history = cache(partial(_history, evidence))

    @property
    def is_looking_quickly(self) -> bool:
        return self.wanted_stops == QUICK_STOPS and _may_look_quickly(self.problem)

    def look_again(self, units: Units, stops: int) -> None:
        """Sets the features, the stops and the sizes of the pilots from here on."""
        problem = self.problem
        self.units = units
        self.features, self.plain_features = choose_features(problem, self.auto.score, units)
        self.wanted_stops = stops
        self.selections = _selections(problem, stops)
        self.stops = self.selections if isinstance(self.selections, int) else len(self.selections)
        is_deterministic = problem.traits.is_deterministic
        per_feature = DETERMINISTIC_PARTICLES_PER_FEATURE if is_deterministic else NOISY_PARTICLES_PER_FEATURE
        traced_bytes = np.float32().itemsize * (len(self.features) + TRACED_BESIDE_FEATURES) * self.stops
        self.largest_size = min(TRACE_BYTES / traced_bytes, self.trajectories / PILOTS_AFFORDED)
        wanted = max(per_feature * (len(self.features) - 1), USUAL_PARTICLES)
        self.size = max(FEWEST_PARTICLES, int(min(wanted, self.largest_size)))

    @property
    def looking_size(self) -> int:
        """Of a pilot that looks ahead. Its forecasts are better, so fewer particles do to learn from."""
        return min(self.size, max(NOISY_PARTICLES_PER_FEATURE * (len(self.features) - 1), USUAL_PARTICLES))

    def begin_looking_ahead(self, look_ahead: LookAhead, selections: list[float]) -> None:
        self.look_ahead = look_ahead
        self.selections = selections
        self.stops = len(selections)
        self.size = self.looking_size

    def run(self, make: Callable[[], Group]) -> int:
        """The pilot's index."""
        groups = self.evidence.plan.groups
        if self.position == len(groups):
            raise PilotNeededError(make())
        self.spent += sum(run.model_steps for run in self.evidence.runs[self.position]) // self.problem.trajectory_steps
        self.position += 1
        return self.position - 1

    @property
    def affordable(self) -> float:
        """The trajectories that pilots may still run."""
        return self.allowance - self.spent

    def can_afford(self, trajectories: float) -> bool:
        in_time = not self.out_of_time or self.position < len(self.evidence.plan.groups)
        return in_time and trajectories <= self.affordable

    def fitted(self, group: Group) -> Group:
        """With the clone noise's scales and any look ahead; and more runs of fewer particles, if memory needs that."""
        if getattr(group.method, "clone_noise", 0):
            group = group.changed(method=group.method.model_copy(update={"clone_scales": self.clone_scales}))
        if self.look_ahead and isinstance(group.method, Genealogical):
            looking = {"look_ahead": self.look_ahead.time, "perturb": "all"}
            group = group.changed(method=group.method.model_copy(update=looking))
        while (
            group.method.particles > FEWEST_PARTICLES
            and Settings.of(group, self.problem).bytes_needed > self.limits.max_run_bytes
        ):
            changes = {"particles": group.method.particles // 2, "replicas": 2 * group.method.replicas}
            group = group.changed(method=group.method.model_copy(update=changes))
        return group

    def traced(self, method: Genealogical, size: int, tentative: bool = True) -> Group:
        replicas = math.ceil(size / PARTICLES_PER_RUN)
        method = method.model_copy(update={"particles": size // replicas, "replicas": replicas})
        return self.fitted(Group(role="pilot", method=method, traces=True, tentative=tentative))

    def brute(self, count: float, selections: list[float] | None = None, clone_noise: float = 0.0) -> Group:
        replicas = max(1, math.ceil(count / PARTICLES_PER_RUN))
        particles = max(FEWEST_PARTICLES, int(count / replicas))
        method = BruteForce(particles=particles, replicas=replicas, selections=selections, clone_noise=clone_noise)
        return self.fitted(Group(role="pilot", method=method, tentative=clone_noise > 0))

    def stop_steps(self, pilot: int) -> list[int]:
        return Settings.of(self.evidence.plan.groups[pilot], self.problem).stops

    def frontier(self, pilot: int) -> float:
        """A level that some particles passed, and most did not. Minus infinity if the pilot blew up."""
        summaries = self.evidence.summaries(pilot)
        if len(summaries) < len(self.evidence.runs[pilot]):
            return -math.inf
        ordered = np.sort(np.concatenate([summary.high for summary in summaries]))
        level = ordered[-min(max(REACHED, len(ordered) // FRONTIER_PART), len(ordered))]
        slack = TRACE_PRECISION * (ordered[-1] - ordered[0])  # Traces are rounded, and ties must pass.
        return float(np.nextafter(level - slack, -np.inf))
