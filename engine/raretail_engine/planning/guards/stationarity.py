"""Cycles need a model that forgets its start, and return times need one that does not change with time."""

from collections.abc import Iterator

from raretail_engine.errors import printable
from raretail_engine.estimates.verdict import cleared, doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.relaxation import remembered
from raretail_engine.storage.plan import Finding


def applies(problem: Problem) -> bool:
    return problem.is_first_passage and not problem.spec.until


def examine(job: Job) -> Iterator[Finding]:
    if not job.problem.spec.passage_time:
        if job.problem.depends_on_time:
            detail = (
                "the model changes with time, so it is not stationary, and one horizon need not be like the next; "
                "give the probability for each horizon instead"
            )
            yield doubt("stationarity", detail).changed(only_for="return_times")
        return
    surveys = job.plan.indices("relaxation")
    feature = remembered(job, surveys[-1]) if surveys else None
    for index in job.estimates:
        group = job.plan.groups[index]
        if not (cycles := getattr(group.method, "cycles", None)):
            finding = cleared("stationarity", "each path was waited for from its start, which needs no steady state")
        elif feature:
            detail = (
                f"the value of {printable(feature, 60)} does not forget its start within the time that plain paths "
                "could be followed, so the wait depends on that start; ask for a probability within a horizon instead"
            )
            finding = doubt("stationarity", detail)
        else:
            finding = cleared("stationarity", f"paths forget their start within a time of {cycles.burn_in:.3g}")
        yield finding.within(group.level_range)


def examine_a_solution(job: Job) -> Iterator[Finding]:
    if job.problem.spec.passage_time:
        yield cleared("stationarity", "the wait was solved for from the start, which needs no steady state")
    elif "early_tallies" not in job.evidence.part(job.estimates[0], "paths")[0]:
        detail = "it was not checked that passages come at an even rate; give thresholds, or ask for passage_time"
        yield doubt("stationarity", detail).changed(only_for="return_times")
