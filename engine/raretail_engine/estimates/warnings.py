"""The warnings that a job's results call for, in plain words."""

from collections.abc import Iterable

from raretail_engine.estimates.audit import Asked, verdicts
from raretail_engine.estimates.checks import comparisons_of_runs
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.spec.job import has_few_trajectories
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.storage.records import REMARKING_REPLICAS

# These are told even where no path got there, since they may be why.
MAY_STOP_PATHS_SHORT = ("unfinished_paths", "rounding")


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


def _doubts(evidence: Evidence, points: list[Asked]) -> list[str]:
    """Each reason once. Those that only more runs would remove have a warning of their own."""
    spoiled: dict[str, list[float]] = {}
    for point in points:
        if (found := point.verdict.first_doubt) and not found.wants_more_runs and point.verdict.is_reached:
            spoiled.setdefault(found.detail, []).append(_asked(point))
    warnings = [f"The estimate at {_listed(at)} is unreliable, since {reason}." for reason, at in spoiled.items()]
    doubts = (each for each in evidence.plan.findings or [] if each.outcome == "doubt" and each.detail not in spoiled)
    return warnings + [f"Note that {each.detail}." for each in doubts if each.hazard in MAY_STOP_PATHS_SHORT]


def _asked(point: Asked) -> float:
    return point.probability or point.threshold or 0.0


def closing_warnings(evidence: Evidence) -> list[str]:
    plan = evidence.plan
    method = evidence.spec.method
    points = verdicts(evidence)
    is_asked = bool(plan.thresholds or evidence.spec.probabilities)
    first_doubts = [(_asked(point), point.verdict.first_doubt) for point in points if point.verdict.is_reached]
    unreliable = _listed(asked for asked, found in first_doubts if found and found.wants_more_runs)
    unreached = _listed(_asked(point) for point in points if not point.verdict.is_reached)
    has_a_target = isinstance(method, Auto) and not has_few_trajectories(evidence.spec)
    warnings = plan.warnings + _doubts(evidence, points) + plan.costs + _remarks(evidence)
    if unreliable and is_asked and isinstance(method, Auto) and has_a_target:
        warnings.append(
            f"The job ended short of its target error of {method.target_relative_error:g} at {unreliable}, "
            "so those points are marked unreliable. Extend it, or raise its budget."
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
    elif unreached and plan.is_solved:
        warnings.append(f"On the listed states, {unreached} cannot be reached, or is too far out for a float to say.")
    elif unreached and is_asked:
        short = " The target error was not met there." if has_a_target else ""
        warnings.append(f"No path reached {unreached}. That does not show the probability to be zero.{short}")
    distorted = {check.name == "time_step" for check in comparisons_of_runs(evidence) if check.distorted}
    warnings += [
        f"A check found a distortion. Lower {'dt' if of_dt else 'clone_noise'}." for of_dt in sorted(distorted)
    ]
    if plan.is_out_of_time and (unreliable or unreached or not points):
        warnings.append("max_seconds ran out, and the runs that were not finished then were given up.")
    if evidence.spec.checks.noise and not evidence.plan.indices("half_noise"):
        warnings.append("Tuning chose no clone noise, so there was no noise to check.")
    return warnings
