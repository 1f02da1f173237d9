"""Looks at what follows a jump, a branch or a first draw that is too rare for the runs to have sampled it.

Cloning cannot make a thing happen that no particle does. So the estimate's own method is run on a model in which the
cause is common. Whatever that changes, scaled back to the cause's true chance, is missing from the estimate.
"""

import math
from collections.abc import Iterator

from scipy.special import ndtr, ndtri

from raretail_engine.equations.causes import START, Cause
from raretail_engine.errors import printable
from raretail_engine.estimates.endings import cut_weight, mean_figure
from raretail_engine.estimates.pooling import LOG_LARGEST
from raretail_engine.estimates.verdict import doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.relaxation import remembered, survey_of
from raretail_engine.planning.learning.splitting_pilots import SplittingPilots
from raretail_engine.planning.strategies import first_round
from raretail_engine.planning.strategies.plain import brute_force_fits, is_plain, start_again_plainly
from raretail_engine.spec.method import FixedMethod, Importance, Splitting
from raretail_engine.storage.plan import Exaggeration, Finding, Group

SAMPLED = 20  # Paths that are expected to have had a cause, for it to count as sampled.
COMMON = 0.2  # The chance that a path has the cause, once it is exaggerated.
HARMLESS = 0.05  # Of the estimate.
FURTHEST_START = 6.0  # In standard deviations: a mean time must survive a start this far out.
LONGEST_WAIT = 1000  # Times the mean, after which a path is taken never to pass.
SURVEYED_BURN_INS = 4
MOST_GROWTH = 30


def applies(problem: Problem) -> bool:
    return bool(problem.causes)


def _duration(job: Job, index: int) -> float:
    """Of one of the estimate's paths or cycles."""
    if isinstance(job.plan.groups[index].method, Splitting):
        return mean_figure(job.evidence, index, "duration") * job.problem.dt + job.problem.spec.spin_up
    return job.problem.horizon + job.problem.spec.spin_up


def _is_boosted(method: FixedMethod, cause: Cause) -> bool:
    return bool(getattr(method, "boost_draws" if cause.jump is None else "boost_jumps", None))


def _exaggerations(job: Job, index: int, cause: Cause) -> list[tuple[Exaggeration, float]]:
    """Each with the true chance, for one path, of what it makes common. There are none if the runs cover the cause."""
    method = job.plan.groups[index].method
    paths = method.particles * max(len(job.evidence.runs[index]), 1)
    is_timed = job.problem.spec.passage_time
    is_shifted = isinstance(method, Importance) or job.plan.has_searched
    if not is_timed and (is_plain(method) or is_shifted or _is_boosted(method, cause)):
        return []
    if cause.name != START:
        chance = cause.rate * _duration(job, index)
        if not 0 < chance < min(SAMPLED / paths, COMMON / 2):
            return []
        # Cycles come after a burn-in, which some must get through without the cause.
        cycles = getattr(method, "cycles", None)
        exposure = max(chance, cause.rate * cycles.burn_in / SURVEYED_BURN_INS if cycles else 0)
        return [(Exaggeration(cause=cause.name, amount=float(f"{COMMON / exposure:.0e}")), chance)]
    if not job.budget.has_a_target:
        return []
    rarest = min((p.log_mean for p in job.evidence.pooled(index, job.plan.thresholds) if p.reached), default=0.0)
    depths = {FURTHEST_START} if is_timed else {-ndtri(1 / paths), -ndtri(min(math.exp(rarest), 1 / paths))}
    return [
        (Exaggeration(cause=START, amount=depth), 2 * float(ndtr(-depth)))
        for depth in sorted({round(d * 2) / 2 for d in depths})
    ]


def _run(job: Job, group: Group, exaggeration: Exaggeration, what: str) -> int | None:
    """Gives the group's index once its runs are in."""
    changes = {"role": "rare_cause", "purpose": f"{what} with {exaggeration.cause} by {exaggeration.amount:g}"}
    index = job.request(group.changed(**changes, exaggeration=exaggeration, tentative=True, twins=[]))
    return None if index is None or job.is_growing(index) else index


def _is_trapped(job: Job, index: int, exaggeration: Exaggeration, probe: int) -> bool | None:
    """Whether some paths never pass after the cause. None while that is not known."""
    group = job.plan.groups[index]
    if not (cycles := getattr(group.method, "cycles", None)):
        return cut_weight(job.evidence, probe) > -math.inf
    survey = survey_of(SplittingPilots(job), SURVEYED_BURN_INS * cycles.burn_in).changed(level_range=group.level_range)
    if exaggeration.cause != START:  # About half of the walkers are to have the cause.
        exaggeration = exaggeration.changed(amount=exaggeration.amount / SURVEYED_BURN_INS)
    found = _run(job, survey, exaggeration, "a survey")
    return None if found is None else remembered(job, found) is not None


def _probe_of(job: Job, index: int) -> Group:
    group = job.plan.groups[index].with_method(boost_jumps=None, boost_draws=None)
    method = group.method
    if not (isinstance(method, Splitting) and job.problem.spec.passage_time and not method.cycles):
        return group.with_replicas(max(first_round(method) // 4, 1))
    steps = COMMON * method.particles * LONGEST_WAIT * mean_figure(job.evidence, index, "plain_steps")
    return group.with_method(replicas=1, max_model_steps=int(min(steps, method.max_model_steps or 0)) + 1)


def _make_it_sampled(job: Job, index: int, chance: float, probability: float, name: str) -> None:
    """By more runs if not very many more would do, or else by brute force if that fits."""
    group = job.plan.groups[index]
    replicas = math.ceil(SAMPLED / chance / group.method.particles)
    if replicas <= MOST_GROWTH * group.method.replicas:
        job.request(group.with_replicas(replicas))
    elif not job.problem.spec.passage_time and brute_force_fits(job, probability):
        start_again_plainly(job, f"the event can come through {name}, which cloning cannot make likelier")


def _examine(job: Job, index: int, cause: Cause, exaggeration: Exaggeration, chance: float) -> Iterator[Finding]:
    evidence = job.evidence
    is_timed = job.problem.spec.passage_time
    name = printable(cause.name, 60)
    rarity = f"the runs have not sampled {name}, which comes with a chance of {chance:.1g} for each path"
    advice = "a larger budget lets raretail check that" if job.budget.auto else "the method auto checks that"
    probe = _run(job, _probe_of(job, index), exaggeration, "the method") if job.budget.has_a_target else None
    trapped = None if probe is None or not is_timed else _is_trapped(job, index, exaggeration, probe)
    if trapped:
        detail = (
            f"after {name}, some paths never pass, so that there is no mean, or wait so long that they may decide it"
        )
        yield doubt("traps", f"{detail}; ask for a probability within a horizon instead")
    elif is_timed and trapped is None:
        yield doubt("traps", f"{rarity}, and paths may be trapped after it; {advice}")
    if _is_boosted(job.plan.groups[index].method, cause):
        return
    scale = chance if cause.name == START else 1 / exaggeration.amount

    def at(level: float) -> Finding | None:
        (estimate,) = evidence.pooled(index, [evidence.sign * level])
        if not estimate.reached or (is_timed and (cause.name == START or probe is None)):
            return None
        if probe is None or len(evidence.summaries(probe)) < len(evidence.runs[probe]):
            why = advice if probe is None else "the model breaks down after it"
            could_matter = math.log(chance / HARMLESS) > estimate.log_mean
            return doubt("missed_routes", f"{rarity}, and could outweigh the estimate; {why}") if could_matter else None
        (raised,) = evidence.pooled(probe, [evidence.sign * level])
        share = scale * math.expm1(min(raised.log_mean - estimate.log_mean, LOG_LARGEST))
        if share <= HARMLESS:
            return None
        _make_it_sampled(job, index, chance, math.exp(estimate.log_mean) * max(share, 1), name)
        effect = "the rate of passage" if getattr(job.plan.groups[index].method, "cycles", None) else "the answer"
        return doubt("missed_routes", f"{rarity}, and adds about {share:.2g} times {effect} that they found")

    yield from job.at_each_level(at)
    if job.problem.spec.probabilities and cause.name != START:
        yield doubt("missed_routes", rarity).changed(only_for="shortfall")


def examine(job: Job) -> Iterator[Finding]:
    for index in job.estimates:
        level_range = job.plan.groups[index].level_range
        is_known = job.evidence.runs[index] or not isinstance(job.method, Splitting)
        for cause in job.problem.causes if is_known else []:
            for exaggeration, chance in _exaggerations(job, index, cause):
                found = list(_examine(job, index, cause, exaggeration, chance))
                yield from (finding.within(level_range) for finding in found)
