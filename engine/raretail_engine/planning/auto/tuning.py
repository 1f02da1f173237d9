"""The course of tuning: survey, choose the clone noise, climb to the thresholds, aim, and freeze."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from raretail_engine.estimates.evidence import round_grid
from raretail_engine.plan import Group
from raretail_engine.planning.auto.design import ScoreKind
from raretail_engine.planning.auto.noise import choose_noise
from raretail_engine.planning.auto.pilots import PARTICLES_PER_RUN, REACHED, SAFEGUARD_SHARE, SURVEY, Pilots
from raretail_engine.spec.method import BruteForce, FixedMethod

MAX_CLIMBS = 30
MAX_STALLS = 3
FAMILIES_PER_RUN = 5
FORESEEABLE = 0.95
DEFAULT_DEPTH = 1e-6  # The probability that a job without thresholds goes down to.
_SCORES = {
    "forecast": "a forecast of the outcome from the whole state, learned for each selection",
    "distance": "the distance from the usual states",
    "hint": "the one in the spec",
    "observable": "the observable",
}


@dataclass
class Choice:
    method: FixedMethod
    thresholds: list[float]
    summary: list[str]
    warnings: list[str] = field(default_factory=list)


def _goal(pilots: Pilots, pilot: int) -> float:
    """The rarest level wanted. Without thresholds, it is known once a pilot has passed the default depth."""
    evidence = pilots.evidence
    if evidence.plan.thresholds:
        return max(evidence.sign * threshold for threshold in evidence.plan.thresholds)
    grid = np.linspace(pilots.outcomes(SURVEY).mean(), pilots.frontier(pilot), 100)
    estimates = zip(grid.tolist(), evidence.pooled(pilot, (evidence.sign * grid).tolist()), strict=True)
    return next((level for level, pooled in estimates if pooled.log_mean < math.log(DEFAULT_DEPTH)), math.inf)


def _thresholds(pilots: Pilots, pilot: int) -> list[float]:
    if pilots.evidence.plan.thresholds:
        return pilots.evidence.plan.thresholds
    grid = round_grid(float(np.median(pilots.outcomes(SURVEY))), min(_goal(pilots, pilot), pilots.frontier(pilot)))
    return [pilots.evidence.sign * level + 0.0 for level in grid]


def _brute_force(pilots: Pilots, reason: str) -> Choice:
    particles = max(
        1, min(PARTICLES_PER_RUN * max(1, 64 // pilots.problem.trajectory_steps), pilots.trajectories // 40)
    )
    selections = max(k for k in range(1, 33) if pilots.problem.steps % k == 0)  # Only the times for paths.
    group = pilots.fitted(Group(role="estimate", method=BruteForce(particles=particles, selections=selections)))
    return Choice(group.method, _thresholds(pilots, SURVEY), [f"Brute force, because {reason}."])


def _explorer(pilots: Pilots, teacher: int, kind: ScoreKind) -> Group:
    design = pilots.design(teacher, pilots.frontier(teacher), kind)
    stops = pilots.useful_stops(teacher)
    goal = _goal(pilots, SURVEY)
    beyond = goal + 0.15 * abs(goal - pilots.outcomes(SURVEY).mean())
    weight = design.exploring(stops, beyond, pilots.along_the_observable(design, 3 * SAFEGUARD_SHARE, goal))
    return pilots.traced(pilots.selecting(design, stops, weight), pilots.size)


def _climb(pilots: Pilots) -> int:
    """Each pilot explores with what the furthest so far taught, and a stall changes the score. Returns the furthest."""
    best = SURVEY
    stalls = 0
    kinds = pilots.score_kinds()
    for _ in range(MAX_CLIMBS):
        level = pilots.frontier(best)
        if level >= _goal(pilots, best) or stalls == MAX_STALLS or not pilots.can_afford(2 * pilots.size):
            break
        pilot = pilots.run(partial(_explorer, pilots, best, kinds[0]))
        stalls = 0 if pilots.frontier(pilot) > level + 0.05 * pilots.outcomes(SURVEY).std() else stalls + 1
        kinds = kinds[1:] + kinds[:1] if stalls else kinds
        best = pilot if pilots.frontier(pilot) > level else best
    return best


def _aim(pilots: Pilots, explorer: int) -> Choice:
    """Aims at the rarest threshold within reach with each score, and freezes the one that brings the most families."""
    thresholds = _thresholds(pilots, explorer)
    sign = pilots.evidence.sign
    kinds = pilots.score_kinds()
    furthest = pilots.frontier(explorer)
    reach = furthest + 0.5 * (furthest - pilots.outcomes(SURVEY).mean())
    level = max((sign * threshold for threshold in thresholds if sign * threshold <= reach), default=furthest)
    flat_share = 0.25 if len(set(thresholds)) == 1 else 0.5
    size = pilots.size if len(kinds) == 1 else max(pilots.size, int(min(3 * pilots.size, pilots.largest_size)))

    def trial(teacher: int, kind: ScoreKind) -> Group:
        design = pilots.design(teacher, min(level, pilots.frontier(teacher)), kind)
        stops = pilots.useful_stops(teacher)
        return pilots.traced(
            pilots.selecting(design, stops, design.aiming(stops, flat_share, pilots.safeguard(design))), size
        )

    best = explorer
    kind = kinds[0]
    families = 0.0
    for candidate in [*kinds, None]:  # Last, if families are few, the winner learns from its own particles.
        if (candidate is None and families >= FAMILIES_PER_RUN) or not pilots.can_afford(size):
            break
        pilot = pilots.run(partial(trial, explorer if candidate else best, candidate or kind))
        if pilots.frontier(pilot) > -math.inf:
            found = pilots.evidence.pooled(pilot, [sign * level])[0].families
            if found > families * (1.3 if candidate else 0.5):
                best = pilot
                kind = candidate or kind
                families = found
    design = pilots.design(best, level if families else min(level, pilots.frontier(best)), kind)
    useful = pilots.useful_stops(best)
    stops = [stop for stop in design.worthwhile_stops() if stop in useful] or useful[-1:]
    wanted = min(max(size * FAMILIES_PER_RUN / max(families, 1), 500), 8000, pilots.trajectories / 50)
    method = pilots.selecting(design, stops, design.aiming(stops, flat_share, pilots.safeguard(design)))
    times = design.times(stops)
    stratifies = bool(method.stratified_noise)
    method = method.model_copy(update={"particles": max(2, int(float(f"{wanted:.2g}")))})
    chosen = pilots.fitted(Group(role="estimate", method=method)).method
    summary = [
        f"Genealogical selection with {chosen.particles:,} particles and {len(stops)} selections, "
        f"from t = {times[0]:g} to {times[-1]:g}, tuned on {pilots.spent:,} pilot trajectories.",
        f"The score is {_SCORES[kind]}. Particles go where the chance of passing {sign * level:g} comes from, "
        f"and {flat_share:.0%} are spread evenly on the way there.",
    ]
    return Choice(chosen, thresholds, summary + ["The noise is stratified along the score."] * stratifies)


def _start_decides(pilots: Pilots) -> bool:
    """Whether the outcome can be foreseen from the first stop, as it cannot in chaos."""
    score = pilots.design(SURVEY, pilots.frontier(SURVEY), "forecast").scores[1].of(pilots.history(SURVEY)[1])
    return bool(score.std() > FORESEEABLE * pilots.outcomes(SURVEY).std())


def choose(pilots: Pilots) -> Choice:
    outcomes = pilots.outcomes(pilots.run(pilots.survey))
    hits = np.count_nonzero(outcomes > _goal(pilots, SURVEY))
    if hits >= min(max(REACHED, (0.002 if pilots.is_deterministic else 0.02) * len(outcomes)), len(outcomes)):
        return _brute_force(pilots, "the event is common")
    if pilots.stops < 2:
        return _brute_force(pilots, "one time step leaves no room for a selection")
    if not outcomes.std():
        return _brute_force(pilots, "every pilot path ended alike, which leaves nothing to select by")
    if pilots.is_deterministic and not pilots.clone_noise and _start_decides(pilots):
        return _brute_force(
            pilots, "the start decides the outcome, so clones would part only by the bias of their noise"
        )
    bound = []
    if pilots.is_deterministic and not pilots.clone_noise:
        if (found := choose_noise(pilots)) is None:
            choice = _brute_force(pilots, "no clone noise was shown to be harmless")
            choice.warnings.append(
                "Within their budget, pilots could not bound the effect of any clone noise, so brute force was used. "
                "Raise max_model_steps, or set method.clone_noise yourself."
            )
            return choice
        pilots.clone_noise = found[0]
        bound = [found[1]]
    choice = _aim(pilots, _climb(pilots))
    choice.summary += bound
    return choice
