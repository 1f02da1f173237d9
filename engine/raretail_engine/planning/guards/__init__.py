"""A guard answers for one hazard. It is a module in this folder, with a line in `GUARDS`."""

from collections.abc import Iterable
from importlib import import_module
from typing import Protocol, cast

from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.storage.plan import Finding

# In this order they ask for runs while the budget lasts, and their doubts are given as a point's reason.
GUARDS = [
    "levels",
    "sampling",
    "rounding",
    "ties",
    "unfinished_paths",
    "requested_checks",
    "time_step",
    "clone_noise",
    "stationarity",
    "long_run",
    "bounds",
    "rare_causes",
    "members",
    "traps",
    "heavy_weights",
    "foreseen_routes",
    "second_opinion",
]


class Guard(Protocol):
    def applies(self, problem: Problem) -> bool:
        """Whether the model and the question have this hazard. The strategy that was chosen has no say."""

    def examine(self, job: Job) -> Iterable[Finding]:
        """What the runs so far show. It may call `job.request` for more, or `job.start_again`.

        It is called at every revision, the first time before any run of the estimate has finished.
        """


def findings_of(guard: Guard, job: Job) -> Iterable[Finding]:
    """Most hazards are those of sampling. A guard whose hazard a solved job has too gives `examine_a_solution`."""
    if not job.plan.is_solved:
        return guard.examine(job)
    return guard.examine_a_solution(job) if hasattr(guard, "examine_a_solution") else []


def guards_for(problem: Problem) -> list[Guard]:
    guards = (cast(Guard, import_module(f"{__name__}.{name}")) for name in GUARDS)
    return [guard for guard in guards if guard.applies(problem)]
