"""Stage 4. Pilots spread their particles evenly over a score, each learning from the furthest so far."""

from functools import partial

from raretail_engine.planning.tuner.design import ScoreKind
from raretail_engine.planning.tuner.goals import goal
from raretail_engine.planning.tuner.pilots import Pilots
from raretail_engine.planning.tuner.scores import OBSERVABLE_SAFEGUARD_SHARE, Scores
from raretail_engine.storage.plan import Group

MAX_CLIMBS = 30
MAX_STALLS = 3
LEAST_PROGRESS = 0.05  # In standard deviations of the plain outcome. Less is a stall.
OVERSHOOT = 0.15  # Of the way from the mean to the goal: a score is learned poorly at the edge of what was seen.
# Larger than later, since the score is used beyond where it was learned.
SAFEGUARD_SHARE = 3 * OBSERVABLE_SAFEGUARD_SHARE


def _explorer(pilots: Pilots, scores: Scores, clone_noise: float, teacher: int, kind: ScoreKind) -> Group:
    design = scores.design(teacher, pilots.frontier(teacher), kind)
    stops = scores.useful_stops(teacher)
    level = goal(pilots, pilots.survey)
    beyond = level + OVERSHOOT * abs(level - pilots.outcomes(pilots.survey).mean())
    rule = design.exploring(stops, beyond, scores.along_the_observable(design, SAFEGUARD_SHARE, level))
    return pilots.traced(design.method(stops, rule, clone_noise), pilots.size)


def climb(pilots: Pilots, scores: Scores, clone_noise: float, most: int = MAX_CLIMBS) -> int:
    """Returns the pilot that came furthest. A stall changes the score."""
    best = pilots.survey
    stalls = 0
    kinds = scores.kinds()
    for _ in range(most):
        level = pilots.frontier(best)
        has_budget = pilots.can_afford((1 + len(kinds)) * pilots.size)  # With one in hand to aim with each score.
        if level >= goal(pilots, best) or stalls == MAX_STALLS or not has_budget:
            break
        pilot = pilots.run(partial(_explorer, pilots, scores, clone_noise, best, kinds[0]))
        if pilots.frontier(pilot) > level + LEAST_PROGRESS * pilots.outcomes(pilots.survey).std():
            stalls = 0
        else:
            stalls += 1
            kinds = kinds[1:] + kinds[:1]
        if pilots.frontier(pilot) > level:
            best = pilot
    return best
