"""Confirms a clone noise that the tuner chose, by runs at half of it.

The bound on the noise was found among likely paths. Rare ones can feed on the noise all the same.
"""

import math

from raretail_engine.estimates.checks import comparisons_of_runs
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.models.problem import Problem
from raretail_engine.planning.tuner import wording
from raretail_engine.spec.method import Auto, Selecting
from raretail_engine.storage.plan import Group

FIRST_SHARE = 0.2  # Runs at half the noise for each full one...
SHARE_GROWTH = 1.5  # ...which grows, up to one for one...
WANTED_FAMILIES = 15  # ...until they have these, a margin above what a check needs to pass.


def confirming_groups(problem: Problem, auto: Auto, group: Group, share: float) -> list[Group]:
    method = group.method
    if not (isinstance(method, Selecting) and method.clone_noise) or auto.clone_noise or problem.spec.checks.noise:
        return []
    halved = method.model_copy(update={"clone_noise": method.clone_noise / 2})
    return [Group(role="half_noise", method=halved).with_replicas(math.ceil(share * method.replicas))]


def is_short_of_families(evidence: Evidence) -> bool:
    thresholds = evidence.plan.thresholds
    pairs = zip(evidence.by_threshold(thresholds), evidence.by_threshold(thresholds, "half_noise"), strict=True)
    return any(
        half and best_of(full)[1].reached and best_of(half)[1].families < WANTED_FAMILIES for full, half in pairs
    )


def doubts(auto: Auto, evidence: Evidence) -> list[tuple[float, str]]:
    halved = [check for check in comparisons_of_runs(evidence) if check.name == "noise_halved" and not auto.clone_noise]
    return [
        (point.threshold, wording.NOISE_MATTERS if point.distorted else wording.NOISE_UNCONFIRMED)
        for check in halved
        for point in check.points
        if point.distorted is not False
    ]
