"""Runs the queued paths to their ends. A lane whose path has ended takes the next at once."""

import math

from raretail_engine.equations.kernels.layout import SUCCESS, Seen
from raretail_engine.samplers.particles.native import call, entry_point, hot_helper
from raretail_engine.samplers.particles.structures import Status
from raretail_engine.samplers.splitting.ladders import add_point, add_rung, keep_records, load, next_point_due, store
from raretail_engine.samplers.splitting.structures import (
    ENDLESS,
    MAX_RUNGS,
    NONE,
    Counter,
    Ending,
    Lanes,
    Paths,
    Rules,
    Rungs,
)

# Once paths are being cut, the estimate is spoiled anyway, and the rest are given ever less time.
CUTS_PER_HALVING = 8
SHORTEST_CUT = 1024
# Until then, and while the run's budget lasts, a path may grow so many times as old as any that has ended.
PATIENCE = 8
GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


@hot_helper
def _is_usual(rules: Rules, lanes: Lanes, slot: int) -> bool:
    return bool((lanes.score[slot] <= rules.usual_score) & (lanes.distance[slot] <= rules.usual_distance))


@hot_helper
def _ending(rules: Rules, lanes: Lanes, slot: int) -> int:
    clock = lanes.clock[slot]
    if clock >= 0:
        if rules.is_first_passage and lanes.outcome[slot] > rules.goal:
            return Ending.PASSED.value
        is_back = clock > 0 and clock == math.floor(clock) and _is_usual(rules, lanes, slot)
        if is_back or lanes.seen[slot] == Seen.ENDED.value:
            return Ending.UNTIL.value
        if clock >= lanes.deadline[slot]:
            return Ending.CUT.value if clock >= ENDLESS else Ending.DEADLINE.value
    return Ending.CUT.value if lanes.age[slot] >= lanes.counters[Counter.LONGEST.value] else Ending.RUNNING.value


@hot_helper
def _sample(rules: Rules, lanes: Lanes, paths: Paths, slot: int) -> None:
    """The first state after a branch, and one of all since then, each about as likely as another."""
    samples = paths.samples[lanes.path[slot]]
    is_first = math.isnan(samples[0, -1])
    samples[0, -1] = -math.inf if is_first else max(samples[0, -1], lanes.peak[slot])
    for sample in range(0 if is_first else 1, len(samples)):
        for row in range(len(lanes.features)):
            samples[sample, row] = lanes.features[row, slot]
    lanes.peak[slot] = rules.sign * lanes.values[0, slot]
    fraction = (lanes.counters[Counter.TICK.value] + slot * math.pi) * GOLDEN_FRACTION % 1
    lanes.next_sample[slot] = lanes.age[slot] / (1 - fraction)


@hot_helper
def _end(rules: Rules, lanes: Lanes, paths: Paths, slot: int, ending: int, outcome: float) -> None:
    path = lanes.path[slot]
    paths.ending[path] = ending
    paths.outcome[path] = outcome
    paths.clock[path] = lanes.clock[slot]
    lanes.active[slot] = 0
    keep_records(lanes, paths, slot)
    if len(lanes.features) and not math.isnan(paths.samples[path, 0, -1]):
        is_by_peak = rules.is_first_passage and ending != Ending.PASSED.value
        paths.samples[path, 1, -1] = lanes.peak[slot] if is_by_peak else outcome
        paths.samples[path, 0, -1] = max(paths.samples[path, 0, -1], lanes.peak[slot]) if is_by_peak else outcome
    counters = lanes.counters
    if ending != Ending.CUT.value and not counters[Counter.CUTS.value]:
        counters[Counter.LONGEST.value] = max(counters[Counter.LONGEST.value], PATIENCE * int(lanes.age[slot]))
    if ending == Ending.CUT.value and lanes.clock[slot] < ENDLESS:
        counters[Counter.CUTS.value] += 1
        if counters[Counter.CUTS.value] % CUTS_PER_HALVING == 0 and counters[Counter.LONGEST.value] > SHORTEST_CUT:
            counters[Counter.LONGEST.value] //= 2


@hot_helper
def _set_next_level(rules: Rules, lanes: Lanes, paths: Paths, slot: int) -> None:
    path = lanes.path[slot]
    next_timed = rules.timed_levels[paths.levels_passed[path]]
    lanes.next_level[slot] = min(next_timed, rules.goal) if rules.is_first_passage else math.inf


@hot_helper
def _attend(rules: Rules, lanes: Lanes, paths: Paths, rungs: Rungs, slot: int) -> None:
    """Nothing counts during the spin-up. A path that has the event is higher than any other."""
    path = lanes.path[slot]
    has_begun = lanes.clock[slot] >= 0
    ending = _ending(rules, lanes, slot)
    is_last = ending != Ending.RUNNING.value
    is_known = has_begun and (rules.is_first_passage or ending != Ending.CUT.value)
    outcome = lanes.outcome[slot] if is_known else -math.inf
    score = math.inf if is_last and outcome > rules.goal else lanes.score[slot] if has_begun else -math.inf
    while outcome > rules.timed_levels[paths.levels_passed[path]]:
        paths.passed_at[path, paths.levels_passed[path]] = lanes.clock[slot]
        paths.levels_passed[path] += 1
    if has_begun and lanes.next_point[slot] < math.inf and (is_last or lanes.clock[slot] >= lanes.next_point[slot]):
        add_point(rules, lanes, paths, slot)
    if has_begun and lanes.age[slot] >= lanes.next_sample[slot]:
        _sample(rules, lanes, paths, slot)
    is_higher = score > (paths.height[path] if is_last else lanes.height[slot])
    is_higher |= lanes.stratum[slot] > lanes.rung_stratum[slot] and lanes.rungs[slot] < MAX_RUNGS - 1
    lanes.rung_stratum[slot] = lanes.stratum[slot]
    if paths.first_rung[path] == NONE or (rules.splits and is_higher):
        add_rung(lanes, paths, rungs, slot, score, is_last)
    if is_last and rules.is_burning_in:
        store(lanes, rungs, slot, paths.first_rung[path], is_last)
    if is_last:
        _end(rules, lanes, paths, slot, ending, outcome)
    else:
        _set_next_level(rules, lanes, paths, slot)


@hot_helper
def _take(rules: Rules, lanes: Lanes, paths: Paths, slot: int, path: int) -> None:
    lanes.path[slot] = path
    lanes.active[slot] = 1
    lanes.age[slot] = 0
    lanes.rungs[slot] = 1
    lanes.deadline[slot] = min(paths.deadline[path], ENDLESS)
    lanes.next_point[slot] = next_point_due(rules, paths, path)
    lanes.base[slot] = paths.height[path]
    lanes.height[slot] = paths.height[path] if rules.splits else math.inf
    lanes.next_sample[slot] = 1 if len(lanes.features) else math.inf
    _set_next_level(rules, lanes, paths, slot)


@hot_helper
def _refill(rules: Rules, lanes: Lanes, paths: Paths, rungs: Rungs, slot: int) -> None:
    counters = lanes.counters
    if counters[Counter.TAKEN.value] == counters[Counter.QUEUED.value]:
        return
    path = paths.queue[counters[Counter.TAKEN.value]]
    counters[Counter.TAKEN.value] += 1
    counters[Counter.BUSY.value] += 1
    _take(rules, lanes, paths, slot, path)
    load(rules, lanes, rungs, paths.first_rung[path], slot)
    lanes.rung_stratum[slot] = rungs.stratum[paths.first_rung[path]]
    lanes.branched[slot] = lanes.clock[slot]
    if rules.perturb:
        lanes.targets[0] = slot
        call(rules.perturb, lanes.context, 0, 1, counters[Counter.TICK.value], 0)


@entry_point
def begin(rules: Rules, lanes: Lanes, paths: Paths, rungs: Rungs) -> None:
    """Each path from the slot of its own number, which has just been looked at."""
    counters = lanes.counters
    counters[Counter.RUNGS_USED.value] = counters[Counter.QUEUED.value] = counters[Counter.TAKEN.value] = 0
    counters[Counter.FREE_RUNG.value] = NONE
    for path in range(len(paths.height)):
        _take(rules, lanes, paths, path, path)
        _attend(rules, lanes, paths, rungs, path)
        paths.queue[counters[Counter.QUEUED.value]] = path
        counters[Counter.QUEUED.value] += lanes.active[path] != 0
        lanes.active[path] = 0


@hot_helper
def _needs_attention(rules: Rules, lanes: Lanes, slot: int) -> bool:
    """Without branches, since it is asked of every lane at every tick."""
    age = lanes.age[slot]
    return bool(
        (lanes.seen[slot] == Seen.ENDED.value)
        | (lanes.outcome[slot] > lanes.next_level[slot])
        | (lanes.clock[slot] >= lanes.deadline[slot])
        | (lanes.stratum[slot] > lanes.rung_stratum[slot])
        | (age >= lanes.next_sample[slot])
        | (age >= lanes.counters[Counter.LONGEST.value])
        | _is_usual(rules, lanes, slot)
    )


@hot_helper
def _go_on(rules: Rules, lanes: Lanes, paths: Paths, rungs: Rungs, slot: int) -> None:
    """What `_attend` comes to for a path that goes on as it was."""
    if lanes.clock[slot] >= lanes.next_point[slot]:
        add_point(rules, lanes, paths, slot)
    if lanes.score[slot] > lanes.height[slot] and lanes.clock[slot] >= 0:
        add_rung(lanes, paths, rungs, slot, lanes.score[slot], False)


@entry_point
def walk_until(rules: Rules, lanes: Lanes, paths: Paths, rungs: Rungs, pause_tick: int) -> int:
    """Where it pauses changes no bit of the result."""
    counters = lanes.counters
    for slot in range(rules.lanes):
        if not lanes.active[slot]:
            _refill(rules, lanes, paths, rungs, slot)
    while counters[Counter.BUSY.value]:
        if counters[Counter.TICK.value] >= pause_tick:
            return Status.PAUSED.value
        if counters[Counter.MODEL_STEPS.value] >= rules.max_model_steps:
            counters[Counter.LONGEST.value] = 1
        failed_slot = call(rules.walk, lanes.context, 0, rules.lanes, counters[Counter.TICK.value], 0)
        if failed_slot != SUCCESS:
            counters[Counter.FAILED_SLOT.value] = failed_slot
            return Status.BLOWN_UP.value
        counters[Counter.TICK.value] += 1
        moved = 0
        for slot in range(rules.lanes):
            if lanes.seen[slot] == Seen.IDLE.value:
                continue
            moved += 1
            lanes.age[slot] += 1
            lanes.peak[slot] = max(lanes.peak[slot], rules.sign * lanes.values[0, slot])
            if not _needs_attention(rules, lanes, slot):
                _go_on(rules, lanes, paths, rungs, slot)
                continue
            _attend(rules, lanes, paths, rungs, slot)
            if not lanes.active[slot]:
                counters[Counter.BUSY.value] -= 1
                _refill(rules, lanes, paths, rungs, slot)
        counters[Counter.MODEL_STEPS.value] += moved
    return Status.FINISHED.value
