"""Mean passage times. A run's tally is the log of a mean time if its paths are plain, and of a rate if they cycle."""

import math

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import LOG_LARGEST, Pooled
from raretail_engine.estimates.tails import allowance_for, target_at
from raretail_engine.estimates.verdict import Verdict, doubt, verdict_on
from raretail_engine.results.estimates import PassageTime, PassageTimes
from raretail_engine.spec.method import Splitting

FEWEST_BURN_INS = 4  # In a mean time that cycles give. Their error is about the system's memory, a tenth of one.
TOO_SOON = "the wait is not long beside the time that paths take to forget their start; use brute_force"


def _burn_in(evidence: Evidence, group: int) -> float:
    method = evidence.plan.groups[group].method if evidence.plan.groups else None
    return method.cycles.burn_in if isinstance(method, Splitting) and method.cycles else 0.0


def direction_of(evidence: Evidence, group: int) -> int:
    """From the log of the group's tally to that of what the job asks for."""
    return -1 if _burn_in(evidence, group) else 1


def _point(evidence: Evidence, threshold: float, group: int, pooled: Pooled) -> tuple[PassageTime, Verdict]:
    verdict = verdict_on(evidence, threshold, pooled, target_at(evidence, threshold))
    if not pooled.reached:
        return PassageTime(threshold=threshold, status=verdict.status), verdict
    log_time = direction_of(evidence, group) * pooled.log_mean
    half_width = math.hypot(pooled.half_width, allowance_for(evidence.plan, evidence.sign * threshold))
    low, mean, high = (math.exp(max(min(log_time + k * half_width, LOG_LARGEST), -LOG_LARGEST)) for k in (-1, 0, 1))
    if mean < FEWEST_BURN_INS * _burn_in(evidence, group):
        verdict = verdict.adding(doubt("stationarity", TOO_SOON))
    point = PassageTime(
        threshold=threshold,
        mean=mean,
        rate=1 / mean,
        relative_error=pooled.relative_error,
        interval=None if pooled.relative_error is None else (low, high),
        status=verdict.status,
        families=pooled.families,
        reason=verdict.reason,
        solved=bool(pooled.bounds),
    )
    return point, verdict


def judged_passage_times(evidence: Evidence) -> list[tuple[PassageTime, Verdict]]:
    thresholds = evidence.plan.thresholds
    pairs = zip(thresholds, evidence.reported(thresholds), strict=True)
    return [_point(evidence, threshold, *estimate) for threshold, estimate in pairs]


def passage_times(evidence: Evidence) -> PassageTimes:
    if not evidence.spec.passage_time:
        raise refusal("passage_time", "the job did not ask for them; set passage_time = true, with no horizon")
    return PassageTimes(points=[point for point, _ in judged_passage_times(evidence)], notes=evidence.plan.notes)
