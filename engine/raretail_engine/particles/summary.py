"""A finished run, cut down to a record whose size does not grow with its particles."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.figures import figures_at
from raretail_engine.particles.loop import trace_ancestry
from raretail_engine.particles.run import Run
from raretail_engine.particles.tables import Clock, Floats
from raretail_engine.records import Arrays, Contributions, RunRecord

SUMMARY_SIZE = 2048
MAX_PATHS, PATH_BYTES = 512, 128 * 1024
# Later replicas keep an eighth as much: by then the job has samples enough.
DETAILED_REPLICAS = 50
KILLED_REPLICAS = 4
SAMPLING_ROW = 3


def _importance(contributions: Contributions, levels: Floats) -> Floats:
    """Each one's share of the weight at or above its own outcome, which spreads a sample over the whole tail.

    The contributions must be in descending order. Those beyond a threshold that was asked for count for more.
    """
    log_weight = contributions.log_weight
    share: Floats = np.exp(log_weight - np.logaddexp.accumulate(log_weight))
    return share * np.where(contributions.high > levels.min(initial=np.inf), 4.0, 1.0)


def _sample(importance: Floats, size: int, uniform: float) -> tuple[NDArray[np.intp], Floats]:
    """At most `size` indices, with the log of each one's chance of being picked."""
    if len(importance) <= size:
        return np.arange(len(importance)), np.zeros(len(importance))
    importance = np.maximum(importance, 1e-300)
    chance = np.minimum(importance * (size / importance.sum()), 1.0)
    for _ in range(4):  # What the certain ones cannot use goes to the rest.
        uncertain = chance < 1
        room = size - np.count_nonzero(~uncertain)
        chance = np.where(uncertain, np.minimum(chance * (max(room, 1) / chance[uncertain].sum()), 1.0), 1.0)
    picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + uniform), prepend=0.0))
    return picked, np.log(chance[picked])


def _descending(contributions: Contributions) -> tuple[NDArray[np.intp], Contributions]:
    order = np.argsort(-contributions.high, kind="stable")
    return order, contributions.take(order)


def _paths(run: Run, slots: NDArray[np.intp]) -> Arrays:
    past = run.past
    lineages, ancestors = np.empty((len(past.counts), len(slots)), np.int32), np.empty(len(past.counts), np.int32)
    lineages[-1] = slots
    trace_ancestry(past, run.work, lineages, ancestors)
    stop, sample = np.nonzero((past.killed_slots >= 0) & (run.replica < KILLED_REPLICAS))
    ends = past.starts[stop] + past.killed_slots[stop, sample]
    beginnings = past.starts[stop - 1] + past.parent[ends]
    thinning = slice(None, None, 1 + len(stop) // 1024)
    return {
        "values": past.values.take(lineages + past.starts[:-1, None], axis=1),
        "ancestors": ancestors,
        "killed_fraction": (past.killed / np.maximum(past.counts, 1)).astype(np.float32),
        "killed_stop": stop[thinning].astype(np.int32),
        "killed_values": past.values[:, np.stack([beginnings[thinning], ends[thinning]], axis=1)],
    }


def _trace(run: Run) -> Arrays:
    past, outcomes = run.past, {"outcomes": run.now.outcome[: run.count].copy()}
    if not len(past.trace):
        return outcomes
    used: NDArray[Any] = np.concatenate(
        [start + np.arange(n) for start, n in zip(past.starts, past.counts, strict=False)]
    )
    parent = past.parent[used]
    parent[: past.counts[0]] = 0
    return outcomes | {"counts": past.counts, "parent": parent, "rows": past.trace.take(used, axis=1)}


def summarise(run: Run) -> RunRecord:
    if run.gave_up:
        return RunRecord(run.group, run.replica, run.model_steps, run.cpu_seconds, np.empty((0, 2)))
    began, now, count, levels = time.thread_time(), run.now, run.count, run.simulation.levels
    outcome = now.outcome[:count]
    log_weight = now.log_weight[:count] + run.simulation.likelihood_ratio(outcome)
    slots, final = _descending(Contributions(outcome, log_weight, now.family[:count]))
    counted, importance = final, _importance(final, levels)
    counted_importance = importance
    if run.rule.banks:
        high, log_weight, family, low = run.past.crossings[: now.clock[Clock.CROSSINGS]].T
        _, counted = _descending(Contributions(high, log_weight, family.astype(np.int32), low))
        counted_importance = _importance(counted, levels)
    run.call(run.kernels.uniforms, run.work.uniforms.ctypes.data, 2, 0, SAMPLING_ROW)
    for_summary, for_paths = run.work.uniforms[:2]
    thrift = 1 if run.replica < DETAILED_REPLICAS else 8
    picked, log_chance = _sample(counted_importance, SUMMARY_SIZE // thrift, for_summary)
    summary = counted.take(picked)._replace(log_weight=counted.log_weight[picked] - log_chance)
    path_bytes = 4 * len(run.past.values) * len(run.rule.stops)
    picked, log_chance = _sample(importance, max(1, min(MAX_PATHS, PATH_BYTES // path_bytes) // thrift), for_paths)
    ends = final.take(picked)._replace(log_weight=final.log_weight[picked] - log_chance)
    figures, paths = figures_at(counted, levels), _paths(run, slots[picked]) | ends.arrays()
    trace = _trace(run) if run.simulation.settings.is_pilot else None
    seconds = run.cpu_seconds + time.thread_time() - began
    return RunRecord(run.group, run.replica, run.model_steps, seconds, figures, summary.arrays(), paths, trace)
