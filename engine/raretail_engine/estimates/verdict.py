"""The warnings that a job's results call for, in plain words."""

from collections.abc import Iterable
from typing import NamedTuple

from raretail_engine.estimates.checks import comparisons_of_runs
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.passages import TOO_SOON, passage_times
from raretail_engine.estimates.quantiles import quantiles
from raretail_engine.results.estimates import Tail
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.spec.job import is_frugal, stops_early
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.storage.records import REMARKING_REPLICAS

_SUBJECTS = {
    "noise_brute_force": ("noise check by brute force", "Lower clone_noise."),
    "noise_halved": ("noise check at half the noise", "Lower clone_noise."),
    "time_step": ("time-step check", "Lower dt."),
}


def _listed(thresholds: Iterable[float]) -> str:
    words = [threshold_in_words(threshold) for threshold in thresholds]
    return ", ".join(words if len(words) <= 6 else [*words[:4], "...", words[-1]])


def _remarks(evidence: Evidence) -> list[str]:
    groups = evidence.plan.indices("estimate")
    runs = [run for group in groups for run in evidence.part_by_replica(group, "paths", REMARKING_REPLICAS).values()]
    remarks = [run["remarks"].tobytes().decode() for run in runs if "remarks" in run]
    warnings = remarks[0].split("\n") if remarks and len(remarks) == len(runs) else []
    ties = sorted({evidence.sign * float(level) + 0.0 for run in runs for level in run.get("ties", ())})
    if ties and evidence.spec.inclusive is None and evidence.spec.thresholds:
        warnings.append(
            f"Some paths equal the threshold {_listed(ties)} exactly, and do not count, since the test is strict. Set "
            "inclusive = true to count them, or false to say that this is meant."
        )
    return warnings


class _Verdict(NamedTuple):
    """On one threshold or probability."""

    asked: float
    status: str
    reason: str | None


def _verdicts(evidence: Evidence, tail: Tail) -> list[_Verdict]:
    if evidence.spec.probabilities:
        return [_Verdict(point.probability, point.status, point.reason) for point in quantiles(evidence).points]
    points = passage_times(evidence).points if evidence.spec.passage_time else tail.points
    return [_Verdict(point.threshold, point.status, point.reason) for point in points]


def closing_warnings(evidence: Evidence, tail: Tail) -> list[str]:
    plan = evidence.plan
    accuracy = plan.accuracy
    method = evidence.spec.method
    costs = [] if accuracy.doubt else plan.costs  # Paying them would bring no trust.
    warnings = plan.warnings + accuracy.warnings + costs + _remarks(evidence)
    verdicts = _verdicts(evidence, tail)
    is_asked = bool(plan.thresholds or evidence.spec.probabilities)
    doubtful = [point for point in verdicts if point.status == "unreliable" and point.reason != accuracy.doubt]
    # More runs would not mend these.
    lasting = [accuracy.if_spoiled, TOO_SOON, *(reason for _, reason in plan.doubts if stops_early(evidence.spec))]
    for reason in dict.fromkeys(lasting):
        if spoiled := _listed(point.asked for point in doubtful if point.reason == reason):
            warnings.append(f"The estimate at {spoiled} is unreliable, since {reason}.")
        elif any(reason == doubt for _, doubt in plan.doubts):
            warnings.append(f"Note that {reason}.")
    unreliable = _listed(point.asked for point in doubtful if point.reason not in lasting)
    unreached = _listed(point.asked for point in verdicts if point.status == "not_reached")
    has_a_target = isinstance(method, Auto) and not is_frugal(evidence.spec)
    if unreliable and is_asked and isinstance(method, Auto) and has_a_target:
        warnings.append(
            f"The job ended short of its target error of {method.target_relative_error:g} at {unreliable}, or "
            "could not confirm it, so those points are marked unreliable. Extend it, or raise its budget."
        )
    elif unreliable and is_asked:
        remedy = "Add particles, or give a better score." if isinstance(method, Splitting) else None
        remedy = "Extend the job, or raise max_trajectories." if isinstance(method, Auto) else remedy
        warnings.append(
            f"Too few independent paths reached {unreliable}, so those estimates and their error bars are "
            f"unreliable. {remedy or 'Add replicas, or a weight that suits them.'}"
        )
    if unreached and evidence.spec.probabilities:
        warnings.append(f"No path went far enough to show the level of the probability {unreached}.")
    elif unreached and is_asked:
        short = " The target error was not met there." if has_a_target else ""
        warnings.append(f"No path reached {unreached}. That does not show the probability to be zero.{short}")
    if evidence.spec.checks.noise and not evidence.plan.indices("half_noise"):
        warnings.append("Tuning chose no clone noise, so there was no noise to check.")
    for check in comparisons_of_runs(evidence):
        subject, advice = _SUBJECTS[check.name]
        if check.distorted:
            found = [point for point in check.points if point.distorted]
            where = _listed(point.threshold for point in found)
            if (last := found[-1]).interval:
                ratio = "{:.3g} ({:.3g} to {:.3g})".format(last.ratio or 0, *last.interval)
                advice = f"At {threshold_in_words(last.threshold)}, {check.description}, is {ratio}. {advice}"
            warnings.append(
                f"The {subject} found a distortion at {where}, which the error bars do not include. {advice}"
            )
        elif check.distorted is None:
            warnings.append(f"The {subject} had too few paths to tell. Add replicas, or a lower threshold.")
    return warnings
