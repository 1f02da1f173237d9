"""Tries each kind of score at the rarest threshold within reach, and keeps the one with the most families."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from raretail_engine.planning.job import FEWEST_PARTICLES, Job
from raretail_engine.planning.learning.design import Design, ScoreKind, rounded
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.scores import KINDS_FOR_ALL_ROUTES, Scores
from raretail_engine.spec.method import Genealogical
from raretail_engine.storage.plan import Group

REACH = 0.5  # Beyond the furthest pilot, as a share of the way that it came.
# The particles that stay spread evenly over the score. More do when nearer thresholds need them too.
FLAT_SHARE = 0.25
FLAT_SHARE_FOR_SEVERAL = 0.5
CONTEST_SIZE = 3  # Pilots that compare scores are this many times larger, so that their families can be counted.
# A later score must bring this many times the families of an earlier one; the winner, retaught, need only not fail.
TO_DISPLACE = 1.3
TO_REFINE = 0.5
# A run gets the particles that bring this many families, within bounds. Fewer would make the replicas skewed.
FAMILIES_PER_RUN = 5
MIN_PARTICLES = 300
MAX_PARTICLES = 8000
RUNS_AFFORDED = 50
SPARE_STOPS = 8.0  # Times as many as are worthwhile, in a trial, which must still have stops to learn from.


@dataclass(frozen=True)
class Selection:
    method: Genealogical
    thresholds: list[float]
    threshold: float  # The one that is aimed at.
    kind: ScoreKind
    flat_share: float
    families: float  # In its pilot.
    paths_per_family: float
    frontier: float | None  # The furthest level reached, if that is short of a threshold.
    trials: dict[int, ScoreKind]


class _Contender(NamedTuple):
    pilot: int
    kind: ScoreKind
    families: float


def particles_for(job: Job, families_per_particle: float) -> int:
    wanted = min(max(FAMILIES_PER_RUN / families_per_particle, MIN_PARTICLES), MAX_PARTICLES)
    return max(FEWEST_PARTICLES, int(rounded(min(wanted, job.budget.trajectories / RUNS_AFFORDED), 2)))


def _level_within_reach(pilots: Pilots, explorer: int, levels: list[float]) -> float:
    furthest = pilots.frontier(explorer)
    reach = furthest + REACH * (furthest - pilots.surveyed.mean())
    return max((level for level in levels if level <= reach), default=furthest)


def _worthwhile(design: Design, useful: list[int], to_spare: float = 1.0) -> list[int]:
    return sorted(set(design.worthwhile_stops(to_spare)) & set(useful)) or useful[-1:]


def try_scores(scores: Scores, explorer: int) -> Selection:
    pilots = scores.pilots
    evidence = pilots.job.evidence
    thresholds = pilots.thresholds_reached_by(explorer)
    levels = [level for threshold in thresholds if (level := evidence.sign * threshold) <= pilots.job.goal]
    level = _level_within_reach(pilots, explorer, levels)
    threshold = evidence.sign * level
    flat_share = FLAT_SHARE if len(set(levels)) == 1 else FLAT_SHARE_FOR_SEVERAL
    kinds = scores.kinds()
    size = pilots.size
    if len(kinds) > 1:
        size = max(size, int(min(CONTEST_SIZE * size, pilots.largest_size)))

    def aimed(design: Design, stops: list[int]) -> Genealogical:
        return design.method(stops, design.aiming(stops, flat_share, scores.safeguard(design)), pilots.clone_noise)

    def trial(teacher: int, kind: ScoreKind) -> Group:
        design = scores.design(teacher, min(level, pilots.frontier(teacher)), kind)
        # Selecting long before it matters would cost families, and hide how good the score is.
        stops = scores.useful_stops(teacher)
        is_long = pilots.problem.steps > pilots.stops and not pilots.problem.traits.is_deterministic
        return pilots.traced(aimed(design, _worthwhile(design, stops, SPARE_STOPS) if is_long else stops), size)

    def challenged(best: _Contender, teacher: int, kind: ScoreKind, margin: float | None) -> _Contender:
        pilot = pilots.run(f"the score {kind}, taught by group {teacher}", partial(trial, teacher, kind), size)
        if pilot is None or pilots.frontier(pilot) == -math.inf:
            return best
        trials[pilot] = kind
        families = evidence.pooled(pilot, [threshold])[0].families
        return _Contender(pilot, kind, families) if margin and families > margin * best.families else best

    trials: dict[int, ScoreKind] = {}
    best = _Contender(explorer, kinds[0], 0.0)
    for kind in kinds:
        # A score that follows one route of several would win on families, and be too low.
        covers_all = not scores.planes or kind in KINDS_FOR_ALL_ROUTES
        best = challenged(best, explorer, kind, TO_DISPLACE if covers_all else None)
    if best.families < FAMILIES_PER_RUN:  # The winner learns from its own particles.
        best = challenged(best, best.pilot, best.kind, TO_REFINE)

    design = scores.design(best.pilot, level if best.families else min(level, pilots.frontier(best.pilot)), best.kind)
    stops = scores.useful_stops(best.pilot)
    stops = stops if pilots.look_ahead else _worthwhile(design, stops)  # There the stops are also the kicks.
    particles = particles_for(pilots.job, max(best.families, 1) / size)
    method = aimed(design, stops).model_copy(update={"particles": particles})
    fitted = pilots.job.fitted(pilots.completed(Group(role="estimate", method=method))).method
    assert isinstance(fitted, Genealogical)
    furthest = min(level, pilots.frontier(best.pilot))
    frontier = furthest if furthest < max(levels) and not best.families * (level == max(levels)) else None
    paths_per_family = size / best.families if best.families and level == max(levels) else math.inf
    return Selection(
        fitted, thresholds, threshold, best.kind, flat_share, best.families, paths_per_family, frontier, trials
    )
