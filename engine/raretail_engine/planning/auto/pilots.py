"""Pilot runs: asking for them, paying for them, and reading what they found.

Tuning is one procedure that is replayed at every revision. `run` returns at once for a pilot that the plan already
has, and otherwise stops the procedure with the pilot that it needs. So no other state is kept between revisions.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.plan import Group
from raretail_engine.planning.auto.design import NO_CEILING, Design, ScoreKind
from raretail_engine.planning.auto.features import SMALL_STATE, choose_features, state_as_scalars
from raretail_engine.planning.auto.learning import Floats, Generation, distance_score, generations
from raretail_engine.planning.limits import Limits
from raretail_engine.problem import Problem
from raretail_engine.spec.method import Auto, BruteForce, Genealogical, Learned, Safeguard

PILOT_SHARE = 0.4  # Of the budget, at most.
SURVEY = 0  # The first pilot.
NOISY_STOPS = 256
DETERMINISTIC_STOPS = 32
TRACE_BYTES = 48e6
REACHED = 10  # Particles past a level, for a pilot to have reached it.
PARTICLES_PER_RUN = 2000
SAFEGUARD_SHARE = 0.1
SAFEGUARD_DEPTH = 5.0
# Chaotic clones need time to part, so this last share of the time when the outcome is foreseeable has no selection.
PARTING_SHARE = 0.15


class PilotsNeededError(Exception):
    def __init__(self, group: Group) -> None:
        self.group = group


class Pilots:
    def __init__(self, problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, out_of_time: bool) -> None:
        self.problem = problem
        self.auto = auto
        self.evidence = evidence
        self.limits = limits
        self.out_of_time = out_of_time
        self.features, self.plain_features = choose_features(problem, auto.score)
        self.trajectories = int(evidence.plan.notes["pilot_budget"]) // problem.trajectory_steps
        self.is_deterministic = problem.is_deterministic
        self.stops = min(problem.steps, DETERMINISTIC_STOPS if self.is_deterministic else NOISY_STOPS)
        wanted = (200 if self.is_deterministic else 50) * len(self.features)
        self.largest_size = min(TRACE_BYTES / (4 * (len(self.features) + 3) * self.stops), self.trajectories / 12)
        self.size = max(2, int(min(max(wanted, 1000), self.largest_size)))
        self.position = 0
        self.spent = 0
        self.clone_noise = auto.clone_noise or 0.0
        self.design = cache(self._design)
        self.outcomes = cache(self._outcomes)
        self.history = cache(self._history)

    def run(self, make: Callable[[], Group]) -> int:
        """The pilot's index."""
        groups = self.evidence.plan.groups
        if self.position == len(groups):
            raise PilotsNeededError(make())
        self.spent += groups[self.position].method.particles * groups[self.position].method.replicas
        self.position += 1
        return self.position - 1

    def can_afford(self, trajectories: float) -> bool:
        in_time = not self.out_of_time or self.position < len(self.evidence.plan.groups)
        return in_time and self.spent + trajectories <= PILOT_SHARE * self.trajectories

    def fitted(self, group: Group) -> Group:
        """With more runs of fewer particles, if that is what fits in memory."""
        while group.method.particles > 2 and group.settings(self.problem).bytes_needed > self.limits.max_run_bytes:
            changes = {"particles": group.method.particles // 2, "replicas": 2 * group.method.replicas}
            group = group.model_copy(update={"method": group.method.model_copy(update=changes)})
        return group

    def traced(self, method: Genealogical, size: int, tentative: bool = True) -> Group:
        replicas = math.ceil(size / PARTICLES_PER_RUN)
        method = method.model_copy(update={"particles": size // replicas, "replicas": replicas})
        return self.fitted(Group(role="pilot", method=method, traces=True, tentative=tentative))

    def survey(self) -> Group:
        """Plain trajectories that keep their features: the effective sample size never calls for a selection."""
        idle = Learned(features=self.features, coefficients=[[0.0] * len(self.features)] * self.stops)
        return self.traced(Genealogical(weights=[idle], selections=self.stops, ess_threshold=1e-9), self.size, False)

    def brute(self, count: float, selections: list[float] | None = None, clone_noise: float = 0.0) -> Group:
        replicas = max(1, math.ceil(count / PARTICLES_PER_RUN))
        particles = max(2, int(count / replicas))
        method = BruteForce(particles=particles, replicas=replicas, selections=selections, clone_noise=clone_noise)
        return self.fitted(Group(role="pilot", method=method, tentative=clone_noise > 0))

    def _outcomes(self, *pilots: int) -> Floats:
        """How far the particles came, unweighted. Empty if any run blew up."""
        stored = [run for pilot in pilots for run in self.evidence.part(pilot, "trace")]
        if len(stored) < sum(len(self.evidence.runs[pilot]) for pilot in pilots):
            return np.empty(0)
        return np.concatenate([run["outcomes"] for run in stored])

    def _history(self, pilot: int) -> list[Generation]:
        return generations(self.evidence.part(pilot, "trace"))

    def frontier(self, pilot: int) -> float:
        """A level that some particles passed, and most did not."""
        summaries = self.evidence.summaries(pilot)
        if len(summaries) < len(self.evidence.runs[pilot]):
            return -math.inf
        ordered = np.sort(np.concatenate([summary.high for summary in summaries]))
        level = ordered[-min(max(REACHED, len(ordered) // 50), len(ordered))]
        return float(level - 1e-6 * abs(level) - 1e-30)  # Traces are rounded, and ties must pass.

    def score_kinds(self) -> list[ScoreKind]:
        """The scores worth trying, the likeliest first."""
        problem = self.problem
        scalars = state_as_scalars(self.problem) or []
        hint: list[ScoreKind] = ["hint"] if self.auto.score else []
        if len(scalars) == 1 and problem.spec.observable.over != "mean":
            return [*hint, "observable"]  # It says all that a single variable does.
        if self.is_deterministic or problem.spec.observable.over == "mean":
            return ["forecast", *hint]  # It has the observable among its features.
        distance: list[ScoreKind] = ["distance"] if problem.banks and 1 < len(scalars) <= SMALL_STATE else []
        return ["forecast", *hint, *distance, "observable"]

    def coefficients(self, kind: ScoreKind) -> Floats:
        """Of a score that is not learned."""
        if kind == "distance":
            return distance_score(self.features, state_as_scalars(self.problem) or [], self.history(SURVEY))
        text = self.auto.score if kind == "hint" else self.problem.default_score
        coefficients: Floats = self.evidence.sign * (np.array(self.features) == text)
        return coefficients

    def along_the_observable(self, design: Design, share: float, goal: float) -> Safeguard | None:
        if design.kind == "observable" or self.problem.stays:
            return None
        return Safeguard(
            share=share, coefficients=self.coefficients("observable").tolist(), ceiling=min(goal, NO_CEILING)
        )

    def safeguard(self, design: Design) -> Safeguard | None:
        """A small noisy state is also explored in every direction, as far as is as likely as the event.

        An event may have a second way to it, of which the pilots, following the first, saw nothing.
        """
        problem = self.problem
        scalars = len(state_as_scalars(self.problem) or [])
        is_plain = problem.spec.observable.over != "mean" and not problem.stays and not self.is_deterministic
        if not (is_plain and 0 < scalars <= SMALL_STATE) or design.kind == "distance":
            return self.along_the_observable(design, SAFEGUARD_SHARE, design.level)
        coefficients = self.coefficients("distance").tolist()
        depth = design.log_probability - SAFEGUARD_DEPTH
        return Safeguard(share=2 * SAFEGUARD_SHARE, coefficients=coefficients, least_log_weight=depth)

    def _design(self, pilot: int, level: float, kind: ScoreKind) -> Design:
        given = None if kind == "forecast" else self.coefficients(kind)
        steps = self.evidence.plan.groups[pilot].settings(self.problem).stops
        return Design(self.problem, self.features, self.plain_features, steps, self.history(pilot), level, kind, given)

    def useful_stops(self, pilot: int) -> list[int]:
        """In chaos, selections are wasted until the state says something about the outcome."""
        last = len(self.evidence.plan.groups[pilot].settings(self.problem).stops) - 2
        if pilot != SURVEY or not self.is_deterministic:
            return list(range(1, last + 1))
        first = self.design(SURVEY, self.frontier(SURVEY), self.score_kinds()[0]).worthwhile_stops()[0]
        return list(range(first, last + 1 - int(PARTING_SHARE * (last - first + 1))))

    def selecting(self, design: Design, stops: list[int], weight: Learned) -> Genealogical:
        return Genealogical(
            weights=[weight],
            selections=design.times(stops),
            clone_noise=self.clone_noise,
            stratified_noise=design.noise_direction(),
        )
