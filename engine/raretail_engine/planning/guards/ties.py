"""Finds paths that only rounding puts on their side of a threshold, as it puts three steps of 0.1 above 0.3."""

import math
from collections.abc import Iterator

import numpy as np

from raretail_engine.estimates.endings import mean_figure
from raretail_engine.estimates.quantiles import joined
from raretail_engine.estimates.tallies import NEAR_TIE, log_weight_beyond
from raretail_engine.estimates.verdict import cleared, doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.storage.plan import Finding

HARMLESS = 0.02  # Of the probability.
NEAR_TIE_IN_FLOAT32 = 2e-6


def applies(problem: Problem) -> bool:
    return problem.may_tie and bool(problem.spec.thresholds)


def _share_by_rounding(job: Job, index: int, level: float) -> float:
    """A path that is exactly on a threshold is where the spec means it to be, whether or not that counts."""
    evidence = job.evidence
    if job.problem.spec.passage_time and job.problem.spec.inclusive:
        shares = [run["near_ties"][job.levels.index(level)] for run in evidence.part(index, "paths")]
        return float(np.mean(shares))
    whole = joined(evidence, index)
    near = NEAR_TIE if job.problem.spec.precision == "float64" else NEAR_TIE_IN_FLOAT32
    width = near * max(abs(level), float(np.median(np.abs(np.nan_to_num(whole.high, neginf=0)))))
    low, high = (level - width, level) if job.problem.spec.inclusive else (level, level + width)
    at_most, at_least = (log_weight_beyond(whole, edge) for edge in (low, high))
    return 0.0 if at_most == -math.inf else -math.expm1(at_least - at_most)


def _solved_share(job: Job, level: float) -> float:
    (index,) = job.estimates
    other = level + mean_figure(job.evidence, index, "tie_width") * (-1 if job.problem.spec.inclusive else 1)
    here, there = job.evidence.pooled(index, [job.evidence.sign * level, job.evidence.sign * other])
    return -math.expm1(-abs(here.log_mean - there.log_mean)) if here.reached or there.reached else 0.0


def _sampled_share(job: Job, level: float) -> float:
    sampled = (index for index in job.estimates if job.evidence.summaries(index))
    return max((_share_by_rounding(job, index, level) for index in sampled), default=0.0)


def examine(job: Job) -> Iterator[Finding]:
    def at(level: float) -> Finding:
        share = (_solved_share if job.plan.is_solved else _sampled_share)(job, level)
        if share <= HARMLESS:
            return cleared("rounding", f"paths within rounding of the threshold hold {max(share, 0):.0%} of the weight")
        threshold = threshold_in_words(job.evidence.sign * level + 0.0)
        detail = (
            f"paths that hold {share:.0%} of the weight lie within rounding of {threshold}, so rounding decides "
            "whether they count; put the threshold between two values that can occur, or count in whole numbers"
        )
        return doubt("rounding", detail)

    yield from job.at_each_level(at)


examine_a_solution = examine
