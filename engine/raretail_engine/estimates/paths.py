"""The ancestral paths that pass a threshold."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import quoted, refusal, suggestion
from raretail_engine.estimates.evidence import Evidence, best_of, weighted_quantiles
from raretail_engine.estimates.passages import passage_times
from raretail_engine.estimates.pooling import MIN_FAMILIES, pool
from raretail_engine.estimates.quantiles import quantiles
from raretail_engine.estimates.routes import LEAST_SHARE, route_names
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.tallies import total_and_families
from raretail_engine.estimates.transitions import on_common_times
from raretail_engine.estimates.verdict import Verdict, verdict_on_a_summary
from raretail_engine.results.estimates import Curve, Paths, RoutePaths, RouteShare
from raretail_engine.spec.method import Listing, Splitting, selections_of
from raretail_engine.spec.timeline import stop_steps
from raretail_engine.storage.records import PATH_REPLICAS, Arrays

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
SAMPLES = 20
ROUTE_SAMPLES = 4
KILLED_SAMPLES = 200


def default_threshold(evidence: Evidence) -> float:
    """The rarest one that is ok, or else reached."""
    rank = {"ok": 2, "unreliable": 1, "not_reached": 0}
    points: list[Any] = passage_times(evidence).points if evidence.spec.passage_time else tail(evidence).points
    if evidence.spec.probabilities:
        points = [point for point in quantiles(evidence).points if point.threshold is not None] or points
    if not points:
        raise refusal("threshold", "is required until the job has results")
    return float(max(points, key=lambda point: (rank[point.status], evidence.sign * point.threshold)).threshold)


def _finite(values: NDArray[Any]) -> NDArray[np.float64]:
    if not np.isfinite(values).all():
        raise refusal("expression", "this expression is not finite on some of the paths")
    return values.astype(float)


def _killed_segments(stored: list[Arrays], row: int, times: list[float]) -> list[Curve]:
    if not (stored := [run for run in stored if "killed_stop" in run]):
        return []
    stops = np.concatenate([run["killed_stop"] for run in stored])
    values = np.concatenate([run["killed_values"][row] for run in stored]).astype(float)
    picks = np.unique(np.linspace(0, len(stops) - 1, min(KILLED_SAMPLES, len(stops))).astype(int))
    picks = picks[np.isfinite(values[picks]).all(axis=1)]
    return [Curve(times=times[stops[k] - 1 : stops[k] + 1], values=values[k].tolist()) for k in picks]


def _sampled(values: NDArray[np.float64], weights: NDArray[np.float64], count: int) -> list[list[float]]:
    picks = np.unique(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum()))
    return [path.tolist() for path in values[:, picks].T]


def _standard_errors(
    values: NDArray[np.float64], weights: NDArray[np.float64], families: NDArray[np.int64]
) -> list[float] | None:
    """By a jackknife over families, which are all but independent."""
    _, family = np.unique(families, return_inverse=True)
    others = 1 - np.bincount(family, weights)
    if others.min() < 1e-9:
        return None
    deviations = (values - (values @ weights)[:, None]) * weights
    return [math.hypot(*(np.bincount(family, at_time) / others)) for at_time in deviations]


def _by_route(
    names: NDArray[np.str_], values: NDArray[np.float64], weights: NDArray[np.float64], known: list[RouteShare]
) -> list[RoutePaths]:
    """`names` has each path's route. At a job's own threshold the shares are `known`, from every particle."""
    shares = {route.name: route.share for route in known}
    shares = shares or {str(name): min(float(weights[names == name].sum()), 1.0) for name in np.unique(names)}
    routes = []
    for name in sorted(shares, key=lambda name: -shares[name]):
        if shares[name] >= LEAST_SHARE and (own := weights * (names == name)).any():
            mean = np.average(values, axis=1, weights=own).tolist()
            routes.append(
                RoutePaths(name=name, share=shares[name], mean=mean, samples=_sampled(values, own, ROUTE_SAMPLES))
            )
    return routes if len(routes) > 1 else []


def group_for(evidence: Evidence, threshold: float, weight: int | None) -> int | None:
    groups = evidence.plan.indices("estimate")
    if weight is None:
        return best_of(evidence.by_threshold([threshold])[0])[0] if groups else None
    if not 0 <= weight < max(len(groups), 1):
        raise refusal("weight", f"the job has {len(groups)} weight(s), counted from 0")
    return groups[weight] if groups else None


def paths(
    evidence: Evidence, threshold: float | None = None, expression: str | None = None, weight: int | None = None
) -> Paths:
    spec = evidence.spec
    tracked = [spec.observable.expression or "", *spec.paths]
    expression = tracked[0] if expression is None else expression
    if expression not in tracked:
        raise refusal(
            "expression", f"{quoted(expression)} is not in the spec's `paths`; {suggestion(expression, tracked)}"
        )
    row = tracked.index(expression)
    threshold = default_threshold(evidence) if threshold is None else threshold
    index = group_for(evidence, threshold, weight)
    method = spec.method if index is None else evidence.plan.groups[index].method
    stored = [] if index is None else list(evidence.part_by_replica(index, "paths", PATH_REPLICAS).values())
    if isinstance(method, Splitting | Listing) or not spec.horizon:
        times, stored = on_common_times(stored, row, evidence.sign * threshold)
    else:
        steps = round(spec.horizon / evidence.dt)
        times = [spec.horizon * step / steps for step in stop_steps(selections_of(method), spec.horizon, steps)]
    reply = Paths(threshold=threshold, expression=expression, status=Verdict([], is_reached=False).status, times=times)
    if index is None or not stored:
        return reply
    group = evidence.plan.groups[index]
    found: dict[str, Any] = {
        "weight": group.rule_index,
        "killed_samples": _killed_segments(stored, row, times),
        "fluctuation_path": group.fluctuation_paths[row] if group.fluctuation_paths else None,
        **{
            name: np.mean([run[name] for run in stored], axis=0, dtype=float).tolist()
            for name in ("killed_fraction", "ancestors")
            if name in stored[0]
        },
    }
    passing = [(run, run["high"] > evidence.sign * threshold) for run in stored]
    log_weight = np.concatenate([run["log_weight"][passes] for run, passes in passing])
    if len(log_weight):
        values = _finite(np.concatenate([run["values"][row][:, passes] for run, passes in passing], axis=1))
        weights = np.exp(log_weight - log_weight.max())
        weights /= weights.sum()
        tallies = [total_and_families(run["log_weight"][passes], run["family"][passes]) for run, passes in passing]
        pooled = pool(np.array(tallies), group.method)
        bands = np.array([weighted_quantiles(at_time, weights, QUANTILES) for at_time in values])
        taken = np.concatenate([run["route"][passes] for run, passes in passing]) if "route" in stored[0] else [-1]
        if min(taken) >= 0 and (names := route_names(evidence, index)):
            known = evidence.plan.routes.get(threshold, [])
            found["routes"] = _by_route(np.array(names)[taken], values, weights, known)
        families = [run["family"][passes].astype(np.int64) + (k << 32) for k, (run, passes) in enumerate(passing)]
        found |= {
            "standard_error": _standard_errors(values, weights, np.concatenate(families)),
            "status": verdict_on_a_summary(evidence, threshold, replace(pooled, needed_families=MIN_FAMILIES)).status,
            "families": pooled.families,
            "mean": (values * weights).sum(axis=1).tolist(),
            "quantiles": {str(level): band.tolist() for level, band in zip(QUANTILES, bands.T, strict=True)},
            "samples": _sampled(values, weights, SAMPLES),
        }
    return reply.model_copy(update=found)
