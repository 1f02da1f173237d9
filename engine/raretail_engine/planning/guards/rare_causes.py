"""Looks at what follows a jump, a branch or a first draw that is too rare for the runs to have sampled it.

Cloning cannot make a thing happen that no particle does. A method without boosts may therefore miss most of the answer.
A mean time may also not exist, if paths are trapped after such a cause, so they are run on a model where it is common.
"""

import math
from collections.abc import Iterator
from itertools import product

from scipy.special import log_ndtr

from raretail_engine.equations.causes import START, Cause, first_draws
from raretail_engine.errors import printable
from raretail_engine.estimates.endings import cut_weight, mean_figure
from raretail_engine.estimates.quantiles import joined
from raretail_engine.estimates.tallies import log_weight_beyond
from raretail_engine.estimates.verdict import doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.relaxation import SURVEYED_STEPS, remembered, survey_of
from raretail_engine.planning.learning.splitting_pilots import SplittingPilots
from raretail_engine.planning.learning.splitting_scores import KILLED_FRACTION
from raretail_engine.planning.strategies.plain import is_plain
from raretail_engine.spec.method import Importance, Splitting
from raretail_engine.storage.plan import Exaggeration, Finding, Group

SAMPLED = 20  # Paths that are expected to have had a cause, for it to count as sampled.
COMMON = 0.2  # The chance that a path has the cause, once it is exaggerated.
HARMLESS = 0.05  # Of the estimate.
FURTHEST_START = 6.0  # In standard deviations: a mean time must survive a start this far out.
LONGEST_WAIT = 1000  # Times the mean, after which a path is taken never to pass.
SURVEYED_BURN_INS = 4
CYCLES = 4000
BURN_IN = 0.1  # Of the usual wait, at most. A longer one would spend the budget of those cycles before they begin.


def applies(problem: Problem) -> bool:
    return bool(problem.causes)


def _duration(job: Job, index: int) -> float:
    """Of one of the estimate's paths or cycles."""
    if isinstance(job.plan.groups[index].method, Splitting):
        return mean_figure(job.evidence, index, "duration") * job.problem.dt + job.problem.spec.spin_up
    return job.problem.horizon + job.problem.spec.spin_up


def _unsampled_chance(job: Job, index: int, cause: Cause) -> float:
    """That one path has the cause, or 0 if plain paths of the estimate's number would have had it often enough."""
    paths = job.plan.groups[index].method.particles * max(len(job.evidence.runs[index]), 1)
    chance = cause.rate * _duration(job, index)
    return chance if chance < min(SAMPLED / paths, COMMON / 2) else 0.0


def _exaggeration(job: Job, index: int, cause: Cause, chance: float) -> Exaggeration:
    """Cycles come after a burn-in, which some must get through without the cause."""
    if cause.name == START:
        return Exaggeration(cause=START, amount=FURTHEST_START)
    cycles = getattr(job.plan.groups[index].method, "cycles", None)
    exposure = max(chance, cause.rate * cycles.burn_in / SURVEYED_BURN_INS if cycles else 0)
    return Exaggeration(cause=cause.name, amount=float(f"{COMMON / exposure:.0e}"))


def _run(job: Job, group: Group, exaggeration: Exaggeration, what: str) -> int | None:
    """Gives the group's index once its runs are in."""
    changes = {"role": "rare_cause", "purpose": f"{what} with {exaggeration.cause} by {exaggeration.amount:g}"}
    index = job.request(group.changed(**changes, exaggeration=exaggeration, tentative=True, twins=[]))
    return None if index is None or job.is_growing(index) else index


def _far_starts_matter(job: Job, index: int) -> bool | None:
    """Where the wait after a far start is too long to sit out, cycles measure it: for each draw, and on each side.

    It must add little even to the mean square, or else plain waits would not show their own error.
    """
    draws = first_draws(job.problem.system.dynamics)
    level_range = job.plan.groups[index].level_range
    levels = [level for level in job.levels if not level_range or level_range[0] <= level <= level_range[1]]
    if job.problem.depends_on_time or job.problem.traits.is_deterministic or any(draw.size for draw in draws):
        return True
    pilots = SplittingPilots(job)
    threshold = [job.evidence.sign * levels[-1]]
    log_mean = job.evidence.pooled(index, threshold)[0].log_mean
    steps = math.ceil(min(SURVEYED_STEPS[0], BURN_IN * math.exp(log_mean) / job.problem.dt / pilots.coarsening))
    cycling = survey_of(pilots, max(steps, 1) * job.problem.dt * pilots.coarsening)
    cycling = cycling.changed(traces=False, level_range=level_range).with_method(
        killed_fraction=KILLED_FRACTION, particles=CYCLES
    )
    moves = product(range(len(draws)), (FURTHEST_START, -FURTHEST_START))
    probes = [_run(job, cycling, Exaggeration(cause=START, amount=depth, draw=k), f"cycles {k}") for k, depth in moves]
    longest = log_mean + (math.log(HARMLESS) - log_ndtr(-FURTHEST_START)) / 2

    def matters(probe: int) -> bool:
        (rate,) = job.evidence.pooled(probe, threshold)
        if cut_weight(job.evidence, probe) > -math.inf or not job.evidence.summaries(probe):
            return True
        have_none_passed = log_weight_beyond(joined(job.evidence, probe), levels[-1]) == -math.inf
        return -rate.log_mean > longest if rate.reached else have_none_passed

    return None if None in probes else any(matters(probe) for probe in probes if probe is not None)


def _is_trapped(job: Job, index: int, exaggeration: Exaggeration) -> bool | None:
    """Whether some paths never pass after the cause. None while that is not known."""
    group = job.plan.groups[index].with_method(boost_jumps=None, boost_draws=None, replicas=1)
    method = group.method
    assert isinstance(method, Splitting)
    if not method.cycles:
        steps = COMMON * method.particles * LONGEST_WAIT * mean_figure(job.evidence, index, "plain_steps")
        group = group.with_method(max_model_steps=int(min(steps, method.max_model_steps or 0)) + 1)
        probe = _run(job, group, exaggeration, "plain waits")
        is_cut = None if probe is None else cut_weight(job.evidence, probe) > -math.inf
        return _far_starts_matter(job, index) if is_cut and exaggeration.cause == START else is_cut
    survey = survey_of(SplittingPilots(job), SURVEYED_BURN_INS * method.cycles.burn_in)
    if exaggeration.cause != START:  # About half of the walkers are to have the cause.
        exaggeration = exaggeration.changed(amount=exaggeration.amount / SURVEYED_BURN_INS)
    found = _run(job, survey.changed(level_range=group.level_range), exaggeration, "a survey")
    return None if found is None else remembered(job, found) is not None


def _of_traps(job: Job, index: int, cause: Cause, chance: float, advice: str) -> Iterator[Finding]:
    name = printable(cause.name, 60)
    is_trapped = _is_trapped(job, index, _exaggeration(job, index, cause, chance)) if job.budget.has_a_target else None
    if is_trapped:
        fate = "some paths never pass, so that there is no mean, or wait so long that they may decide it"
        yield doubt("traps", f"after {name}, {fate}; ask for a probability within a horizon instead")
    elif is_trapped is None:
        yield doubt("traps", f"the runs have not shown that paths still pass after {name}; {advice}")


def _is_covered(job: Job, index: int, cause: Cause) -> bool:
    """Plain paths count each cause as often as it comes, and shifts and boosts make it come."""
    method = job.plan.groups[index].method
    is_boosted = getattr(method, "boost_draws" if cause.jump is None else "boost_jumps", None)
    return bool(is_boosted or is_plain(method) or isinstance(method, Importance) or job.plan.has_searched)


def _of_routes(job: Job, index: int, cause: Cause, chance: float, advice: str) -> Iterator[Finding]:
    name = printable(cause.name, 60)
    rarity = f"the runs have not sampled {name}, which comes with a chance of {chance:.1g} for each path"

    def at(level: float) -> Finding | None:
        (estimate,) = job.evidence.pooled(index, [job.evidence.sign * level])
        could_matter = estimate.reached and math.log(chance / HARMLESS) > estimate.log_mean
        return doubt("missed_routes", f"{rarity}, and could outweigh the estimate; {advice}") if could_matter else None

    yield from job.at_each_level(at)
    if job.problem.spec.probabilities:
        yield doubt("missed_routes", rarity).changed(only_for="shortfall")


def _examine(job: Job, index: int, cause: Cause) -> Iterator[Finding]:
    advice = "a larger budget lets raretail check that" if job.budget.auto else "the method auto checks that"
    chance = _unsampled_chance(job, index, cause)
    if job.problem.spec.passage_time:
        if chance or (cause.name == START and job.budget.has_a_target):
            yield from _of_traps(job, index, cause, chance, advice)
    elif chance and not _is_covered(job, index, cause):
        yield from _of_routes(job, index, cause, chance, advice)


def examine(job: Job) -> Iterator[Finding]:
    for index in job.estimates:
        is_known = job.evidence.runs[index] or not isinstance(job.method, Splitting)
        for cause in job.problem.causes if is_known else []:
            found = list(_examine(job, index, cause))
            yield from (finding.within(job.plan.groups[index].level_range) for finding in found)
