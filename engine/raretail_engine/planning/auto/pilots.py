"""The pilots, as one procedure from top to bottom.

It is replayed at every revision. `run` returns at once for a pilot that the plan already has, and otherwise
stops the procedure with the pilot that it needs, so no other state is kept between revisions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from raretail_engine.estimates.evidence import Evidence, round_grid, weighted_quantiles
from raretail_engine.plan import Group
from raretail_engine.planning.auto import noise
from raretail_engine.planning.auto.design import Design
from raretail_engine.planning.auto.features import choose_features
from raretail_engine.planning.auto.learning import Floats, generations
from raretail_engine.planning.limits import Limits
from raretail_engine.problem import Problem
from raretail_engine.spec.method import Auto, BruteForce, FixedMethod, Genealogical, Learned

PILOT_SHARE = 0.4  # Of the budget, at most.
SURVEY = 0  # The first pilot.
MAX_CLIMBS = 30
NOISY_STOPS, DETERMINISTIC_STOPS = 256, 32
TRACE_BYTES = 48e6
REACHED = 10  # Particles past a level, for a pilot to have reached it.
FAMILIES_PER_RUN = 4
DEFAULT_DEPTH = 1e-6  # The probability that a job without thresholds goes down to.
OUTCOMES_PER_RUN = 2048


class NeedsPilots(Exception):  # noqa: N818 - it is a request, not an error.
    def __init__(self, groups: list[Group]) -> None:
        self.groups = groups


@dataclass
class Choice:
    method: FixedMethod
    thresholds: list[float]
    summary: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Pilots:
    def __init__(self, problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, out_of_time: bool) -> None:
        self.problem, self.auto, self.evidence, self.limits, self.out_of_time = problem, auto, evidence, limits, out_of_time
        self.features, self.plain_features = choose_features(problem, auto.score)
        # With one variable, the observable already says all that the state does.
        is_one_number = problem.system.dynamics.rows == 1 + bool(problem.source.python)
        self.can_learn = not is_one_number or problem.spec.observable.over == "mean"
        self.trajectories = int(evidence.plan.notes["pilot_budget"]) // problem.trajectory_steps
        self.target_error = evidence.plan.notes["pilot_target"]
        self.is_deterministic = problem.is_deterministic
        self.stops = min(problem.steps, DETERMINISTIC_STOPS if self.is_deterministic else NOISY_STOPS)
        wanted = 200 * len(self.features) if self.is_deterministic else 50 * len(self.features)
        fitting = TRACE_BYTES / (4 * (len(self.features) + 3) * self.stops)
        self.size = max(2, int(min(max(wanted, 1000), fitting, self.trajectories / 12)))
        self.position, self.spent = 0, 0
        self.clone_noise = auto.clone_noise or 0.0
        self.choice = Choice(BruteForce(), evidence.plan.thresholds)
        self.design, self.outcomes = cache(self._design), cache(self._outcomes)

    def run(self, *makers: Callable[[], Group]) -> int:
        """The index of the first of these pilots, which run side by side."""
        groups, first = self.evidence.plan.groups, self.position
        if first == len(groups):
            raise NeedsPilots([make() for make in makers])
        self.position += len(makers)
        self.spent += sum(group.method.particles * group.method.replicas for group in groups[first : self.position])
        return first

    def can_afford(self, trajectories: float) -> bool:
        if self.position < len(self.evidence.plan.groups):
            return True
        return not self.out_of_time and self.spent + trajectories <= PILOT_SHARE * self.trajectories

    def fitted(self, group: Group) -> Group:
        """With more runs of fewer particles, if that is what fits in memory."""
        while group.method.particles > 2 and group.settings(self.problem).bytes_needed > self.limits.max_run_bytes:
            changes = {"particles": group.method.particles // 2, "replicas": 2 * group.method.replicas}
            group = group.model_copy(update={"method": group.method.model_copy(update=changes)})
        return group

    def traced(self, weight: Learned, selections: int | list[float], **settings: object) -> Group:
        replicas = math.ceil(self.size / 2000)
        given = {"particles": self.size // replicas, "replicas": replicas, "clone_noise": self.clone_noise} | settings
        method = Genealogical.model_validate(given | {"weights": [weight], "selections": selections})
        return self.fitted(Group(role="pilot", method=method, traces=True, tentative=True))

    def _design(self, pilot: int, level: float, learned: bool) -> Design:
        history = generations(self.evidence.part(pilot, "trace"))
        steps = self.evidence.plan.groups[pilot].settings(self.problem).stops
        given = self.evidence.sign * (np.array(self.features) == (self.auto.score or self.problem.default_score))
        return Design(self.problem, self.features, self.plain_features, steps, history, level, None if learned else given)

    def _outcomes(self, *pilots: int) -> Floats:
        """How far a pilot's particles came, unweighted. Empty if any run blew up."""
        stored = [run for pilot in pilots for run in self.evidence.part(pilot, "trace")]
        if len(stored) < sum(len(self.evidence.runs[pilot]) for pilot in pilots):
            return np.empty(0)
        return np.concatenate([run["outcomes"] for run in stored])

    def frontier(self, pilot: int) -> float:
        """A level that some particles passed, and most did not."""
        summaries = self.evidence.summaries(pilot)
        if len(summaries) < len(self.evidence.runs[pilot]):
            return -math.inf
        ordered = np.sort(np.concatenate([summary.high for summary in summaries]))
        return float(np.nextafter(np.float32(ordered[-min(max(REACHED, len(ordered) // 50), len(ordered))]), -np.inf))

    def survey(self) -> Group:
        """Plain trajectories that keep their features: the effective sample size never calls for a selection."""
        idle = Learned(features=self.features, coefficients=[[0.0] * len(self.features)] * self.stops)
        return self.traced(idle, self.stops, ess_threshold=1e-9, clone_noise=0).model_copy(update={"tentative": False})

    def brute(self, count: int, selections: list[float] | None = None, clone_noise: float = 0.0) -> Group:
        replicas = math.ceil(count / OUTCOMES_PER_RUN)
        method = BruteForce(particles=max(2, count // replicas), replicas=replicas, selections=selections, clone_noise=clone_noise)
        return self.fitted(Group(role="pilot", method=method, tentative=clone_noise > 0))

    def selection_times(self) -> list[float]:
        design = self.design(SURVEY, self.frontier(SURVEY), self.can_learn)
        return design.times(list(range(self.first_stop(SURVEY), len(design.scores))))

    def choose_noise(self) -> None:
        """Small pilots strike out the noises with an evident effect; large ones then go down the rest in turn."""
        rungs = noise.ladder(self.problem, self.features, generations(self.evidence.part(SURVEY, "trace"))[-1])
        count = max(2, int(min(noise.samples_needed(self.target_error), PILOT_SHARE * self.trajectories / 5)))
        plain = self.outcomes(SURVEY, self.run(lambda: self.brute(max(2, count - self.size))))

        def trial(size: float, count: float) -> int:
            return self.run(lambda: self.brute(max(2, int(count)), self.selection_times(), size))

        for size in rungs:
            if not self.can_afford(count + 2 * self.size):
                break
            screening = trial(size, count * noise.SCREENING_SHARE)
            if noise.Effect.between(plain, self.outcomes(screening)).is_evident():
                continue
            effect = noise.Effect.between(plain, self.outcomes(screening, trial(size, count * (1 - noise.SCREENING_SHARE))))
            if effect.is_within(noise.tolerance(self.target_error)):
                self.clone_noise = size
                self.choice.summary.append(effect.statement(size))
                return
        self.choice.warnings.append(
            "Within their budget, pilots could not bound the effect of any clone noise, so brute force was used. "
            "Raise max_model_steps, or set method.clone_noise yourself."
        )

    def selecting(self, design: Design, stops: list[int], flat_share: float | None) -> Group:
        """Without a flat share, the pilot explores."""
        goal = self.goal(SURVEY)
        beyond = goal + 0.15 * abs(goal - self.outcomes(SURVEY).mean())
        weight = design.aiming(stops, flat_share) if flat_share else design.exploring(stops, beyond)
        return self.traced(weight, design.times(stops), stratified_noise=design.noise_direction())

    def first_stop(self, pilot: int) -> int:
        """In chaos, selections are wasted until the state says something about the outcome."""
        if pilot != SURVEY or not self.is_deterministic:
            return 1
        return self.design(SURVEY, self.frontier(SURVEY), self.can_learn).worthwhile_stops()[0]

    def on_every_stop(self, pilot: int, level: float, learned: bool, flat_share: float | None) -> Group:
        design = self.design(pilot, level, learned)
        return self.selecting(design, list(range(self.first_stop(pilot), len(design.scores))), flat_share)

    def goal(self, pilot: int) -> float:
        """The rarest level wanted. Without thresholds, it is known once a pilot has passed the default depth."""
        if self.choice.thresholds:
            return max(self.evidence.sign * threshold for threshold in self.choice.thresholds)
        grid = np.linspace(self.outcomes(SURVEY).mean(), self.frontier(pilot), 100)
        estimates = self.evidence.pooled(pilot, (self.evidence.sign * grid).tolist())
        return next((float(level) for level, p in zip(grid, estimates, strict=True) if p.log_mean < math.log(DEFAULT_DEPTH)), math.inf)

    def climb(self) -> int:
        """Each pilot explores with what the furthest so far taught, changing scores if it stalls. Returns that one."""
        best, stalls, learned, scale = SURVEY, 0, self.can_learn, self.outcomes(SURVEY).std()
        for _ in range(MAX_CLIMBS):
            level = self.frontier(best)
            if level >= self.goal(best) or stalls == 3 or not self.can_afford(3 * self.size):
                break
            pilot = self.run(partial(self.on_every_stop, best, level, learned, None))
            stalls = 0 if self.frontier(pilot) > level + 0.05 * scale else stalls + 1
            learned = self.can_learn and learned != bool(stalls)
            best = pilot if self.frontier(pilot) > level else best
        return best

    def default_thresholds(self, pilot: int) -> list[float]:
        outcomes = self.outcomes(SURVEY)
        (median,) = weighted_quantiles(outcomes, np.ones(len(outcomes)), [0.5])
        return [self.evidence.sign * level + 0.0 for level in round_grid(median, min(self.goal(pilot), self.frontier(pilot)))]

    def by_brute_force(self, reason: str) -> Choice:
        self.choice.thresholds = self.choice.thresholds or self.default_thresholds(SURVEY)
        particles = max(1, min(OUTCOMES_PER_RUN * max(1, 64 // self.problem.trajectory_steps), self.trajectories // 40))
        group = self.fitted(Group(role="estimate", method=BruteForce(particles=particles, selections=min(self.stops, 32))))
        self.choice.method = group.method
        self.choice.summary.insert(0, f"Brute force, because {reason}.")
        return self.choice

    def choose(self) -> Choice:
        self.run(self.survey)
        outcomes = self.outcomes(SURVEY)
        hits = np.count_nonzero(outcomes > self.goal(SURVEY))
        if hits >= max(REACHED, (0.002 if self.is_deterministic else 0.02) * len(outcomes)) or hits == len(outcomes):
            return self.by_brute_force("the event is common")
        if self.stops < 2:
            return self.by_brute_force("one time step leaves no room for a selection")
        if self.is_deterministic and not outcomes.std():
            return self.by_brute_force("every path of this deterministic model ends alike")

        if self.is_deterministic and not self.clone_noise:
            self.choose_noise()
            if not self.clone_noise:
                return self.by_brute_force("no clone noise was shown to be harmless")
        best = self.climb()
        self.choice.thresholds = self.choice.thresholds or self.default_thresholds(best)
        return self.refine(best)

    def refine(self, best: int) -> Choice:
        """Aims at the rarest threshold within reach with each score, keeps the better, and freezes it."""
        levels, furthest = sorted({self.evidence.sign * a for a in self.choice.thresholds}), self.frontier(best)
        beyond = furthest + 0.5 * (furthest - self.outcomes(SURVEY).mean())
        level = max((level for level in levels if level <= beyond), default=furthest)
        flat_share = 0.2 if len(levels) == 1 else 0.5
        learned, families, explorer = self.can_learn, 0.0, best
        for candidate in [True, False, None] if self.can_learn else [False, None]:
            if (candidate is None and families >= FAMILIES_PER_RUN) or not self.can_afford(self.size):
                break
            teacher, tried = (best, learned) if candidate is None else (explorer, candidate)
            pilot = self.run(partial(self.on_every_stop, teacher, min(level, self.frontier(teacher)), tried, flat_share))
            if self.frontier(pilot) > -math.inf:
                found = self.evidence.pooled(pilot, [self.evidence.sign * level])[0].families
                if found > (families if tried == learned else 1.5 * families + min(families, 1)):
                    best, learned, families = pilot, tried, found
        design = self.design(best, level if families else min(level, self.frontier(best)), learned)
        stops = [stop for stop in design.worthwhile_stops() if stop >= self.first_stop(best)] or [len(design.scores) - 1]
        wanted = min(max(self.size * FAMILIES_PER_RUN / max(families, 1), 500), 8000, self.trajectories / 40)
        method = self.selecting(design, stops, flat_share).method.model_copy(update={"particles": max(2, int(float(f"{wanted:.2g}")))})
        self.choice.method = method = self.fitted(Group(role="estimate", method=method)).method
        assert isinstance(method, Genealogical)
        times = design.times(stops)
        self.choice.summary[:0] = [
            f"Genealogical selection with {method.particles:,} particles and {len(stops)} selections, "
            f"from t = {times[0]:g} to {times[-1]:g}.",
            f"The score is a forecast from {len(self.features)} features of the state, learned for each selection."
            if learned
            else f"The score is {self.auto.score or self.problem.default_score}: no forecast did better.",
            f"From {self.spent:,} pilot trajectories, particles go where the chance of passing "
            f"{self.evidence.sign * level:g} is; {flat_share:.0%} are spread evenly on the way there.",
            *["The noise is stratified along the score."] * bool(method.stratified_noise),
        ]
        return self.choice
