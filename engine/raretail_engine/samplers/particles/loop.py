"""The particle loop: advance to the next stop, observe, select. It is `algorithm.py`, for every kind of model."""

import numpy as np

from raretail_engine.equations.kernels.layout import PADDING, SUCCESS, Context
from raretail_engine.samplers.particles import calls
from raretail_engine.samplers.particles.native import entry_point, helper, inlined
from raretail_engine.samplers.particles.resampling import deal_strata, draw_children, plan_moves
from raretail_engine.samplers.particles.structures import (
    KILLED_SAMPLES,
    Allocation,
    Clock,
    History,
    Kernels,
    Population,
    Setup,
    Slots,
    Status,
    Workspace,
)
from raretail_engine.samplers.particles.tilting import by_potential, total_of
from raretail_engine.samplers.particles.weighted_ensemble import by_bins

NO_SELECTION = -1
AT_A_SELECTION = -1


@helper
def _observe(kernels: Kernels, setup: Setup, now: Population, past: History, stop: int, count: int) -> int:
    start = past.starts[stop]
    past.counts[stop] = count
    past.starts[stop + 1] = start + (count + PADDING - 1) // PADDING * PADDING
    now.context[Context.COEFFICIENTS.value] = setup.coefficients[stop].ctypes.data
    now.context[Context.VALUES.value] = past.values[0, start:].ctypes.data
    if len(past.trace):
        now.context[Context.TRACE.value] = past.trace[0, start:].ctypes.data
    failed_slot = calls.observe(kernels, now, count, setup.stops[stop])
    if len(past.trace):
        for i in range(count):
            past.trace[-2, start + i] = now.log_weight[i]
            past.trace[-1, start + i] = now.outcome[i]
    for i in range(count if setup.has_routes else 0):
        if not setup.is_first_passage or now.outcome[i] > now.last_extreme[i]:
            now.route[i] = now.leading[i]
    if kernels.numpy_rule and failed_slot == SUCCESS and count:
        return calls.score_to_potential(kernels, now, count, setup.stops[stop])
    return failed_slot


@helper
def _count_crossings(now: Population, past: History, stop: int, count: int) -> None:
    """Records each new extreme with the weight that it was reached at, so that a later kill loses nothing."""
    used = now.clock[Clock.CROSSINGS.value]
    for i in range(count):
        row = past.crossings[used]
        row[0] = now.outcome[i]
        row[1] = now.log_weight[i]
        row[2] = now.family[i]
        row[3] = now.last_extreme[i]
        row[4] = past.starts[stop] + i
        row[5] = now.route[i]
        used += now.outcome[i] > now.last_extreme[i]
        now.last_extreme[i] = now.outcome[i]
    now.clock[Clock.CROSSINGS.value] = used


@inlined
def _count_children(kernels: Kernels, setup: Setup, now: Population, work: Workspace, stop: int, count: int) -> int:
    """The size of the next generation, or NO_SELECTION."""
    if stop == 0 or setup.allocation == Allocation.NONE or count == 0:
        return NO_SELECTION
    if setup.allocation == Allocation.WEIGHTED_ENSEMBLE:
        selects = by_bins(kernels, setup, now, work, count, stop)
    else:
        selects = by_potential(kernels, setup, now, work, count)
    if not selects:
        return NO_SELECTION
    if setup.allocation == Allocation.NON_INTERACTING and not total_of(work.expected, count) <= setup.max_particles:
        return setup.max_particles + 1
    draw_children(kernels, setup, now, work, count, setup.stops[stop])
    total = 0
    for i in range(count):
        total += work.children[i]
    return total


@helper
def _inherit(setup: Setup, now: Population, work: Workspace, parent: Slots, moves: int) -> None:
    for move in range(moves):
        source = np.uint32(work.sources[move])
        target = np.uint32(work.targets[move])
        parent[target] = source
        now.log_weight[target] = now.log_weight[source]
        now.family[target] = now.family[source]
        if setup.is_first_passage or setup.stratifies:
            now.last_extreme[target] = now.last_extreme[source]
            now.score[target] = now.score[source]
            now.route[target] = now.route[source]


@inlined
def _select(kernels: Kernels, setup: Setup, now: Population, work: Workspace, past: History, stop: int) -> bool:
    """False if the population outgrows its cap."""
    count = past.counts[stop]
    step = setup.stops[stop]
    children = _count_children(kernels, setup, now, work, stop, count)
    if children > setup.max_particles:
        return False
    new_count = count if children == NO_SELECTION else children
    now.context[Context.COUNT.value] = new_count
    parent = past.parent[past.starts[stop + 1] :]
    for i in range(new_count):
        parent[i] = i
    if children != NO_SELECTION:
        killed, copies, moves = plan_moves(kernels, now, work, count, new_count)
        past.killed[stop] = killed
        for sample in range(min(killed, KILLED_SAMPLES)):
            past.killed_slots[stop, sample] = work.targets[sample * killed // min(killed, KILLED_SAMPLES)]
        _inherit(setup, now, work, parent, moves)
        calls.discard_targets(kernels, now, killed)
        calls.copy_sources_to_targets(kernels, now, moves)
        if setup.perturbs_clones:
            calls.perturb_targets(kernels, now, copies, step)
    if setup.perturbs_all and stop > 0:
        for i in range(new_count):
            work.targets[i] = i
        calls.perturb_targets(kernels, now, new_count, step)
    if setup.stratifies:
        deal_strata(kernels, now, work, new_count, step, setup.stops[stop + 1] - step)
        now.context[Context.BRIDGE_END.value] = setup.stops[stop + 1]
        for i in range(new_count if len(past.bridges) else 0):
            past.bridges[past.starts[stop + 1] + i] = now.bridge[i]
    return True


@inlined
def _reach_the_stop(kernels: Kernels, setup: Setup, now: Population, past: History, pause_step: int) -> int:
    """AT_A_SELECTION, or else why the run goes no further."""
    clock = now.clock
    stop = clock[Clock.STOP.value]
    step = clock[Clock.STEP.value]
    count = now.context[Context.COUNT.value]
    until = min(setup.stops[stop], pause_step) if count else setup.stops[stop]
    if step < until and count:
        clock[Clock.FAILED_SLOT.value] = calls.advance(kernels, now, count, step, until)
        if clock[Clock.FAILED_SLOT.value] != SUCCESS:
            return Status.BLOWN_UP.value
        clock[Clock.MODEL_STEPS.value] += count * (until - step)
    clock[Clock.STEP.value] = until
    if until < setup.stops[stop]:
        return Status.PAUSED.value
    clock[Clock.FAILED_SLOT.value] = _observe(kernels, setup, now, past, stop, count)
    if clock[Clock.FAILED_SLOT.value] != SUCCESS:
        return Status.UNOBSERVABLE.value
    if setup.is_first_passage:
        _count_crossings(now, past, stop, count)
    elif stop == setup.halfway_stop:
        for i in range(count):
            now.last_extreme[i] = now.outcome[i]
    return Status.FINISHED.value if stop == len(setup.stops) - 1 else AT_A_SELECTION


@entry_point
def run_until(kernels: Kernels, setup: Setup, now: Population, work: Workspace, past: History, pause_step: int) -> int:
    """Carries a run on to `pause_step`, or to its end. Where it pauses changes no bit of the result."""
    while True:
        status = _reach_the_stop(kernels, setup, now, past, pause_step)
        if status != AT_A_SELECTION:
            return status
        stop = now.clock[Clock.STOP.value]
        if stop == 0:
            now.start_potential[0] = total_of(now.score, past.counts[0]) / past.counts[0]
        if not _select(kernels, setup, now, work, past, stop):
            return Status.OVERPOPULATED.value
        now.clock[Clock.STOP.value] = stop + 1


@entry_point
def run_plainly_until(kernels: Kernels, setup: Setup, now: Population, past: History, pause_step: int) -> int:
    """The same where nothing happens at a stop. It compiles in a third of the time, and many a job needs no more."""
    while True:
        status = _reach_the_stop(kernels, setup, now, past, pause_step)
        if status != AT_A_SELECTION:
            return status
        stop = now.clock[Clock.STOP.value]
        for i in range(past.counts[stop]):
            past.parent[past.starts[stop + 1] + i] = i
        now.clock[Clock.STOP.value] = stop + 1
