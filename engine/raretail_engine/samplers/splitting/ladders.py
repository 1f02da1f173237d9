"""What a path keeps: the rungs from which it can branch, and points along it for the paths of transitions."""

import math

import numpy as np

from raretail_engine.samplers.particles.native import entry_point, helper, hot_helper
from raretail_engine.samplers.particles.structures import Floats, Integers
from raretail_engine.samplers.splitting.structures import (
    MAX_RUNGS,
    NONE,
    Counter,
    Ending,
    Extra,
    Lanes,
    Paths,
    Rules,
    Rungs,
)

RUNG_SPACING = 0.05  # Of the height gained since the branch.
# After so many rungs, that share doubles with every few more. A score that always rises then has room.
CLOSE_RUNGS = 40
RUNGS_PER_DOUBLING = 4
POINTS_IN_THE_PAST = 16  # Points lie about this many to the time so far.
THINNED_SHARE = 0.6  # Of a path's room for points, at most, once it has run out.


@hot_helper
def _new_rung(lanes: Lanes, rungs: Rungs) -> int:
    rung = lanes.counters[Counter.FREE_RUNG.value]
    if rung == NONE:
        rung = lanes.counters[Counter.RUNGS_USED.value]
        lanes.counters[Counter.RUNGS_USED.value] += 1
    else:
        lanes.counters[Counter.FREE_RUNG.value] = rungs.next[rung]
    rungs.next[rung] = NONE
    return int(rung)


@hot_helper
def _place(lanes: Lanes, slot: int) -> tuple[np.uint32, np.uint32]:
    width = np.uint32(lanes.tiles.shape[2])
    return np.uint32(slot) // width, np.uint32(slot) % width


@hot_helper
def store(lanes: Lanes, rungs: Rungs, slot: int, rung: int, is_last: bool) -> None:
    tile, lane = _place(lanes, slot)
    for row in range(lanes.tiles.shape[1]):
        rungs.rows[rung, row] = lanes.tiles[tile, row, lane]
    rungs.rows[rung, Extra.SO_FAR.value] = lanes.so_far[slot]
    rungs.rows[rung, Extra.CLOCK.value] = lanes.clock[slot]
    rungs.rows[rung, Extra.TICK.value] = lanes.counters[Counter.TICK.value]
    rungs.rows[rung, Extra.IS_LAST.value] = is_last


@hot_helper
def keep_records(lanes: Lanes, paths: Paths, slot: int) -> None:
    tile, lane = _place(lanes, slot)
    first = lanes.tiles.shape[1] - paths.records.shape[1]
    for row in range(paths.records.shape[1]):
        paths.records[lanes.path[slot], row] = lanes.tiles[tile, first + row, lane]


@hot_helper
def _next_height(score: float, base: float, rungs: int) -> float:
    """Rungs are spaced by height and not by time, so that a brief peak late in a long path still gets its own."""
    if rungs >= MAX_RUNGS - 1:
        return math.inf
    doublings = max(rungs - CLOSE_RUNGS, 0) // RUNGS_PER_DOUBLING
    return score + (score - base) * (RUNG_SPACING * (1 << doublings)) if score > base else score


@hot_helper
def add_rung(lanes: Lanes, paths: Paths, rungs: Rungs, slot: int, score: float, is_last: bool) -> None:
    path = lanes.path[slot]
    rung = _new_rung(lanes, rungs)
    store(lanes, rungs, slot, rung, is_last)
    rungs.score[rung] = paths.height[path] = score
    rungs.stratum[rung] = lanes.stratum[slot]
    is_first = paths.first_rung[path] == NONE
    if is_first or lanes.base[slot] == -math.inf or lanes.stratum[slot] > rungs.stratum[paths.last_rung[path]]:
        lanes.base[slot] = score
    if is_first:
        paths.first_rung[path] = rung
    else:
        rungs.next[paths.last_rung[path]] = rung
    paths.last_rung[path] = rung
    lanes.rungs[slot] += 1
    lanes.height[slot] = _next_height(score, lanes.base[slot], lanes.rungs[slot])


@hot_helper
def load(rules: Rules, lanes: Lanes, rungs: Rungs, rung: int, slot: int) -> None:
    """A history is laid out by tick, so it is turned by the ticks that have passed."""
    tile, lane = _place(lanes, slot)
    for row in range(lanes.tiles.shape[1]):
        lanes.tiles[tile, row, lane] = rungs.rows[rung, row]
    passed = lanes.counters[Counter.TICK.value] - int(rungs.rows[rung, Extra.TICK.value])
    for history in range(len(rules.histories)):
        first = rules.histories[history, 0]
        size = rules.histories[history, 1] * rules.histories[history, 2]
        turn = passed * rules.histories[history, 1]
        for row in range(size):
            lanes.tiles[tile, first + (row + turn) % size, lane] = rungs.rows[rung, first + row]
    lanes.so_far[slot] = rungs.rows[rung, Extra.SO_FAR.value]
    lanes.clock[slot] = rungs.rows[rung, Extra.CLOCK.value]


@entry_point
def load_each(rules: Rules, lanes: Lanes, rungs: Rungs, chosen: Integers) -> None:
    for slot in range(len(chosen)):
        load(rules, lanes, rungs, chosen[slot], slot)


@helper
def _thin_points(points: Floats, spacing: float) -> int:
    """Gives how many are left."""
    kept = 1
    for point in range(1, len(points)):
        if points[point, 0] - points[kept - 1, 0] > spacing:
            for column in range(points.shape[1]):
                points[kept, column] = points[point, column]
            kept += 1
    return kept


@hot_helper
def _point_after(rules: Rules, clock: float) -> float:
    if rules.point_spacing:
        return float((math.floor(clock / rules.point_spacing + 1e-9) + 1) * rules.point_spacing)
    return clock * (1 + 1 / POINTS_IN_THE_PAST)


@hot_helper
def next_point_due(rules: Rules, paths: Paths, path: int) -> float:
    if not paths.point_count[path]:
        return 0.0 if rules.point_spacing < math.inf else math.inf
    return _point_after(rules, paths.points[path, paths.point_count[path] - 1, 0])


@hot_helper
def add_point(rules: Rules, lanes: Lanes, paths: Paths, slot: int) -> None:
    path = np.uint64(lanes.path[slot])
    clock = lanes.clock[slot]
    lanes.next_point[slot] = _point_after(rules, clock)
    if paths.point_count[path] == paths.points.shape[1]:
        paths.point_count[path] = _thin_points(paths.points[path], clock / (THINNED_SHARE * paths.points.shape[1]))
    point = np.uint64(paths.point_count[path])
    paths.points[path, point, 0] = clock
    for row in range(len(lanes.values)):
        paths.points[path, point, row + 1] = lanes.values[row, slot]
    paths.point_count[path] += 1


@hot_helper
def _drop_first_rung(lanes: Lanes, paths: Paths, rungs: Rungs, path: int) -> None:
    rung = paths.first_rung[path]
    paths.first_rung[path] = rungs.next[rung]
    rungs.next[rung] = lanes.counters[Counter.FREE_RUNG.value]
    lanes.counters[Counter.FREE_RUNG.value] = rung


@entry_point
def find_standings(paths: Paths, rungs: Rungs, strata: Integers, heights: Floats) -> None:
    """The stratum of each path's first rung, and the path's height before it left that."""
    for path in range(len(strata)):
        rung = paths.first_rung[path]
        strata[path] = rungs.stratum[rung]
        while rung != NONE and rungs.stratum[rung] == strata[path]:
            heights[path] = rungs.score[rung]
            rung = rungs.next[rung]


@entry_point
def rise_above(lanes: Lanes, paths: Paths, rungs: Rungs, levels: Floats, keeps_last_rungs: bool) -> None:
    """Each path loses its rungs until one is above its stratum's level, or in a later stratum."""
    for path in range(len(paths.height)):
        rung = paths.first_rung[path]
        stratum = rungs.stratum[rung]
        while rung != NONE:
            is_above = (rungs.stratum[rung] != stratum) | (rungs.score[rung] > levels[int(stratum)])
            if is_above & (keeps_last_rungs | (rungs.rows[rung, Extra.IS_LAST.value] == 0)):
                break
            _drop_first_rung(lanes, paths, rungs, path)
            rung = paths.first_rung[path]


@hot_helper
def _inherit_the_past(paths: Paths, parent: int, child: int, clock: float) -> None:
    count = 0
    while count < paths.point_count[parent] and paths.points[parent, count, 0] <= clock:
        for column in range(paths.points.shape[2]):
            paths.points[child, count, column] = paths.points[parent, count, column]
        count += 1
    paths.point_count[child] = count
    paths.levels_passed[child] = 0
    for level in range(paths.passed_at.shape[1]):
        is_passed = paths.passed_at[parent, level] <= clock
        paths.passed_at[child, level] = paths.passed_at[parent, level] if is_passed else math.inf
        paths.levels_passed[child] += is_passed


@entry_point
def branch(lanes: Lanes, paths: Paths, rungs: Rungs, killed: Integers, parents: Integers) -> None:
    """Each killed path becomes a copy of its parent, up to that one's first rung."""
    queued = 0
    for k in range(len(killed)):
        child = killed[k]
        parent = parents[k]
        while paths.first_rung[child] != NONE:
            _drop_first_rung(lanes, paths, rungs, child)
        source = paths.first_rung[parent]
        rung = paths.first_rung[child] = paths.last_rung[child] = _new_rung(lanes, rungs)
        for column in range(rungs.rows.shape[1]):
            rungs.rows[rung, column] = rungs.rows[source, column]
        rungs.score[rung] = paths.height[child] = rungs.score[source]
        rungs.stratum[rung] = rungs.stratum[source]
        _inherit_the_past(paths, parent, child, rungs.rows[rung, Extra.CLOCK.value])
        if rungs.rows[rung, Extra.IS_LAST.value]:
            paths.ending[child] = paths.ending[parent]
            paths.outcome[child] = paths.outcome[parent]
            paths.clock[child] = paths.clock[parent]
        else:
            paths.ending[child] = Ending.RUNNING.value
            paths.queue[queued] = child
            queued += 1
    lanes.counters[Counter.QUEUED.value] = queued
    lanes.counters[Counter.TAKEN.value] = 0
