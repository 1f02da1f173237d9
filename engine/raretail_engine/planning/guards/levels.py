"""Pilots only guess where the levels of given probabilities lie. If they fell short, the job is tuned again."""

import math
from collections.abc import Iterable

from scipy.special import ndtri_exp

from raretail_engine.estimates.quantiles import joined
from raretail_engine.estimates.tallies import level_with
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import grid_between
from raretail_engine.planning.strategies.plain import is_plain
from raretail_engine.spec.job import rarest_probability
from raretail_engine.storage.plan import Finding

LOG_BASELINE = 4.0  # The tail's slope is taken over this many factors of e.
FEWEST_FAMILIES = 3


def applies(problem: Problem) -> bool:
    return bool(problem.spec.probabilities)


def examine(job: Job) -> Iterable[Finding]:
    evidence = job.evidence
    (index, *_) = job.estimates
    if is_plain(job.method) or not (job.plan.thresholds and evidence.summaries(index) and job.may_start_again):
        return []
    last = job.levels[-1]
    (pooled,) = evidence.pooled(index, [evidence.sign * last])
    if pooled.families < FEWEST_FAMILIES or pooled.log_mean < math.log(min(evidence.spec.probabilities or [])):
        return []
    log_before = min(pooled.log_mean + LOG_BASELINE, pooled.log_mean / 2)
    before, here, wanted = -ndtri_exp([log_before, pooled.log_mean, math.log(rarest_probability(evidence.spec))])
    level = last + (last - level_with(joined(evidence, index), log_before)) * (wanted - here) / (here - before)
    if last < level < math.inf:
        job.start_again(thresholds=grid_between(evidence, job.levels[0], float(level)))
    return []
