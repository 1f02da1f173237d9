"""The listing as a run, so that a worker carries it out once, and its cost is counted."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from raretail_engine.equations.interpreter import Array
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.listing.chain import Chain
from raretail_engine.samplers.listing.effort import Effort, TooDearError
from raretail_engine.samplers.listing.search import list_states
from raretail_engine.samplers.listing.summary import summarise
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import Listing
from raretail_engine.storage.records import Arrays, RunRecord

SHARE_FOR_THE_LIST = 0.5  # Of the time. The rest is for the levels and the paths.


def listed_chain(problem: Problem, method: Listing, levels: Array) -> Chain | None:
    """None if too much of the weight lies beyond what could be listed."""
    with suppress(TooDearError), np.errstate(all="ignore"):
        chain = Chain(problem, Effort(SHARE_FOR_THE_LIST * method.max_seconds), method.max_states)
        if list_states(chain, levels.tolist()):
            chain.effort.cap = method.max_seconds
            return chain
    return None


def levels_of(problem: Problem) -> Array:
    """Those of the spec. A job without any gets its thresholds from the solution."""
    thresholds = problem.spec.thresholds
    return np.array([sign_of(problem.spec) * each for each in thresholds] if isinstance(thresholds, list) else [])


class ListingRunner:
    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        assert isinstance(settings.method, Listing)
        self.problem = settings.problem
        self.method = settings.method
        self.bytes_per_run = self.method.max_states * bytes_per_state(self.problem)

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> "ListingRun":
        return ListingRun(self, group, replica)


def bytes_per_state(problem: Problem) -> int:
    """Its numbers and its moves, with the copies that solving makes of them."""
    dynamics = problem.system.dynamics
    return 400 + 24 * dynamics.rows + 100 * (dynamics.jumps.rows if dynamics.jumps else 0)


class ListingRun:
    """It is over in one `proceed`. A model step is the working out of one state's moves."""

    def __init__(self, runner: ListingRunner, group: int, replica: int) -> None:
        self.runner = runner
        self.record = RunRecord(group, replica, 1, 0.0, np.empty((0, 2)))

    @property
    def model_steps(self) -> int:
        return self.record.model_steps

    @property
    def cpu_seconds(self) -> float:
        return self.record.cpu_seconds

    def proceed(self) -> bool:
        began = time.thread_time()
        problem = self.runner.problem
        levels = levels_of(problem)
        if chain := listed_chain(problem, self.runner.method, levels):
            with suppress(TooDearError), np.errstate(all="ignore"):
                self.record = summarise(self.record, chain, levels, self.runner.method.particles)
            self.record = replace(self.record, model_steps=int(chain.is_expanded.sum()))
        self.record = replace(self.record, cpu_seconds=time.thread_time() - began)
        return True

    def checkpoint(self) -> Arrays:
        return {}

    def summarise(self) -> RunRecord:
        return self.record
