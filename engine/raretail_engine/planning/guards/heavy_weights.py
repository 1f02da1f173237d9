"""Fits the tail of importance weights, and of plain waiting times. A heavy one widens the interval, or is a doubt."""

from collections.abc import Iterator

import numpy as np

from raretail_engine.estimates.pooling import NO_MEAN_SHAPE
from raretail_engine.estimates.verdict import doubt
from raretail_engine.estimates.weight_tails import pareto_shape, weight_shapes
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.planning.strategies.plain import brute_force_fits, start_again_plainly
from raretail_engine.storage.plan import Finding
from raretail_engine.storage.records import WHOLE_REPLICAS

HEAVIEST_WAITS = 0.6  # As a Pareto shape. From 1/2 they have no variance.
FEWEST_WAITS = 1000  # For that shape to be known well enough. Waits that look heavy in fewer are sampled further.


def applies(problem: Problem) -> bool:
    return True


def _of_waits(job: Job, index: int) -> Iterator[Finding]:
    group = job.plan.groups[index]
    waits = np.concatenate([np.empty(0), *(run.get("waits", []) for run in job.evidence.part(index, "paths"))])
    if (shape := pareto_shape(np.log(waits[waits > 0]))) > HEAVIEST_WAITS:
        if job.budget.has_a_target:
            job.request(group.with_replicas(FEWEST_WAITS // group.method.particles + 1))
        detail = f"the longest waits dwarf the rest, with a Pareto shape of {shape:.1f}, so there may be no mean"
        yield doubt("heavy_weights", f"{detail}; ask for a probability within a horizon instead").within(
            group.level_range
        )


def examine(job: Job) -> Iterator[Finding]:
    if job.problem.spec.passage_time:
        for index in job.estimates:
            yield from _of_waits(job, index)
        return
    (index, *_) = job.estimates
    job.record(weight_shapes=weight_shapes(job.evidence))
    has_no_mean = any(shape >= NO_MEAN_SHAPE for _, shape in job.plan.weight_shapes)
    is_final = len(job.evidence.runs[index]) >= WHOLE_REPLICAS or not job.is_growing(index)
    if has_no_mean and is_final and job.budget.has_a_target:
        (rarest,) = job.evidence.pooled(index, [job.evidence.sign * job.goal])
        if brute_force_fits(job, rarest.probability or 0):
            start_again_plainly(job, "shifted draws were tried, and a few of their weights dwarfed the rest")
