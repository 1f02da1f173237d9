"""The particle loop: advance to the next stop, measure, select. Every method and every model goes through it."""

import numpy as np

from raretail_engine.equations.kernels.layout import PADDING, SUCCESS, Slot
from raretail_engine.particles.native import call, entry_point, helper, inlined
from raretail_engine.particles.resampling import deal_strata, draw_children, plan_moves
from raretail_engine.particles.rules import by_bins, by_potential, total_of
from raretail_engine.particles.tables import (
    KILLED_SAMPLES,
    Clock,
    History,
    Kernels,
    Kind,
    Population,
    Rule,
    Slots,
    Status,
    Workspace,
)


@helper
def _measure(kernels: Kernels, rule: Rule, now: Population, past: History, stop: int, count: int) -> int:
    context = now.context
    start = past.starts[stop]
    past.counts[stop] = count
    past.starts[stop + 1] = start + (count + PADDING - 1) // PADDING * PADDING
    context[Slot.COEFFICIENTS.value] = rule.coefficients[stop].ctypes.data
    context[Slot.VALUES.value] = past.values[0, start:].ctypes.data
    if len(past.trace):
        context[Slot.TRACE.value] = past.trace[0, start:].ctypes.data
    failed_tile = call(kernels.measure, context, 0, (count + rule.lanes - 1) // rule.lanes, rule.stops[stop], 0)
    if len(past.trace):
        for i in range(count):
            past.trace[-2, start + i] = now.log_weight[i]
            past.trace[-1, start + i] = now.outcome[i]
    return failed_tile


@helper
def _bank(now: Population, past: History, count: int) -> None:
    """Records each new extreme with the weight that it was reached at, so that a later kill loses nothing."""
    used = now.clock[Clock.CROSSINGS.value]
    for i in range(count):
        row = past.crossings[used]
        row[0] = now.outcome[i]
        row[1] = now.log_weight[i]
        row[2] = now.family[i]
        row[3] = now.banked[i]
        used += now.outcome[i] > now.banked[i]
        now.banked[i] = now.outcome[i]
    now.clock[Clock.CROSSINGS.value] = used


@inlined
def _count_children(kernels: Kernels, rule: Rule, now: Population, work: Workspace, stop: int, count: int) -> int:
    """The size of the next generation, or -1 if there is no selection here."""
    if stop == 0 or rule.kind == Kind.NONE or count == 0:
        return -1
    if rule.kind == Kind.BINNED:
        selects = by_bins(kernels, rule, now, work, count, stop)
    else:
        selects = by_potential(kernels, rule, now, work, count, rule.kind == Kind.NORMALISED)
    if not selects:
        return -1
    if rule.kind == Kind.NON_INTERACTING and not total_of(work.expected, count) <= rule.max_particles:
        return rule.max_particles + 1
    draw_children(kernels, rule, now, work, count, rule.stops[stop])
    total = 0
    for i in range(count):
        total += work.children[i]
    return total


@helper
def _inherit(rule: Rule, now: Population, work: Workspace, parent: Slots, moves: int) -> None:
    for move in range(moves):
        source = np.uint32(work.sources[move])
        target = np.uint32(work.targets[move])
        parent[target] = source
        now.log_weight[target] = now.log_weight[source]
        now.family[target] = now.family[source]
        if rule.banks or rule.stratifies:
            now.banked[target] = now.banked[source]
            now.score[target] = now.score[source]


@inlined
def _select(kernels: Kernels, rule: Rule, now: Population, work: Workspace, past: History, stop: int) -> bool:
    """False if the population outgrows its cap."""
    count = past.counts[stop]
    step = rule.stops[stop]
    children = _count_children(kernels, rule, now, work, stop, count)
    if children > rule.max_particles:
        return False
    new_count = now.context[Slot.COUNT.value] = count if children < 0 else children
    parent = past.parent[past.starts[stop + 1] :]
    for i in range(new_count):
        parent[i] = i
    if children >= 0:
        killed, copies, moves = plan_moves(kernels, now, work, count, new_count)
        past.killed[stop] = killed
        for sample in range(min(killed, KILLED_SAMPLES)):
            past.killed_slots[stop, sample] = work.targets[sample * killed // min(killed, KILLED_SAMPLES)]
        _inherit(rule, now, work, parent, moves)
        call(kernels.copy, now.context, 0, moves, 0, 0)
        if rule.perturbs_clones:
            call(kernels.perturb, now.context, 0, copies, step, 0)
    if rule.perturbs_all and stop > 0:
        for i in range(new_count):
            work.targets[i] = i
        call(kernels.perturb, now.context, 0, new_count, step, 0)
    if rule.stratifies:
        deal_strata(kernels, now, work, new_count, step, rule.stops[stop + 1] - step)
        now.context[Slot.STRETCH_END.value] = rule.stops[stop + 1]
    return True


@entry_point
def run_until(kernels: Kernels, rule: Rule, now: Population, work: Workspace, past: History, pause_step: int) -> int:
    """Carries a run on to `pause_step`, or to its end. Where it pauses changes no bit of the result."""
    clock = now.clock
    while True:
        stop = clock[Clock.STOP.value]
        step = clock[Clock.STEP.value]
        count = now.context[Slot.COUNT.value]
        until = min(rule.stops[stop], pause_step) if count else rule.stops[stop]
        if step < until and count:
            tiles = (count + rule.lanes - 1) // rule.lanes
            clock[Clock.FAILED_TILE.value] = call(kernels.advance, now.context, 0, tiles, step, until)
            if clock[Clock.FAILED_TILE.value] != SUCCESS:
                return Status.BLOWN_UP.value
            clock[Clock.MODEL_STEPS.value] += count * (until - step)
        clock[Clock.STEP.value] = until
        if until < rule.stops[stop]:
            return Status.PAUSED.value
        if _measure(kernels, rule, now, past, stop, count) != SUCCESS:
            return Status.UNMEASURABLE.value
        if rule.banks:
            _bank(now, past, count)
        if stop == len(rule.stops) - 1:
            return Status.FINISHED.value
        if stop == 0:
            now.offset[0] = total_of(now.score, count) / count
        if not _select(kernels, rule, now, work, past, stop):
            return Status.OVERPOPULATED.value
        clock[Clock.STOP.value] = stop + 1
