"""Pilots that spread their particles evenly over a score, each learning from the one that has come furthest."""

from functools import partial

from raretail_engine.planning.learning.design import ScoreKind
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.scores import OBSERVABLE_SAFEGUARD_SHARE, Scores
from raretail_engine.planning.learning.survey import looking_closely, looking_more_often
from raretail_engine.storage.plan import Group

MAX_CLIMBS = 30
MAX_STALLS = 3
LEAST_PROGRESS = 0.05  # In standard deviations of the plain outcome. Less is a stall.
OVERSHOOT = 0.15  # Of the way from the mean to the goal: a score is learned poorly at the edge of what was seen.


def _explorer(scores: Scores, teacher: int, kind: ScoreKind) -> Group:
    """Its safeguard is larger than later, since the score is used beyond where it was learned."""
    pilots = scores.pilots
    design = scores.design(teacher, pilots.frontier(teacher), kind)
    stops = scores.useful_stops(teacher)
    level = pilots.goal(pilots.survey)
    beyond = level + OVERSHOOT * abs(level - pilots.surveyed.mean())
    rule = design.exploring(stops, beyond, scores.along_the_observable(design, 3 * OBSERVABLE_SAFEGUARD_SHARE, level))
    return pilots.traced(design.method(stops, rule, pilots.clone_noise), pilots.size)


def climb(scores: Scores, most: int = MAX_CLIMBS) -> int:
    """Returns the pilot that came furthest. A stall changes the score."""
    pilots = scores.pilots
    best = pilots.survey
    stalls = 0
    kinds = scores.kinds()
    for number in range(most):
        level = pilots.frontier(best)
        if level >= pilots.goal(best) or stalls == MAX_STALLS:
            break
        with_trials = (1 + len(kinds)) * pilots.size
        if (pilot := pilots.run(f"climb {number}", partial(_explorer, scores, best, kinds[0]), with_trials)) is None:
            break
        if pilots.frontier(pilot) > level + LEAST_PROGRESS * pilots.surveyed.std():
            stalls = 0
        else:
            stalls += 1
            kinds = kinds[1:] + kinds[:1]
        if pilots.frontier(pilot) > level:
            best = pilot
    return best


def explore(pilots: Pilots) -> tuple[Scores, int]:
    """Climbs, with more stops each time that it falls short. Gives the last scores, and the furthest pilot."""
    scores = Scores(pilots if pilots.chosen_noise else looking_closely(pilots))
    explorer = climb(scores)
    while scores.pilots.frontier(explorer) < scores.pilots.goal(explorer) and (
        closer := looking_more_often(scores.pilots)
    ):
        scores = Scores(closer)
        explorer = climb(scores)
    return scores, explorer
