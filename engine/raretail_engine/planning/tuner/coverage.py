"""Holds an estimate to the routes that were foreseen for it.

Selection can be blind to a route that a few draws decide: the runs then agree with each other, and all are too low.
"""

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.routes import by_route
from raretail_engine.spec.method import Selecting

NOTABLE_SHARE = 0.1
WANTED_FAMILIES = 8


def neglected_route(evidence: Evidence, index: int) -> tuple[float, str] | None:
    """The rarest threshold, and a route to it that should matter but that too few paths have taken."""
    method = evidence.plan.groups[index].method
    routes = method.weights[0].scoring(1).routes if isinstance(method, Selecting) else []
    if not routes:
        return None
    thresholds = evidence.plan.thresholds
    rarest = max(range(len(thresholds)), key=lambda k: evidence.sign * thresholds[k])
    parts = [part[rarest] for part in by_route(evidence, index)]
    if not any(part.reached for part in parts):
        return None
    pairs = zip(routes, parts, strict=True)
    names = (route.name for route, part in pairs if route.foreseen >= NOTABLE_SHARE and part.families < WANTED_FAMILIES)
    return next(((thresholds[rarest], name) for name in names), None)
