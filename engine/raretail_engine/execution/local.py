"""A whole job in this process: the same plans and runs as the service's, and so the same numbers."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.execution.local_folder import LocalFolder
from raretail_engine.machine import usable_cores, usable_memory
from raretail_engine.models.problem import Problem
from raretail_engine.planning.loop import revise
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.runners import Runner, runner_for
from raretail_engine.storage.plan import Plan, first_plan
from raretail_engine.storage.records import RunRecord


def _run_all(
    work: list[tuple[Runner, int, int]], threads: int, done: Callable[[RunRecord], None], deadline: float
) -> None:
    """Threads take whole runs while memory allows; any left over share the particles of one run.

    Runs that are not over at the deadline are given up, but the first has its first turn whatever the time.
    """
    fitting = usable_memory() // 2 // max(runner.bytes_per_run for runner, _, _ in work)
    side_by_side = max(1, min(threads, len(work), fitting))
    abandoned = threading.Event()

    def complete(item: tuple[Runner, int, int]) -> RunRecord | None:
        runner, group, replica = item
        if time.monotonic() > deadline and item is not work[0]:
            return None
        run = runner.start(group, replica, threads=threads // side_by_side)
        while not run.proceed():
            if abandoned.is_set() or time.monotonic() > deadline:
                return None
        return run.summarise()

    pool = ThreadPoolExecutor(side_by_side)
    try:
        for record in filter(None, (pool.map if side_by_side > 1 else map)(complete, work)):
            done(record)
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _complete(problem: Problem, limits: Limits, threads: int, plan: Plan, keep: Callable[[Plan], None]) -> Evidence:
    began = time.monotonic()
    runs: list[RunRecord] = []
    while True:
        plan = revise(problem, Evidence(problem.spec, plan, runs), limits, time.monotonic() - began)
        keep(plan)
        work = []
        for group, replicas in plan.missing((run.group, run.replica) for run in runs):
            runner = runner_for(problem, plan, group)
            work += [(runner, group, replica) for replica in replicas]
        if not work:
            return Evidence(problem.spec, plan, [replace(run, trace=None) for run in runs])
        _run_all(work, threads, runs.append, began + (plan.deadline or math.inf))


def run_job(problem: Problem, limits: Limits, threads: int | None = None) -> Evidence:
    """A model that may not be safe on several threads runs on one, unless more are asked for."""
    if not problem.traits.takes_segments:
        threads = threads or (usable_cores() if problem.traits.is_thread_safe else 1)
        return _complete(problem, limits, threads, first_plan(problem.spec), lambda _: None)
    with LocalFolder(problem.spec) as folder:
        evidence = _complete(problem.in_folder(folder.path), limits, 1, folder.plan, folder.keep)
        evidence.plan = evidence.plan.changed(warnings=evidence.plan.warnings + folder.warnings)
        return evidence
