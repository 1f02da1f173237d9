"""Paths that end at times of their own may be cut off by the budget, or all tie so that splitting stops."""

import math
from collections.abc import Iterator

from raretail_engine.estimates.endings import cut_weight, first_cut_level, mean_figure, tied_scores
from raretail_engine.estimates.pooling import MIN_FAMILIES
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.estimates.verdict import cleared, doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.spec.job import JobSpec, stops_early
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.plan import Finding


def applies(problem: Problem) -> bool:
    """A first passage within a horizon may be split too. Its audit names this hazard only if paths were cut off."""
    return stops_early(problem.spec) or problem.is_first_passage or isinstance(problem.spec.method, Splitting)


def _why_cut(spec: JobSpec) -> str:
    if spec.passage_time:
        return "they did not pass within their share of the budget; raise it, but if some never pass, there is no mean"
    if spec.until and not spec.horizon:
        advice = "make sure that every path meets it, or give a horizon"
        return f"`until` had not come within the budget, so this is only a lower bound; {advice}"
    return "the budget of their run was spent, so this is only a lower bound; raise max_model_steps"


def _warn_of_ties(job: Job, index: int) -> list[str]:
    tied = tied_scores(job.evidence, index)
    if not tied or all(p.families >= MIN_FAMILIES for p in job.evidence.pooled(index, targets_of(job.evidence))):
        return []
    return [
        f"In {len(tied)} of {len(job.evidence.runs[index])} runs all paths tied, at a score of {tied[0]:.6g}, so "
        "splitting could go no further. Give a method.score that rises on the way to the event."
    ]


def examine(job: Job) -> Iterator[Finding]:
    evidence = job.evidence
    spec = job.problem.spec
    if not isinstance(job.method, Splitting):
        return
    if not job.has_runs:
        yield doubt("unfinished_paths", "the job has not yet checked how its paths ended")
        return
    warnings = []
    for index in job.estimates:
        share = math.exp(cut_weight(evidence, index))
        if math.isfinite(level := first_cut_level(evidence, index)):
            finding = doubt("unfinished_paths", f"paths with a weight of {share:.2g} were cut off: {_why_cut(spec)}")
            yield finding.changed(above=max((each for each in job.levels if each < level), default=None))
        else:
            warnings += _warn_of_ties(job, index)
        if stops_early(spec):
            detail = (
                f"paths with a weight of {share:.2g} were cut off" if share else "every path was followed to its end"
            )
            yield cleared("unfinished_paths", detail)
    job.record(warnings=warnings)
    if spec.until and spec.horizon:
        job.record(still_running=min(mean_figure(evidence, job.estimates[0], "still_running"), 1.0))


def examine_a_solution(job: Job) -> Iterator[Finding]:
    spec = job.problem.spec
    if stops_early(spec):
        yield cleared("unfinished_paths", "the solution follows every path to its end")
    if spec.until and spec.horizon:
        job.record(still_running=min(mean_figure(job.evidence, job.estimates[0], "still_running"), 1.0))
