"""A finished run, cut down to a record whose size does not grow with its particles."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.figures import figures_at
from raretail_engine.particles.genealogy import pick_sample, trace_ancestry
from raretail_engine.particles.memory import address_of
from raretail_engine.particles.resampling import SUMMARY_ROW
from raretail_engine.particles.run import Run
from raretail_engine.particles.tables import Clock, Floats
from raretail_engine.records import Arrays, Contributions, RunRecord

SUMMARY_SIZE = 2048
MAX_PATHS = 512
PATH_BYTES = 96 * 1024
# Later replicas keep an eighth as much: by then the job has samples enough.
DETAILED_REPLICAS = 50
KILLED_REPLICAS = 2


def _descending(contributions: Contributions) -> tuple[NDArray[np.intp], Contributions]:
    order = np.argsort(-contributions.high)
    return order, contributions.take(order)


def _sample(
    contributions: Contributions, levels: Floats, size: int, uniform: float
) -> tuple[NDArray[np.intp], Contributions]:
    """About `size` of them, reweighted so that every sum over the sample is unbiased."""
    count = len(contributions.high)
    if count <= size:
        return np.arange(count), contributions
    chance = np.empty(count)
    picked = np.empty(count + 1, np.intp)
    asked = int(np.count_nonzero(contributions.high > levels.min(initial=np.inf)))
    picked = picked[: pick_sample(contributions.log_weight, asked, size, uniform, chance, picked)]
    sample = contributions.take(picked)
    return picked, sample._replace(log_weight=sample.log_weight - np.log(chance[picked]))


def _paths(run: Run, slots: NDArray[np.intp]) -> Arrays:
    past = run.past
    values = np.empty((len(past.values), len(past.counts), len(slots)), np.float32)
    ancestors = np.empty(len(past.counts), np.int32)
    trace_ancestry(past, run.work, slots.astype(np.int32), values, ancestors)
    fractions = (past.killed / np.maximum(past.counts, 1)).astype(np.float32)
    return {"values": values, "ancestors": ancestors, "killed_fraction": fractions}


def _killed_segments(run: Run) -> Arrays:
    past = run.past
    stop, sample = np.nonzero(past.killed_slots >= 0)
    ends = past.starts[stop] + past.killed_slots[stop, sample]
    beginnings = past.starts[stop - 1] + past.parent[ends]
    thinning = slice(None, None, 1 + len(stop) // 1024)
    return {
        "killed_stop": stop[thinning].astype(np.int32),
        "killed_values": past.values[:, np.stack([beginnings[thinning], ends[thinning]], axis=1)],
    }


def _trace(run: Run) -> Arrays:
    past = run.past
    outcomes = {"outcomes": run.now.outcome[: run.count].copy()}
    if not len(past.trace):
        return outcomes
    used: NDArray[Any] = np.concatenate(
        [start + np.arange(n) for start, n in zip(past.starts, past.counts, strict=False)]
    )
    parent = past.parent[used]
    parent[: past.counts[0]] = 0
    return outcomes | {"counts": past.counts.copy(), "parent": parent, "rows": past.trace.take(used, axis=1)}


def summarise(run: Run) -> RunRecord:
    if run.gave_up:
        return RunRecord(run.group, run.replica, run.model_steps, run.cpu_seconds, np.empty((0, 2)))
    began = time.thread_time()
    now = run.now
    count = run.count
    levels = run.simulation.levels
    outcome = now.outcome[:count]
    log_weight = now.log_weight[:count] + run.simulation.likelihood_ratio(outcome)
    slots, final = _descending(Contributions(outcome, log_weight, now.family[:count]))
    counted = final
    if run.rule.banks:
        high, log_weight, family, low = run.past.crossings[: now.clock[Clock.CROSSINGS]].T
        _, counted = _descending(Contributions(high, log_weight, family.astype(np.int32), low))
    run.call(run.kernels.uniforms, address_of(run.work.uniforms), 2, 0, int(SUMMARY_ROW))
    for_summary, for_paths = run.work.uniforms[:2]
    thrift = 1 if run.replica < DETAILED_REPLICAS else 8
    _, summary = _sample(counted, levels, SUMMARY_SIZE // thrift, for_summary)
    path_bytes = 4 * len(run.past.values) * len(run.rule.stops)
    picked, ends = _sample(final, levels, max(1, min(MAX_PATHS, PATH_BYTES // path_bytes) // thrift), for_paths)
    figures = figures_at(counted, levels)
    paths = _paths(run, slots[picked]) | ends.arrays()
    paths |= _killed_segments(run) if run.replica < KILLED_REPLICAS else {}
    trace = _trace(run) if run.simulation.settings.is_pilot else None
    seconds = run.cpu_seconds + time.thread_time() - began
    return RunRecord(run.group, run.replica, run.model_steps, seconds, figures, summary.arrays(), paths, trace)
