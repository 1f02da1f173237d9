"""Measures the step's bias, and shortens a step that raretail chose until that is small."""

import math
from collections.abc import Iterator

from raretail_engine.errors import printable
from raretail_engine.estimates.pooling import LOG_LARGEST, MIN_FAMILIES
from raretail_engine.estimates.twins import Comparison
from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning import step_bias
from raretail_engine.planning.first_step import (
    CLOSE,
    NOISELESS_RESOLVED,
    PARTED,
    REFINEMENT,
    affordable_refinement,
    coarsenings,
    is_resolved,
    tune_again_at,
)
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import REACHED, USUAL_PARTICLES
from raretail_engine.planning.step_bias import Measure, is_beyond, tolerance_of
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.plan import Accuracy, Bias, Finding, Gap

# A step that raretail chooses may leave this share of the tolerance; with a method of the user's also no more than
# this share of the sampling error, down to a floor.
ALLOWED_SHARE = 0.25
SAMPLING_SHARE = 0.5
LEAST_ALLOWED = 0.003


def applies(problem: Problem) -> bool:
    return problem.has_step_bias


def _remedy(problem: Problem, factor: float) -> str:
    """A step that is shorter by 2, 5, 10, 20 and so on still divides the horizon."""
    if problem.is_continuous:
        return "a shorter step needs a larger budget"
    factor = min(max(factor, 2), 1e9)
    decade = 10.0 ** math.floor(math.log10(factor))
    shorter = problem.dt / next(unit * decade for unit in (1, 2, 5, 10) if unit * decade >= factor)
    return f"dt = {shorter:.10g} would do, or leave dt out"


def _in_words(bias: Bias, sign: float) -> str:
    at = f"at {threshold_in_words(sign * bias.level + 0.0)}"
    if max(abs(bias.log_ratio), 2 * bias.error) < math.log(2):
        return f"{math.expm1(bias.log_ratio):+.1%} ± {bias.error:.1%} {at}"
    ratio, low, high = (math.exp(min(bias.log_ratio + errors * bias.error, LOG_LARGEST)) for errors in (0, -2, 2))
    return f"a factor of {ratio:.2g} ({low:.2g} to {high:.2g}) {at}"


def _too_long(problem: Problem, gap: Gap | None) -> Finding:
    timescales = problem.timescales
    cause = "paths part from those at half the step"
    factor = max(REFINEMENT, 4 * timescales.fastest * problem.dt)
    if gap:
        to_close = max(gap.of_outcome, gap.of_one_step) / CLOSE
        to_follow = gap.of_one_step / NOISELESS_RESOLVED[0]  # Chaos parts paths at any step.
        factor = max(factor, min(to_close, to_follow) if problem.traits.is_deterministic else to_close)
    if gap and not is_resolved(problem, gap):
        share = f"{gap.of_one_step:.0%}" if gap.of_one_step >= 0.1 else f"{100 * gap.of_one_step:.2g}%"
        cause = f"one step of {printable(gap.variable)} differs from two half steps by {share}"
    if timescales.unstable_rate(problem.system.dynamics.scheme, problem.dt) is not None:
        cause = "the scheme is unstable"
    if timescales.fastest * problem.dt > 1:
        cause += f", as the equations are stiff, with a time scale of {1 / timescales.fastest:.2g}"
    return doubt("time_step", f"the time step of {problem.dt:.6g} is too long: {cause}; {_remedy(problem, factor)}")


def _measure(job: Job, comparisons: list[Comparison]) -> tuple[Measure | None, str]:
    """With the name of what was compared. There is no measure where the step is too long for paths to stay close."""
    problem = job.problem
    gap = job.plan.step.gaps.get("step")
    splits = isinstance(job.method, Splitting)
    if multiples := coarsenings(problem, splits):
        return step_bias.by_longer_steps(job, multiples), "steps"
    have_parted = any(c.has_parted for c in comparisons)
    has_twins = "step" in job.plan.groups[job.estimates[0]].twins
    have_missed = job.has_runs and job.budget.has_a_target and not comparisons and not job.is_growing(job.estimates[0])
    is_chaotic = have_parted and is_resolved(problem, gap, strictly=problem.is_continuous)
    cannot_replay = (have_missed or not has_twins) and is_resolved(problem, gap)
    if splits or job.plan.step.compares_distributions or is_chaotic or cannot_replay:
        job.record(step=job.plan.step.changed(compares_distributions=True))
        return step_bias.by_half_steps(job), "distributions"
    is_too_long = have_parted or (not comparisons and gap is not None and gap.of_outcome > PARTED)
    return None if is_too_long else step_bias.by_twins(problem, comparisons), "paths"


def _refinement_needed(job: Job, accuracy: Accuracy, order: float) -> float:
    """By how much the step would have to shrink for the bias to be small, and to be measured well.

    A level that no affordable step would serve is left out, so that it does not take the budget of the others.
    """
    estimates = job.evidence.reported([job.evidence.sign * bias.level for bias in accuracy.step])
    needs = []
    for bias, (_, estimate) in zip(accuracy.step, estimates, strict=True):
        factors = [1.0]
        sampling = estimate.relative_error or math.inf
        allowed = ALLOWED_SHARE * accuracy.tolerance
        if not job.budget.auto:
            allowed = min(allowed, max(SAMPLING_SHARE * sampling, LEAST_ALLOWED))
        is_final = estimate.families >= MIN_FAMILIES and not any(map(job.is_growing, job.estimates))
        is_clear = bias.is_evident if accuracy.compared == "distributions" else is_beyond(bias, allowed)
        if is_clear or (is_final and accuracy.spoils(bias)):
            factors.append(max((abs(bias.log_ratio) / allowed) ** (1 / order), 2))
        if accuracy.compared == "paths":
            factors.append(bias.error / (SAMPLING_SHARE * max(accuracy.tolerance, sampling)))
        needs.append(max(factors))
    most = job.budget.total / job.problem.trajectory_steps / USUAL_PARTICLES
    return max([need for need in needs if need <= most] or needs, default=1.0)


def _refine(job: Job, needed: float) -> None:
    """Starts again at a shorter step, if it is raretail's to choose and the budget allows."""
    problem = job.problem
    wanted = min(2 ** math.ceil(math.log2(needed)), REFINEMENT**2) if problem.is_continuous else 1
    if (factor := affordable_refinement(job, wanted)) == 1:
        return
    if job.plan.step.frontier is not None:  # It may be the step that held the pilots back.
        tune_again_at(job, problem.dt / factor, job.plan.step.retries_left)
    estimates = [job.plan.groups[index].at_a_shorter_step(factor) for index in job.estimates]
    job.start_again(estimates, step=job.plan.step.changed(dt=problem.dt / factor))


def _notes(job: Job, accuracy: Accuracy, how: str) -> list[str]:
    problem = job.problem
    opening = "In continuous time, by" if problem.is_continuous else "By"
    notes = [f"{opening} the scheme {problem.system.dynamics.scheme} with dt = {problem.dt:.6g}."]
    if accuracy.step:
        worst = _in_words(max(accuracy.step, key=lambda bias: abs(bias.log_ratio)), job.evidence.sign)
        is_whole = accuracy.compared != "distributions"
        included = "which the intervals include" if is_whole else "and the intervals include that, but not its error"
        notes[0] += f" {how} puts its bias at {worst}, {included}."
    if accuracy.watching:
        most = _in_words(max(accuracy.watching, key=lambda bias: abs(bias.log_ratio)), job.evidence.sign)
        notes.append(
            "The extreme is looked at on those steps. Watching it all the time, which leaving dt out does, "
            f"would change the probability by {most}."
        )
    return notes


def _finding(job: Job, accuracy: Accuracy, needed: float, level: float) -> Finding:
    bias = accuracy.bias_at(level)
    nearest = min(accuracy.step, key=lambda each: abs(each.level - level), default=None)
    if not (bias and nearest) or (accuracy.compared == "distributions" and nearest.is_evident is None):
        if not job.has_runs and job.budget.has_a_target:
            return doubt("time_step", "the job has not yet checked its step")
        too_few = "the runs were too few to measure the time step's bias"
        return (
            doubt("time_step", f"{too_few}; raise the budget")
            if job.budget.has_a_target
            else unchecked("time_step", too_few)
        )
    ((_, estimate),) = job.evidence.reported([job.evidence.sign * level])
    if accuracy.spoils(bias) and estimate.families < min(estimate.needed_families, REACHED):
        return unchecked("time_step", "too few paths got there to measure the time step's bias")
    if accuracy.spoils(bias):
        beyond = f"the time step's bias may be beyond {100 * accuracy.tolerance:g}%"
        return doubt("time_step", f"{beyond}; {_remedy(job.problem, needed)}")
    return cleared("time_step", f"the step's bias is {_in_words(bias, job.evidence.sign)}, which the interval includes")


def _unmeasured(problem: Problem) -> Iterator[Finding]:
    if not problem.spec.checks.time_step:
        detail = (
            f'the answer is for steps of {problem.dt:.6g}, and their bias was not measured; set dt = "auto" for that'
        )
        yield unchecked("time_step", detail)


def examine(job: Job) -> Iterator[Finding]:
    problem = job.problem
    if not problem.spec.checks.step_bias:
        yield from _unmeasured(problem)
        return
    doubted = {finding.hazard for finding in job.findings if finding.outcome == "doubt" and finding.holds_everywhere}
    if "rounding" in doubted:
        yield unchecked("time_step", "rounding hides the time step's bias")
        return
    comparisons = [] if job.plan.step.compares_distributions else step_bias.twin_comparisons(job.evidence, "step")
    measure, compared = _measure(job, comparisons)
    # A mode that rings at both steps, or a pulse that both miss, does not show between them.
    is_unstable = problem.timescales.unstable_rate(problem.system.dynamics.scheme, problem.dt) is not None
    if is_unstable or not measure:
        _refine(job, REFINEMENT)
        yield _too_long(problem, job.plan.step.gaps.get("step"))
        return
    if (shortfall := problem.refinement_for_pulses) > 1:
        yield doubt("time_step", f"the forcing has a pulse that the steps miss; {_remedy(problem, shortfall)}")
    watching = [
        Bias(level=c.level, log_ratio=c.watched_over_twin.log, error=c.watched_over_twin.error)
        for c in comparisons
        if problem.is_extreme and not problem.is_continuous and compared == "paths"
    ]
    accuracy = job.plan.accuracy.changed(
        step=measure.biases, watching=watching, compared=compared, tolerance=tolerance_of(problem)
    )
    needed = _refinement_needed(job, accuracy, measure.order)
    _refine(job, needed)
    job.record(accuracy=accuracy.changed(notes=_notes(job, accuracy, measure.how)))
    yield from job.at_each_level(lambda level: _finding(job, accuracy, needed, level))
