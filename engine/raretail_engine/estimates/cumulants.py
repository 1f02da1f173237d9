"""The scaled cumulant generating function of a time average."""

from collections.abc import Sequence

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence, best_of, round_grid
from raretail_engine.estimates.pooling import Pooled, pool
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.verdict import verdict_on_a_summary
from raretail_engine.results.estimates import CumulantPoint, Scgf
from raretail_engine.spec.method import Selecting
from raretail_engine.spec.rules import Exponential
from raretail_engine.storage.records import WHOLE_REPLICAS


def _default_tilts(evidence: Evidence, horizon: float) -> list[float]:
    """The job's own constant tilts, or else a grid up to about the slope of the log tail at its far end."""
    method = evidence.spec.method
    if isinstance(method, Selecting) and method.score is None:
        tilts = [evidence.sign * w.c / horizon for w in method.weights if isinstance(w, Exponential)]
        if tilts:
            return tilts
    reached = [point for point in tail(evidence).points if point.log10_probability is not None]
    summaries = [s for group in evidence.plan.indices("estimate") for s in evidence.summaries(group) if len(s.high)]
    if not reached or not summaries:
        return []
    furthest = min(reached, key=lambda point: point.log10_probability or 0.0)
    mean = np.mean(
        [np.average(s.high, weights=np.exp(s.log_weight - s.log_weight.max())) for s in summaries[:WHOLE_REPLICAS]]
    )
    distance = float(evidence.sign * furthest.threshold - mean)
    slope = -2 * np.log(10) * (furthest.log10_probability or 0.0) / distance if distance > 0 else 0.0
    return [evidence.sign * k + 0.0 for k in round_grid(0.0, float(slope) / horizon)] if slope else [0.0]


def _moment(evidence: Evidence, group: int, tilt: float) -> Pooled:
    if not evidence.summaries(group):
        return Pooled()
    runs = evidence.sampled(group)
    terms = runs.tallies(slice(None), runs.whole.log_weight + tilt * runs.whole.high)
    return pool(terms, evidence.plan.groups[group].method)


def _tilted_mean(evidence: Evidence, group: int, tilt: float) -> float:
    """The outcome that the moment mostly comes from, as a threshold."""
    whole = evidence.sampled(group).whole
    log_terms = whole.log_weight + tilt * whole.high
    return evidence.sign * float(np.average(whole.high, weights=np.exp(log_terms - log_terms.max())))


def scgf(evidence: Evidence, k: Sequence[float] | None = None) -> Scgf:
    horizon = evidence.spec.horizon
    if evidence.spec.observable.over != "mean" or not horizon:
        raise refusal("observable.over", 'the cumulant generating function needs a time average: over = "mean"')
    points = []
    for tilt in _default_tilts(evidence, horizon) if k is None else k:
        if not abs(tilt) * horizon < 1e100:
            raise refusal("k", "is too large")
        groups = evidence.plan.indices("estimate")
        group, best = best_of({group: _moment(evidence, group, evidence.sign * tilt * horizon) for group in groups})
        threshold = _tilted_mean(evidence, group, evidence.sign * tilt * horizon) if best.reached else 0.0
        verdict = verdict_on_a_summary(evidence, threshold, best)
        if not best.reached:
            points.append(CumulantPoint(k=tilt, status=verdict.status))
            continue
        value = best.log_mean / horizon
        error = best.relative_error
        half = 0.0 if error is None else best.half_width / horizon
        points.append(
            CumulantPoint(
                k=tilt,
                value=value,
                standard_error=error and error / horizon,
                interval=None if error is None else (value - half, value + half),
                status=verdict.status,
                reason=verdict.reason,
                weight=evidence.plan.groups[group].rule_index,
            )
        )
    return Scgf(points=points)
