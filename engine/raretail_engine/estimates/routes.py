"""How much of the probability comes by each route."""

import numpy as np

from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import Pooled, pool
from raretail_engine.results.estimates import RouteShare
from raretail_engine.spec.method import routes_of
from raretail_engine.storage.records import lines_of

LEAST_SHARE = 0.005


def route_names(evidence: Evidence, group: int) -> list[str]:
    """Those of jumps are kept with the runs, since they follow from the model and not from the method."""
    first = evidence.part_by_replica(group, "paths", 1).get(0, {})
    return lines_of(first["route_names"]) if "route_names" in first else routes_of(evidence.plan.groups[group].method)


def by_route(evidence: Evidence, group: int) -> list[list[Pooled]]:
    """For each route of the group's method, its part of the estimate at each of the plan's thresholds."""
    stored = [run["route_tallies"] for run in evidence.part(group, "paths") if "route_tallies" in run]
    method = evidence.plan.groups[group].method
    return (
        [[pool(tallies, method) for tallies in route] for route in np.moveaxis(np.array(stored), 0, 2)]
        if stored
        else []
    )


def route_shares(evidence: Evidence) -> dict[float, list[RouteShare]]:
    """At each of the plan's thresholds that has more than one route, the largest share first."""
    plan = evidence.plan
    names = {group: route_names(evidence, group) for group in plan.indices("estimate")}
    parts = {group: by_route(evidence, group) for group in names if len(names[group]) > 1}
    found = {}
    for k, estimates in enumerate(evidence.by_threshold(plan.thresholds) if parts else []):
        group, best = best_of(estimates)
        if not parts.get(group) or not best.reached:
            continue
        logs = np.array([route[k].log_mean for route in parts[group]])
        shares: dict[str, float] = {}
        for name, share in zip(names[group], np.exp(logs - np.logaddexp.reduce(logs)), strict=True):
            shares[name] = shares.get(name, 0.0) + float(share)
        listed = [
            RouteShare(name=name, share=min(share, 1.0)) for name, share in shares.items() if share >= LEAST_SHARE
        ]
        if len(listed) > 1:
            found[plan.thresholds[k]] = sorted(listed, key=lambda route: -route.share)
    return found
