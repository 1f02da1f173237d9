"""Holds an estimate to the routes that were foreseen for it.

Selection can be blind to a route that a few draws decide: the runs then agree with each other, and all are too low.
"""

from typing import NamedTuple

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.routes import by_route
from raretail_engine.spec.method import Selecting

# A route's foreseen share is in doubt as far as its families fall short of this. So much of the whole may be.
WANTED_FAMILIES = 25
DOUBTFUL_SHARE = 0.05


class Neglected(NamedTuple):
    threshold: float
    name: str
    is_reached: bool


def neglected_route(evidence: Evidence, index: int) -> Neglected | None:
    """At the rarest threshold, the route that leaves most in doubt, if all together leave too much."""
    method = evidence.plan.groups[index].method
    routes = method.weights[0].scoring(1).routes if isinstance(method, Selecting) else []
    if not routes:
        return None
    thresholds = evidence.plan.thresholds
    rarest = max(range(len(thresholds)), key=lambda k: evidence.sign * thresholds[k])
    parts = [part[rarest] for part in by_route(evidence, index)]
    if not any(part.reached for part in parts):
        return None
    shortfalls = [max(1 - part.families / WANTED_FAMILIES, 0) for part in parts]
    doubts = [route.foreseen * shortfall for route, shortfall in zip(routes, shortfalls, strict=True)]
    if sum(doubts) <= DOUBTFUL_SHARE:
        return None
    worst = doubts.index(max(doubts))
    return Neglected(thresholds[rarest], routes[worst].name, parts[worst].reached)
