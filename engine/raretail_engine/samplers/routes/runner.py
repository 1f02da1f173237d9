"""The search for routes as a run, so that a worker carries it out once, and its cost is counted."""

import time
from contextlib import suppress

import numpy as np
from pydantic import BaseModel
from scipy.special import ndtri

from raretail_engine.models.problem import Problem
from raretail_engine.samplers.routes.as_shifts import as_shifts
from raretail_engine.samplers.routes.search import MAX_NUMBERS, RouteSearch, TooManyRoutesError
from raretail_engine.samplers.routes.shooter import OverBudgetError
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import rarest_probability, sign_of
from raretail_engine.spec.shifts import DrawShift
from raretail_engine.storage.records import Arrays, RunRecord

ARRAYS_OF_STARTS = 12  # That are alive at once.
USUAL_STARTS = 400
MOST_LEVELS = 4


class FoundRoutes(BaseModel):
    shifts: list[DrawShift] = []
    level: float | None = None  # The rarest that they aim at.

    def arrays(self) -> Arrays:
        return {"routes": np.frombuffer(self.model_dump_json().encode(), np.uint8)}

    @classmethod
    def of(cls, arrays: Arrays) -> "FoundRoutes":
        return cls.model_validate_json(arrays["routes"].tobytes())


def numbers_in_a_path(problem: Problem) -> int:
    dynamics = problem.system.dynamics
    return (problem.trajectory_steps + 1) * max(dynamics.normals + dynamics.uniforms, dynamics.rows)


def bytes_to_search(problem: Problem) -> int:
    return 8 * ARRAYS_OF_STARTS * min(MAX_NUMBERS, USUAL_STARTS * numbers_in_a_path(problem))


def find_routes(search: RouteSearch, levels: list[float]) -> FoundRoutes:
    if search.is_chaotic():
        return FoundRoutes()
    depth = round(-float(ndtri(rarest_probability(search.problem.spec))), 2)  # In standard deviations.
    with np.errstate(all="ignore"):
        levels = levels or sorted({search.level_at_depth(depth * k / 3) for k in (1, 2, 3)} - {-np.inf})
        if not levels:
            return FoundRoutes()
        picks = np.unique(np.linspace(len(levels) - 1, 0, min(len(levels), MOST_LEVELS)).round().astype(int))
        return FoundRoutes(
            shifts=as_shifts(search, search.routes_to([levels[pick] for pick in picks])), level=levels[-1]
        )


class SearchRunner:
    """The group's `particles` is the search's budget, in trajectories. It is over in one `proceed`."""

    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        self.settings = settings
        self.bytes_per_run = bytes_to_search(settings.problem)
        levels = {sign_of(settings.problem.spec) * threshold for threshold in thresholds}
        self.levels = sorted(level for level in levels if level <= settings.goal)

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> "SearchRun":
        return SearchRun(self, group, replica)


class SearchRun:
    def __init__(self, runner: SearchRunner, group: int, replica: int) -> None:
        self.runner = runner
        self.address = group, replica
        self.model_steps = 0
        self.cpu_seconds = 0.0
        self.found = FoundRoutes()

    def proceed(self) -> bool:
        began = time.thread_time()
        settings = self.runner.settings
        search = RouteSearch(settings.problem, settings.method.particles * settings.problem.trajectory_steps)
        with suppress(OverBudgetError, TooManyRoutesError):  # Some of the routes would be worse than none.
            self.found = find_routes(search, self.runner.levels)
        self.model_steps = search.shooter.model_steps
        self.cpu_seconds = time.thread_time() - began
        return True

    def checkpoint(self) -> Arrays:
        return {}

    def summarise(self) -> RunRecord:
        return RunRecord(*self.address, self.model_steps, self.cpu_seconds, np.empty((0, 2)), trace=self.found.arrays())
