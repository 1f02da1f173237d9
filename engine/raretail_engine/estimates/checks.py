"""Ratios between two estimates that should agree: at two clone noises, two steps or two precisions."""

import math

from scipy.special import stdtrit

from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import LOG_LARGEST, NORMAL_QUANTILE, Pooled
from raretail_engine.results.estimates import Check, CheckName, CheckPoint, CheckReport
from raretail_engine.storage.plan import Bias, Role

FALSE_ALARM = 0.01  # For one check, over all its thresholds.
MIN_FAMILIES_TO_JUDGE = 20

_COMPARISONS: dict[CheckName, tuple[Role, Role, str]] = {
    "noise_brute_force": ("perturbed", "unperturbed", "brute force with the perturbation, over brute force without it"),
    "noise_halved": ("estimate", "half_noise", "the estimate at the clone noise, over that at half of it"),
    "time_step": ("estimate", "half_step", "the estimate at dt, over that at dt/2"),
}


def compare(threshold: float, top: Pooled, bottom: Pooled, tests: int) -> CheckPoint:
    if not (top.reached and bottom.reached):
        # The families that the empty side should have had, for its effort.
        due = (top.families * bottom.trials**2 + bottom.families * top.trials**2) / max(top.trials * bottom.trials, 1)
        return CheckPoint(threshold=threshold, distorted=True if due >= MIN_FAMILIES_TO_JUDGE else None)
    log_ratio = max(min(top.log_mean - bottom.log_mean, LOG_LARGEST / 2), -LOG_LARGEST / 2)
    if top.relative_error is None or bottom.relative_error is None:
        return CheckPoint(threshold=threshold, ratio=math.exp(log_ratio))
    a = (top.relative_error * top.widening) ** 2 + 1e-24
    b = (bottom.relative_error * bottom.widening) ** 2 + 1e-24
    degrees = (a + b) ** 2 / (a**2 / top.degrees + b**2 / bottom.degrees)  # Welch's.
    half, alarm = (math.sqrt(a + b) * float(stdtrit(degrees, 1 - chance / 2)) for chance in (0.05, FALSE_ALARM / tests))
    half = min(half, LOG_LARGEST / 2)
    is_distorted = abs(log_ratio) > alarm
    # One side with many families can show a distortion, but it takes both to show none.
    families = max(top.families, bottom.families) / 2 if is_distorted else min(top.families, bottom.families)
    return CheckPoint(
        threshold=threshold,
        ratio=math.exp(log_ratio),
        interval=(math.exp(log_ratio - half), math.exp(log_ratio + half)),
        distorted=is_distorted if families >= MIN_FAMILIES_TO_JUDGE / 2 else None,
    )


def _of_biases(evidence: Evidence, name: CheckName, description: str, biases: list[Bias], judges: bool = True) -> Check:
    def ratio(log: float) -> float:
        return math.exp(max(min(log, LOG_LARGEST), -LOG_LARGEST))

    points = [
        CheckPoint(
            threshold=evidence.sign * bias.level + 0.0,
            ratio=ratio(bias.log_ratio),
            interval=(
                ratio(bias.log_ratio - NORMAL_QUANTILE * bias.error),
                ratio(bias.log_ratio + NORMAL_QUANTILE * bias.error),
            ),
            distorted=evidence.plan.accuracy.spoils(bias) if judges else None,
        )
        for bias in biases
    ]
    distorted = any(point.distorted for point in points) if judges else None
    return Check(name=name, description=description, distorted=distorted, points=points)


def checks(evidence: Evidence) -> CheckReport:
    accuracy = evidence.plan.accuracy
    how = "with runs at a longer step" if accuracy.compared == "steps" else f"{accuracy.compared} at half the step"
    step = f"the estimate, over that at a vanishing step; from comparing {how}"
    measured = (
        _of_biases(evidence, "step_bias", step, accuracy.step),
        _of_biases(evidence, "rounding", "the estimate in float32, over that in float64", accuracy.rounding),
        _of_biases(evidence, "watching", "watched all the time, over looked at on the steps", accuracy.watching, False),
    )
    return CheckReport(checks=[*comparisons_of_runs(evidence), *(check for check in measured if check.points)])


def comparisons_of_runs(evidence: Evidence) -> list[Check]:
    done = []
    thresholds = evidence.thresholds
    for name, (top, bottom, description) in _COMPARISONS.items():
        if not evidence.plan.indices(bottom):
            continue
        sides = zip(thresholds, *(evidence.by_threshold(thresholds, role) for role in (top, bottom)), strict=True)
        points = [compare(threshold, best_of(a)[1], best_of(b)[1], len(thresholds)) for threshold, a, b in sides]
        verdicts = [point.distorted for point in points if point.distorted is not None]
        done.append(
            Check(name=name, description=description, distorted=any(verdicts) if verdicts else None, points=points)
        )
    return done
