"""A finished run, cut down to a record whose size does not grow with its particles."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import KERNEL
from raretail_engine.equations.proposals import Record
from raretail_engine.estimates.tallies import tallies_at, total_and_families
from raretail_engine.models.tiles import TiledStates, address_of
from raretail_engine.samplers.particles.genealogy import pick_sample, trace_ancestry
from raretail_engine.samplers.particles.memory import RunMemory
from raretail_engine.samplers.particles.resampling import SUMMARY_ROW
from raretail_engine.samplers.particles.structures import Clock, Floats, History, Integers
from raretail_engine.samplers.particles.twins import Replayer
from raretail_engine.storage.plan import TWINS
from raretail_engine.storage.records import (
    PATH_REPLICAS,
    REMARKING_REPLICAS,
    WHOLE_REPLICAS,
    Arrays,
    Contributions,
    RunRecord,
    as_text,
    narrowed,
    packed_rows,
)

SUMMARY_SIZE = 2048
LEAST_SUMMARY = 16
MAX_PATHS = 256
PATH_BYTES = 24 * 1024
# After so many replicas, what each keeps falls in proportion to its number. A job's store then grows as a logarithm.
WHOLE_PATH_REPLICAS = 4
KILLED_REPLICAS = 2
MAX_KILLED_SEGMENTS = 128
ELITE_PART = 20  # A tilt is learned from one in so many paths, unless at least the next number pass the goal.
FEWEST_ELITE = 20


def summary_size(replica: int) -> int:
    return (
        SUMMARY_SIZE if replica < WHOLE_REPLICAS else max(SUMMARY_SIZE * WHOLE_REPLICAS // (4 * replica), LEAST_SUMMARY)
    )


def path_count(replica: int, bytes_per_path: int) -> int:
    most = min(MAX_PATHS, PATH_BYTES // bytes_per_path)
    return max(most * WHOLE_PATH_REPLICAS // max(replica + 1, WHOLE_PATH_REPLICAS), 1)


def descending(contributions: Contributions) -> tuple[NDArray[np.intp], Contributions]:
    order = np.argsort(-contributions.high)
    return order, contributions.take(order)


def sample_of(
    contributions: Contributions, levels: Floats, size: int, uniform: float
) -> tuple[NDArray[np.intp], Contributions]:
    """About `size` of them, reweighted so that every sum over the sample is unbiased."""
    count = len(contributions.high)
    if count <= size:
        return np.arange(count), contributions
    inclusion = np.empty(count)
    picked = np.empty(count + 1, np.intp)
    asked = int(np.count_nonzero(contributions.high > levels.min(initial=np.inf)))
    picked = picked[: pick_sample(contributions.log_weight, asked, size, uniform, inclusion, picked)]
    sample = contributions.take(picked)
    return picked, sample._replace(log_weight=sample.log_weight - np.log(inclusion[picked]))


def _paths(past: History, slots: NDArray[np.intp]) -> Arrays:
    values = np.empty((len(past.values), len(past.counts), len(slots)))
    ancestors = np.empty(len(past.counts), np.int32)
    alive, seen_at = np.empty((2, past.counts.max()), np.int32)
    trace_ancestry(past, slots.astype(np.int32), values, ancestors, alive, seen_at)
    fractions = (past.killed / np.maximum(past.counts, 1)).astype(np.float32)
    return {"values": narrowed(values), "ancestors": ancestors, "killed_fraction": fractions}


def _killed_segments(past: History) -> Arrays:
    stop, sample = np.nonzero(past.killed_slots >= 0)
    ends = past.starts[stop] + past.killed_slots[stop, sample]
    beginnings = past.starts[stop - 1] + past.parent[ends]
    thinning = slice(None, None, 1 + len(stop) // MAX_KILLED_SEGMENTS)
    return {
        "killed_stop": stop[thinning].astype(np.int32),
        "killed_values": narrowed(past.values[:, np.stack([beginnings[thinning], ends[thinning]], axis=1)]),
    }


def _trace(past: History, outcome: Floats) -> Arrays:
    outcomes = {"outcomes": outcome.copy()}
    if not len(past.trace):
        return outcomes
    used: NDArray[Any] = np.concatenate(
        [start + np.arange(n) for start, n in zip(past.starts, past.counts, strict=False)]
    )
    parent = past.parent[used]
    parent[: past.counts[0]] = 0
    return outcomes | {"counts": past.counts.copy(), "parent": parent} | packed_rows(past.trace.take(used, axis=1))


def sums_of_the_furthest(ends: Contributions, sums: Floats, goal: float) -> Arrays:
    """The weighted mean over the paths that pass the goal, or else over those that came furthest. They descend."""
    nearly = np.nextafter(ends.high[: max(len(ends.high) // ELITE_PART, 1)][-1], -np.inf)
    has_enough = np.count_nonzero(ends.high > goal) >= FEWEST_ELITE
    elite = ends.high > (goal if has_enough else min(goal, nearly))
    log_total, families = total_and_families(ends.log_weight[elite], ends.family[elite])
    means = np.einsum("n,ns->s", np.exp(ends.log_weight[elite] - log_total), sums[elite])
    return {"sums": means, "sums_weight": np.array([log_total, families])}


def _sums(memory: RunMemory, slots: NDArray[np.intp], final: Contributions) -> Arrays:
    settings = memory.simulation.settings
    if settings.tilt_goal is None or not (settings.proposal and isinstance(memory.states, TiledStates)):
        return {}
    sums = memory.states.read(slots)[len(Record) - settings.proposal.rows :].T
    return sums_of_the_furthest(final, sums, settings.tilt_goal)


def _two_uniforms(memory: RunMemory) -> Floats:
    uniforms = memory.work.uniforms
    KERNEL(memory.kernels.uniforms)(address_of(memory.now.context), address_of(uniforms), 2, 0, int(SUMMARY_ROW))
    return uniforms[:2]


def _crossings(memory: RunMemory) -> tuple[Integers, Integers, Contributions]:
    """With their places in the history, and their routes."""
    high, log_weight, family, low, places, routes = memory.past.crossings[: memory.now.clock[Clock.CROSSINGS]].T
    order, crossings = descending(Contributions(high, log_weight, family.astype(np.int32), low))
    return places[order].astype(np.int64), routes[order].astype(np.int64), crossings


def _remarks(memory: RunMemory, counted: Contributions) -> Arrays:
    """What the model has to say, and the levels that some paths sit on."""
    levels = memory.simulation.levels
    ties = levels[np.isin(levels, counted.high)]
    text = as_text(memory.states.remarks)
    return {name: array for name, array in (("ties", ties), ("remarks", text)) if len(array)}


def _early(memory: RunMemory, counted: Contributions, places: Integers) -> Arrays:
    """The tallies of passages in the first part of the horizon, which show whether they come at an even rate."""
    simulation = memory.simulation
    stop = simulation.setup.halfway_stop
    if stop < 0:
        return {}
    if simulation.setup.is_first_passage:
        early = counted.take(places < memory.past.starts[stop + 1])
    else:
        _, early = descending(counted._replace(high=memory.now.last_extreme[places - memory.past.starts[-2]]))
    fraction = simulation.settings.stops[stop] / simulation.problem.steps
    return {"early_tallies": tallies_at(early, simulation.levels), "early_fraction": np.array([fraction])}


def summarise(record: RunRecord, memory: RunMemory, log_weight: Floats, replayers: list[Replayer]) -> RunRecord:
    """Fills in the record of a run whose particles ended with these weights."""
    simulation = memory.simulation
    past = memory.past
    outcome = memory.now.outcome[: len(log_weight)]
    slots, final = descending(Contributions(outcome, log_weight, memory.now.family[: len(log_weight)]))
    at_the_end = past.starts[-2] + slots, memory.now.route[slots], final
    places, routes, counted = _crossings(memory) if simulation.setup.is_first_passage else at_the_end
    for_summary, for_paths = _two_uniforms(memory)
    _, summary = sample_of(counted, simulation.levels, summary_size(record.replica), for_summary)
    paths: Arrays = {}
    if record.replica < PATH_REPLICAS and not simulation.settings.is_pilot:
        count = path_count(record.replica, np.float32().itemsize * len(past.values) * len(past.counts))
        count = MAX_PATHS if simulation.settings.twin_levels is None else count  # The step's pilot reads them all.
        picked, ends = sample_of(final, simulation.levels, count, for_paths)
        paths = _paths(past, slots[picked]) | ends.arrays()
        paths |= _killed_segments(past) if record.replica < KILLED_REPLICAS else {}
        paths |= {"route": memory.now.route[slots[picked]]} if len(simulation.settings.routes) > 1 else {}
    if len(names := simulation.settings.routes) > 1:
        of_each = (tallies_at(counted.take(routes == route), simulation.levels) for route in range(len(names)))
        paths["route_tallies"] = np.stack(list(of_each))
        paths |= {"route_names": as_text(names)} if simulation.settings.jump_routes and not record.replica else {}
    if not simulation.settings.is_pilot:
        paths |= _early(memory, counted, places)
    if record.replica < REMARKING_REPLICAS:
        paths |= _remarks(memory, counted)
    model_steps = record.model_steps
    for replayer in replayers:
        if record.replica < TWINS[replayer.kind].replicas:
            is_plain = simulation.settings.twin_levels is None
            replayed, steps = (
                replayer.of_plain_paths(memory) if is_plain else replayer.near_levels(memory, counted, places)
            )
            paths |= replayed
            model_steps += steps
    return replace(
        record,
        model_steps=model_steps,
        tallies=tallies_at(counted, simulation.levels),
        summary=summary.arrays(),
        paths=paths or None,
        trace=_trace(past, outcome) | _sums(memory, slots, final) if simulation.settings.is_pilot else None,
    )
