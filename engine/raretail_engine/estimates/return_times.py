"""Return times from the probability of an extreme within the horizon, and whether they can be read so."""

import math
from collections.abc import Sequence

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import pool
from raretail_engine.estimates.tails import judged_tail
from raretail_engine.estimates.verdict import Verdict, doubt, guards_findings
from raretail_engine.results.estimates import ReturnTime, ReturnTimes, TailPoint
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.spec.job import is_first_passage, stops_early

# The rates of the window's two parts differ if they do by this share, and by this many standard errors besides.
HARMLESS_CHANGE = 0.03
EVIDENT = 2.5
NO_SPIN_UP = "The job has no spin_up. Return times mean something only if it starts from the stationary state."
UNCHECKED = "The job cannot tell when in the horizon its passages came, so whether they are Poisson is not checked."
UNEVEN = "passages do not come at an even rate within the horizon"
INSTEAD = "For a mean time that needs no horizon, use passage_time = true."


def _return_time(point: TailPoint, verdict: Verdict, window: float) -> ReturnTime:
    def period(p: float) -> float | None:
        time = 0.0 if p >= 1 else -window / math.log1p(-p) if p > 0 else math.inf
        return time if math.isfinite(time) else None

    p = point.probability
    if p == 1:
        verdict = verdict.adding(
            doubt("sampling", "every window has the event, which says only that the time is short")
        )
    if p is None or p == 1:
        return ReturnTime(threshold=point.threshold, status=verdict.status, reason=verdict.reason)
    return ReturnTime(
        threshold=point.threshold,
        return_time=period(p),
        relative_error=point.relative_error and point.relative_error * p / (1 - p) / -math.log1p(-p),
        interval=point.interval and (period(point.interval[1]) or 0.0, period(point.interval[0])),
        status=verdict.status,
        reason=verdict.reason,
    )


def _late_rates(evidence: Evidence) -> dict[float, tuple[float, float]]:
    """By threshold: the rate of passages in the later part of the horizon over that in all of it, and its error."""
    found = {}
    thresholds = evidence.plan.thresholds
    groups = evidence.plan.indices("estimate")
    stored = {group: [run for run in evidence.part(group, "paths") if "early_tallies" in run] for group in groups}
    for k, (threshold, estimates) in enumerate(zip(thresholds, evidence.by_threshold(thresholds), strict=True)):
        group, whole = best_of(estimates)
        if not (runs := stored.get(group)) or not whole.reached or not 0 < (p := whole.probability or 0.0) < 1:
            continue
        early = pool(np.array([run["early_tallies"][k] for run in runs]), evidence.plan.groups[group].method)
        share = min(math.exp(early.log_mean - whole.log_mean), 1.0)
        fraction = float(runs[0]["early_fraction"][0])
        ratio = (1 - math.log1p(-share * p) / math.log1p(-p)) / (1 - fraction)
        found[threshold] = ratio, math.sqrt(fraction / (1 - fraction) / whole.families)
    return found


def return_times(evidence: Evidence, thresholds: Sequence[float] | None = None) -> ReturnTimes:
    """Treats passages as a Poisson process, which needs a stationary start and a horizon well above its memory."""
    spec = evidence.spec
    if stops_early(spec):
        raise refusal("until" if spec.until else "passage_time", "return times are for paths that fill a horizon")
    if not is_first_passage(spec):
        raise refusal("observable.over", "return times need the upper tail of a max, or the lower tail of a min")
    rates = _late_rates(evidence)
    uneven = {t: ratio for t, (ratio, error) in rates.items() if abs(ratio - 1) > HARMLESS_CHANGE + EVIDENT * error}
    lasting = guards_findings(evidence, 0.0, "return_times")
    points = []
    for point, verdict in judged_tail(evidence, thresholds):
        is_uneven = point.threshold in uneven or (uneven and point.threshold not in rates)
        verdict = verdict.adding(*lasting, doubt("stationarity", UNEVEN) if is_uneven else None)
        points.append(_return_time(point, verdict, spec.horizon or 0))
    warnings = [f"The return times are unreliable, since {finding.detail}." for finding in lasting]
    warnings += [NO_SPIN_UP] * (not spec.spin_up) + [UNCHECKED] * (not rates and any(p.return_time for p in points))
    if uneven:
        worst = max(uneven, key=lambda threshold: abs(uneven[threshold] - 1))
        warnings.append(
            f"Late in the horizon, paths pass {threshold_in_words(worst)} at {uneven[worst]:.2f} times the rate over "
            "all of it. So the start is not stationary, or the horizon is not long beside the system's memory, and the "
            f"return times are biased. {INSTEAD}"
        )
    return ReturnTimes(points=points, warnings=warnings)
