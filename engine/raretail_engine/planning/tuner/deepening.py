"""For the levels of given probabilities. Pilots only guess how far out they lie, so tuning may be done again."""

import math

from scipy.special import ndtri_exp

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.quantiles import joined
from raretail_engine.estimates.tallies import level_with
from raretail_engine.planning.tuner.goals import grid_between
from raretail_engine.spec.job import rarest_probability
from raretail_engine.spec.method import BruteForce
from raretail_engine.storage.plan import Plan, first_plan

MOST_DEEPENINGS = 4
LOG_BASELINE = 4.0  # The tail's slope is taken over this many factors of e.
FEWEST_FAMILIES = 3


def deepened(evidence: Evidence, index: int) -> Plan | None:
    """A plan that starts again with further thresholds, if the last is commoner than a probability asked for."""
    plan = evidence.plan
    asked = evidence.spec.probabilities
    if not asked or plan.deepenings == MOST_DEEPENINGS or not evidence.summaries(index):
        return None
    last = max(evidence.sign * threshold for threshold in plan.thresholds)
    (pooled,) = evidence.pooled(index, [evidence.sign * last])
    is_plain = isinstance(plan.groups[index].method, BruteForce)
    if pooled.families < FEWEST_FAMILIES or pooled.log_mean < math.log(min(asked)) or is_plain:
        return None
    tail = joined(evidence, index)
    log_before = min(pooled.log_mean + LOG_BASELINE, pooled.log_mean / 2)
    before, here, wanted = -ndtri_exp([log_before, pooled.log_mean, math.log(rarest_probability(evidence.spec))])
    level = last + (last - level_with(tail, log_before)) * (wanted - here) / (here - before)
    if not last < level < math.inf:
        return None
    first = min(evidence.sign * threshold for threshold in plan.thresholds)
    return first_plan(evidence.spec).changed(
        groups=[group.changed(role="step_pilot") for group in plan.groups],
        thresholds=grid_between(evidence, first, float(level)),
        step=plan.step.changed(first_group=len(plan.groups), frontier=None),
        tuner=plan.tuner.changed(is_target_met=False, half_noise_share=0.0),
        deepenings=plan.deepenings + 1,
    )
