"""How much of the probability comes by each route."""

import numpy as np

from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.results.estimates import RouteShare
from raretail_engine.spec.method import routes_of

LEAST_SHARE = 0.005


def _log_weights(evidence: Evidence, group: int) -> np.ndarray:
    """Summed over the runs, with a row for each route and a column for each of the plan's thresholds."""
    stored = [run["route_log_weights"] for run in evidence.part(group, "paths") if "route_log_weights" in run]
    return np.logaddexp.reduce(stored) if stored else np.empty((0, len(evidence.plan.thresholds)))


def route_shares(evidence: Evidence) -> dict[float, list[RouteShare]]:
    """At each of the plan's thresholds that has more than one route, the largest share first."""
    plan = evidence.plan
    names = {group: routes_of(plan.groups[group].method) for group in plan.indices("estimate")}
    log_weights = {group: _log_weights(evidence, group) for group in names if len(names[group]) > 1}
    found = {}
    for k, estimates in enumerate(evidence.by_threshold(plan.thresholds) if log_weights else []):
        group, best = best_of(estimates)
        if group not in log_weights or not best.reached or not len(logs := log_weights[group][:, k]):
            continue
        shares: dict[str, float] = {}
        for name, share in zip(names[group], np.exp(logs - np.logaddexp.reduce(logs)), strict=True):
            shares[name] = shares.get(name, 0.0) + float(share)
        listed = [
            RouteShare(name=name, share=min(share, 1.0)) for name, share in shares.items() if share >= LEAST_SHARE
        ]
        if len(listed) > 1:
            found[plan.thresholds[k]] = sorted(listed, key=lambda route: -route.share)
    return found
