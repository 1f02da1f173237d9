"""One member of an ensemble may decide the answer, and no method can favour a member that no path started from."""

import math
from collections.abc import Iterator

from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.storage.plan import Finding

PATHS_PER_MEMBER = 10


def applies(problem: Problem) -> bool:
    return bool(problem.model.equations.ensemble)


def examine(job: Job) -> Iterator[Finding]:
    members = job.problem.model.equations.members
    for index in job.estimates:
        group = job.plan.groups[index]
        if job.budget.has_a_target:
            job.request(group.with_replicas(math.ceil(PATHS_PER_MEMBER * members / group.method.particles)))
        each = group.method.particles * len(job.evidence.runs[index]) / members
        tried = f"about {each:.2g} paths started from each of the ensemble's {members:,} members"
        if each >= PATHS_PER_MEMBER:
            finding = cleared("missed_routes", tried)
        else:
            outcome = doubt if job.budget.has_a_target else unchecked
            finding = outcome(
                "missed_routes", f"only {tried}, so one that decides the answer may be missed; raise the budget"
            )
        yield finding.within(group.level_range)
