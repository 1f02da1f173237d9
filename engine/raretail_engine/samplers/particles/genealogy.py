"""Compiled parts of a run's summary: choosing a sample, and following it back to time 0."""

import math

import numpy as np
from numpy.typing import NDArray

from raretail_engine.samplers.particles.native import entry_point
from raretail_engine.samplers.particles.structures import Floats, History, Slots

ASKED_EMPHASIS = 4.0


@entry_point
def pick_sample(
    log_weight: Floats, asked: int, size: int, uniform: float, inclusion: Floats, picked: NDArray[np.intp]
) -> int:
    """Fills in each one's probability of inclusion, lists those that are picked, and returns how many.

    The weights come in descending order of outcome. That follows the weight's share of all that lies at or
    above it, which spreads the sample over the whole tail. The first `asked`, past a threshold, count for more.
    """
    largest = -math.inf
    above = 0.0
    total = 0.0
    for i in range(len(inclusion)):
        if log_weight[i] > largest:
            above *= math.exp(largest - log_weight[i])
            largest = log_weight[i]
        weight = math.exp(log_weight[i] - largest)
        above += weight
        inclusion[i] = weight / above * (ASKED_EMPHASIS if i < asked else 1.0) + 1e-30
        total += inclusion[i]
    certain = 0
    for turn in range(4):  # What the certain ones cannot use goes to the rest.
        scale = max(size - certain, 1) / max(total, 1e-30)
        total = 0.0
        certain = 0
        for i in range(len(inclusion)):
            inclusion[i] = 1.0 if inclusion[i] == 1 and turn else min(inclusion[i] * scale, 1.0)
            certain += inclusion[i] == 1
            total += inclusion[i] * (inclusion[i] < 1)
    reached = uniform
    count = 0
    for i in range(len(inclusion)):
        picked[count] = i
        reached += inclusion[i]
        count = min(int(reached), count + 1)
    return count


@entry_point
def trace_ancestry(past: History, slots: Slots, values: Floats, ancestors: Slots, alive: Slots, seen_at: Slots) -> None:
    """Gathers the values along the lineages of the final `slots`, and counts the whole final population's ancestors.

    `alive` and `seen_at` are room for as many slots as the run ever used.
    """
    last = len(past.counts) - 1
    count = past.counts[last]
    for i in range(len(alive)):
        alive[i] = i
        seen_at[i] = -1
    for stop in range(last, -1, -1):
        ancestors[stop] = count
        parent = past.parent[past.starts[stop] :]
        for row in range(len(values)):
            then = past.values[row, past.starts[stop] :]
            gathered = values[row, stop]
            for path in range(len(slots)):
                gathered[path] = then[np.uint32(slots[path])]
        if stop == 0:
            return
        for path in range(len(slots)):
            slots[path] = parent[np.uint32(slots[path])]
        distinct = np.uint64(0)
        for i in range(count):
            alive[distinct] = slot = np.uint32(parent[np.uint32(alive[i])])
            distinct += np.uint64(seen_at[slot] != stop)
            seen_at[slot] = stop
        count = int(np.int64(distinct))
