"""Bounds the bias of a clone noise at the thresholds themselves, in two ways.

Near the edge of an attractor the noise itself carries paths over a threshold. Runs at three times the noise show that
sooner than runs at less would. But a bias that has reached its full size grows no more, so the estimate must also agree
with the pilots that had no noise, as far out as those came.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from raretail_engine.equations.structure import cannot_be_chaotic
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled
from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.clone_noise import CONFIDENCE
from raretail_engine.planning.learning.design import rounded
from raretail_engine.planning.learning.survey import FORESEEABLE
from raretail_engine.planning.strategies.plain import start_again_plainly
from raretail_engine.spec.method import BruteForce, Selecting
from raretail_engine.spec.rules import Learned, Rank
from raretail_engine.storage.plan import Bias, Finding, Group

FACTOR = 3
LEAD = 0.28  # Of a look: about the time in which a kick grows by that factor.
FIRST_SHARE = 0.06  # Runs at that noise for each ordinary one. They double until they can tell.
MOST_SHARE = 4
MOST_FAMILIES = 200
FEWEST_FAMILIES = 10
# Of the two probabilities. A small bias goes as the noise's square, so the first bounds it to about 8%.
TOLERATED_RATIO = 1.8
SUSPECT_RATIO = 1.4
RANKS = (300, 100, 30, 10, 3)  # Plain pilots are compared at their outcomes that are this high in their order.
FALSE_ALARM = 0.001  # On each side, at each of those.


def applies(problem: Problem) -> bool:
    return problem.traits.is_deterministic or bool(getattr(problem.spec.method, "clone_noise", 0))


class Comparison(NamedTuple):
    level: float
    usual: Pooled
    louder: Pooled
    blew_up: bool

    @property
    def _error(self) -> float:
        return math.sqrt(1 / self.usual.families + 1 / self.louder.families)

    @property
    def bias(self) -> Bias:
        """Of the usual noise."""
        log_ratio = self.louder.log_mean - self.usual.log_mean
        return Bias(level=self.level, log_ratio=log_ratio / (FACTOR**2 - 1), error=self._error / (FACTOR**2 - 1))

    @property
    def _bounds(self) -> tuple[float, float]:
        """On the size of the log ratio."""
        if self.blew_up:
            return math.inf, math.inf
        if min(self.usual.families, self.louder.families) < FEWEST_FAMILIES:
            return 0.0, math.inf
        size = abs(self.louder.log_mean - self.usual.log_mean)
        return size - CONFIDENCE * self._error, size + CONFIDENCE * self._error

    @property
    def is_harmless(self) -> bool:
        return self._bounds[1] <= math.log(TOLERATED_RATIO)

    @property
    def is_harmful(self) -> bool:
        """Also if it is not shown harmless by as many runs as there will be."""
        is_final = min(self.usual.families * 2, self.louder.families) >= MOST_FAMILIES
        # A few runs are often low, since they miss their largest contributions.
        may_be_chance = self.louder.log_mean < self.usual.log_mean and self.louder.families < MIN_FAMILIES
        is_evident = self.blew_up or (self._bounds[0] > math.log(SUSPECT_RATIO) and not may_be_chance)
        return not self.is_harmless and (is_final or is_evident)


def _louder(estimate: Group, noise: float) -> Group:
    """The kicks keep their times. But a larger one leaves as much in doubt as an earlier one, and is scored so."""
    method = estimate.method
    group = estimate.changed(role="triple_noise", tentative=True, twins=[]).with_method(clone_noise=FACTOR * noise)
    if not (isinstance(method, Selecting) and method.look_ahead):
        return group
    (rule,) = method.weights
    assert isinstance(rule, Learned)
    lead = LEAD * method.look_ahead
    times = np.array(method.selections)
    earlier = [int(np.abs(times - (time - lead)).argmin()) for time in times]
    rows = {name: [getattr(rule, name)[k] for k in earlier] for name in ("coefficients", "profiles")}
    return group.with_method(weights=[rule.model_copy(update=rows)], look_ahead=method.look_ahead - lead)


def _compare_with_more_noise(job: Job, noise: float) -> dict[float, Comparison]:
    """At the levels that have been reached. Asks for more of those runs while they cannot tell."""
    evidence = job.evidence
    (index, *_) = job.estimates
    replicas = job.method.replicas
    louder = _louder(job.plan.groups[index], noise)
    if (check := job.request(louder.with_replicas(math.ceil(FIRST_SHARE * replicas)))) is None:
        return {}
    blew_up = any(not len(run.tallies) for run in evidence.runs[check]) and bool(job.plan.thresholds)
    thresholds = [evidence.sign * level for level in job.levels]
    sides = zip(job.levels, evidence.pooled(index, thresholds), evidence.pooled(check, thresholds), strict=True)
    found = {level: Comparison(level, usual, other, blew_up) for level, usual, other in sides if usual.reached}
    # While the estimate is growing, its own error is what keeps most levels undecided.
    fewest = MOST_FAMILIES if job.is_growing(index) else FEWEST_FAMILIES
    undecided = (each for each in found.values() if not (each.is_harmless or each.is_harmful))
    if any(each.usual.families >= fewest and each.louder.families < MOST_FAMILIES for each in undecided):
        job.request(louder.with_replicas(min(2 * len(evidence.runs[check]), MOST_SHARE * replicas)))
    return found


def _plain_pilots_disagree(job: Job) -> bool:
    evidence = job.evidence
    pilots = ((index, job.plan.groups[index]) for index in job.plan.indices("pilot"))
    plain = (k for k, g in pilots if isinstance(g.method, BruteForce) and not (g.method.clone_noise or g.searches))
    found = [run["outcomes"] for index in plain for run in evidence.part(index, "trace")]
    outcomes = -np.sort(-np.concatenate([np.empty(0), *found]))
    for rank in (rank for rank in RANKS if rank < len(outcomes) / 2):
        level = float(outcomes[rank - 1])
        (estimate,) = evidence.pooled(job.estimates[0], [evidence.sign * level])
        if estimate.families >= 2 * FEWEST_FAMILIES and np.count_nonzero(outcomes == level) == 1:
            low, high = np.log(gammaincinv(rank, [FALSE_ALARM, 1 - FALSE_ALARM]) / len(outcomes))
            slack = 2 / math.sqrt(estimate.families)
            if not low - slack < estimate.log_mean < high + slack:
                return True
        if level > job.goal:
            break
    return False


def _start_again(job: Job, noise: float) -> None:
    """Once with less noise, and then with brute force."""
    if job.plan.progress.is_noise_lowered:
        start_again_plainly(job, "even a small clone noise changed the probability")
    job.record(progress=job.plan.progress.changed(is_noise_lowered=True))
    lower = rounded(noise / FACTOR, 2)
    summary = f"The probability changed with that noise, so it was lowered to {lower:g}, and the runs began again."
    earlier = job.plan.tuning.summary if job.plan.tuning else []
    job.start_again([job.plan.groups[job.estimates[0]].with_method(clone_noise=lower)], [*earlier, summary])


def _noise_is_all_that_parts_clones(job: Job) -> bool:
    (rule, *_) = getattr(job.method, "weights", [None])
    start_decides = isinstance(rule, Rank) and rule.course and rule.course[0].correlation > FORESEEABLE
    traits = job.problem.traits
    is_regular = traits.has_equations and cannot_be_chaotic(job.problem.system.dynamics)
    asks_about_the_noisy_model = isinstance(job.method, BruteForce) or getattr(job.method, "perturb", None) == "all"
    return traits.is_deterministic and not asks_about_the_noisy_model and bool(start_decides or is_regular)


def _finding(comparison: Comparison | None) -> Finding:
    if comparison and comparison.is_harmless:
        bias = f"{comparison.bias.log_ratio:+.1%} ± {comparison.bias.error:.1%}"
        return cleared("clone_noise", f"runs at three times the clone noise put its bias at {bias}")
    if comparison and comparison.is_harmful:
        return doubt("clone_noise", "it changes when the clone noise is tripled")
    return doubt("clone_noise", "too few paths bound the effect of the clone noise on it; raise the budget")


def examine(job: Job) -> Iterator[Finding]:
    auto = job.budget.auto
    if not (noise := getattr(job.method, "clone_noise", 0)):
        yield cleared("clone_noise", "no noise was added to any path")
    elif _noise_is_all_that_parts_clones(job):
        detail = (
            f"the model is not chaotic, so clones differ only by their noise of {noise:g}, which can make the event"
        )
        yield doubt("clone_noise", f"{detail}; use brute_force")
    elif auto and job.budget.has_a_target:
        comparisons = _compare_with_more_noise(job, noise)
        disagree = _plain_pilots_disagree(job)
        is_harmful = disagree or any(each.is_harmful for each in comparisons.values())
        if is_harmful and not auto.clone_noise and job.may_start_again:
            _start_again(job, noise)
        job.record(noise_biases=[each.bias for each in comparisons.values() if each.is_harmless])
        if disagree:
            yield doubt("clone_noise", "paths without the clone noise give another tail")
        for finding in job.at_each_level(lambda level: _finding(comparisons.get(level))):
            yield finding.changed(up_to=None) if finding.outcome == "doubt" else finding
    elif not job.problem.spec.checks.noise:
        cause = "max_trajectories leaves no room for that" if auto else "checks.noise does that"
        yield unchecked("clone_noise", f"the effect of the clone noise of {noise:g} was not measured; {cause}")
