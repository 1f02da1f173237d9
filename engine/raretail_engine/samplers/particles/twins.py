"""Replays some of a finished run's paths beside twins, for `estimates/twins.py` to compare.

For each level, the sample is of the paths that pass a somewhat lower one. So it holds those that only the twin would
carry over the level, as well as those that only the path would.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import KERNEL, Context
from raretail_engine.equations.kernels.loader import host, load
from raretail_engine.equations.kernels.replay import Twin, emit_replay
from raretail_engine.estimates.tallies import level_with, log_weight_beyond
from raretail_engine.estimates.twins import LOG_RATIO, SAMPLED_DEPTH
from raretail_engine.models.tiles import address_of, aligned
from raretail_engine.samplers.particles.memory import RunMemory
from raretail_engine.samplers.particles.structures import Floats, History, Integers
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import sign_of
from raretail_engine.storage.plan import TWINS, TwinKind
from raretail_engine.storage.records import Arrays, Contributions

MOST_LANES = 32  # A sample is small.
FRESH_SLOTS = 2**31  # No particle has these, so a path that goes on from a crossing gets draws of its own.


def _lineages(past: History, places: Integers, rng: np.random.Generator, stops: Integers) -> tuple[Integers, Floats]:
    """For each stop, the slot in which each path came to it, and its stratified sum on the way there."""
    last_stop = np.searchsorted(past.starts, places, side="right") - 1
    slots = np.tile(FRESH_SLOTS + np.arange(len(places)), (len(stops), 1))
    bridges = rng.normal(size=slots.shape) * np.sqrt(np.diff(stops, prepend=0))[:, None]
    slot = places - past.starts[last_stop]
    for stop in range(last_stop.max(), -1, -1):
        is_known = last_stop >= stop
        place = past.starts[stop] + slot[is_known]
        slots[stop, is_known] = slot[is_known]
        if stop:
            slot[is_known] = past.parent[place]
        if stop and len(past.bridges):
            bridges[stop, is_known] = past.bridges[place]
    return slots, bridges


def _sample(passing: Contributions, level: float, size: int, uniform: float) -> tuple[NDArray[np.intp], float]:
    """In proportion to weight, and the log weight that each then stands for."""
    lower = level_with(passing, log_weight_beyond(passing, level) + SAMPLED_DEPTH)
    is_first = True if passing.low is None else passing.low <= lower
    (among,) = np.nonzero((passing.high > lower) & is_first)
    largest = passing.log_weight[among].max()
    reached = np.cumsum(np.exp(passing.log_weight[among] - largest))
    picks = np.searchsorted(reached, (np.arange(size) + uniform) / size * reached[-1])
    return among[np.minimum(picks, len(among) - 1)], largest + math.log(reached[-1] / size)


class Replayer:
    def __init__(self, settings: Settings, kind: TwinKind) -> None:
        problem = settings.problem
        blueprint = settings.blueprint
        self.kind = kind
        self.settings = settings
        self.substeps = TWINS[kind].substeps
        watch = problem.stepping.watch if kind == "step" or problem.is_continuous else None
        shape = replace(blueprint.shape(host().vector_bytes), watch=watch, most_lanes=MOST_LANES)
        dynamics = shape.dynamics
        histories = tuple(history._replace(slots=history.slots * self.substeps) for history in dynamics.histories)
        self.shape = replace(shape, dynamics=replace(dynamics, histories=histories))
        self.library = load(emit_replay, self.shape, Twin(self.substeps, problem.is_continuous))
        self.twin_constants = problem.stepping.constants_for(problem.dt / self.substeps, blueprint.system.constants)

    def _replay(self, memory: RunMemory, slots: Integers, bridges: Floats, gaps: Floats | None = None) -> Floats:
        count = slots.shape[1]
        lanes = self.shape.lanes
        stride = math.ceil(count / lanes) * lanes
        chosen = memory.chosen.take(np.pad(slots[0], (0, stride - count), mode="edge"), axis=1)
        stops = memory.simulation.setup.stops
        outcomes = np.empty((4, stride))
        arrays = {
            Context.SCRATCH: aligned((self.shape.scratch_rows, self.shape.lanes), float),
            Context.STOPS: stops,
            Context.LINEAGES: np.pad(slots, ((0, 0), (0, stride - count)), mode="edge"),
            Context.BRIDGE: np.pad(bridges, ((0, 0), (0, stride - count)), mode="edge"),
            Context.TWIN_CONSTANTS: self.twin_constants,
            Context.OUTCOME: outcomes,
            Context.CHOSEN: np.ascontiguousarray(chosen.reshape(len(chosen), stride // lanes, lanes).swapaxes(0, 1)),
        }
        context = memory.now.context.copy()
        for entry, array in arrays.items():
            context[entry] = address_of(array)
        context[Context.GAPS] = 0 if gaps is None else address_of(gaps)
        context[Context.STRIDE] = stride
        context[Context.STOP_COUNT] = len(stops)
        context[Context.BRIDGE_END] = memory.simulation.setup.stratifies
        kernel = KERNEL(self.library.address("replay"))
        for first in range(0, count, lanes):  # A tile at a time, so that a job can be cancelled between.
            kernel(address_of(context), first, first + lanes, 0, 0)
        spec = self.settings.problem.spec
        outcomes[:LOG_RATIO] *= sign_of(spec)
        if spec.inclusive:
            outcomes[:LOG_RATIO] = np.nextafter(outcomes[:LOG_RATIO], np.inf)
        return outcomes[:, :count]

    def _local_errors(self, memory: RunMemory, slots: Integers, bridges: Floats) -> Floats:
        """For each number of the state: the error of one step, over what a step changes it by."""
        gaps = np.zeros((self.shape.dynamics.rows, 2, self.shape.lanes))
        self._replay(memory, slots, bridges, gaps)
        errors, changes = gaps.sum(axis=2).T
        with np.errstate(all="ignore"):
            ratios: Floats = np.sqrt(errors / np.where(errors == 0, 1, changes))
        return np.nan_to_num(ratios, nan=1, posinf=1)

    def _cost(self, paths: int) -> int:
        return paths * (1 + self.substeps) * self.settings.problem.trajectory_steps

    def of_plain_paths(self, memory: RunMemory) -> tuple[Arrays, int]:
        """Every particle of a run that made no selection; and the model steps taken."""
        slots = np.tile(np.arange(self.settings.method.particles), (len(memory.past.counts), 1))
        few = slots[:, : math.ceil(slots.shape[1] / 4)]
        arrays = {
            f"{self.kind}_outcomes": self._replay(memory, slots, np.zeros(slots.shape)),
            f"{self.kind}_local_errors": self._local_errors(memory, few, np.zeros(few.shape)),
        }
        return arrays, self._cost(slots.shape[1] + few.shape[1])

    def near_levels(self, memory: RunMemory, passing: Contributions, places: Integers) -> tuple[Arrays, int]:
        """`places` are where in the history each of `passing` lies."""
        rng = np.random.default_rng(memory.now.context[[Context.SEED, Context.RUN]])
        levels = self.settings.twin_levels or ()
        reached = [k for k, level in enumerate(levels) if (passing.high > level).any()]
        size = TWINS[self.kind].paths(self.settings.method.particles) // max(len(reached), 1)
        if not reached or not size:
            return {}, 0
        samples = [_sample(passing, levels[k], size, rng.uniform()) for k in reached]
        picks = np.concatenate([picked for picked, _ in samples])
        lineages = _lineages(memory.past, places[picks], rng, memory.simulation.setup.stops)
        arrays = {
            "outcomes": self._replay(memory, *lineages),
            "level": np.repeat(reached, size),
            "log_weight": np.repeat([log_weight for _, log_weight in samples], size),
            "family": passing.family[picks],
        }
        return {f"{self.kind}_{name}": array for name, array in arrays.items()}, self._cost(len(picks))
