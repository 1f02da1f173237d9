"""A run's arrays. They are sized for the worst case, but only what is used is ever paged in."""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from raretail_engine.equations.kernels.layout import Slot
from raretail_engine.particles.simulation import MAX_BINS, Simulation
from raretail_engine.particles.tables import KILLED_SAMPLES, Clock, History, Population, Workspace

LARGEST_REUSED_BYTES = 256 * 2**20


def address_of(array: NDArray[Any]) -> int:
    return int(array.__array_interface__["data"][0])


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    memory = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -address_of(memory) % 64)


class RunMemory:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        settings = simulation.settings
        shape = simulation.shape
        rule = simulation.rule
        slots = settings.slots
        stops = len(rule.stops)
        self.is_reusable = settings.bytes_needed <= LARGEST_REUSED_BYTES
        self.tiles = aligned(
            (slots // shape.lanes, shape.dynamics.rows, shape.lanes), simulation.problem.spec.precision
        )
        self.scratch = aligned((shape.scratch_rows, shape.lanes), float)
        self.so_far, log_weight, banked, score, outcome, guide, expected, spare, uniforms = aligned((9, slots), float)
        family, children, order, cell, sources, targets = aligned((6, slots), np.int32)
        safeguard = aligned((slots,), float)
        context = np.zeros(len(Slot), np.int64)
        clock = np.zeros(len(Clock), np.int64)
        self.now = Population(context, clock, np.zeros(1), log_weight, family, banked, score, outcome, safeguard, guide)
        cell_totals = np.empty((2, max(MAX_BINS, len(rule.levels)) + 1))
        self.work = Workspace(expected, spare, uniforms, children, order, cell, sources, targets, cell_totals)
        kept = aligned((1 + len(settings.probes.tracked), stops * slots), np.float32)
        self.past = History(
            starts=np.zeros(stops + 1, np.int64),
            counts=np.zeros(stops, np.int64),
            killed=np.zeros(stops, np.int64),
            killed_slots=np.empty((stops, KILLED_SAMPLES), np.int32),
            parent=kept[0].view(np.int32),
            values=kept[1:],
            trace=np.empty(((settings.feature_rows + 2) * settings.traces, stops * slots), np.float32),
            crossings=np.empty((stops * slots * rule.banks, 4)),
        )
        self._fill_context()

    def _fill_context(self) -> None:
        context = self.now.context
        simulation = self.simulation
        arrays = {
            Slot.CONSTANTS: simulation.constants,
            Slot.DIRECTION: simulation.direction,
            Slot.SCRATCH: self.scratch,
            Slot.STATE: self.tiles,
            Slot.SO_FAR: self.so_far,
            Slot.GUIDE: self.now.guide,
            Slot.SCORE: self.now.score,
            Slot.OUTCOME: self.now.outcome,
            Slot.SAFEGUARD: self.now.safeguard,
            Slot.SOURCES: self.work.sources,
            Slot.TARGETS: self.work.targets,
        }
        for slot, array in arrays.items():
            context[slot] = address_of(array)
        context[Slot.SEED] = simulation.problem.spec.seed or 0
        context[Slot.ORIGIN] = simulation.problem.spin_up_steps
        context[Slot.STRIDE] = len(self.past.parent)
        context[Slot.CLONE_NOISE] = np.float64(simulation.clone_noise).view(np.int64)

    def reset(self) -> None:
        self.now.context[Slot.COUNT] = self.simulation.rule.particles
        self.now.context[Slot.STRETCH_END] = 0
        self.now.clock[:] = 0
        self.past.killed[:] = 0
        self.past.killed_slots[:] = -1


_spares: deque[RunMemory] = deque(maxlen=4)


def borrow(owner: object, simulation: Simulation) -> RunMemory:
    """Paging in fresh arrays costs a small run as much as its work, so they go on to the next once `owner` is gone."""
    try:
        while (memory := _spares.pop()).simulation is not simulation:
            pass
    except IndexError:
        memory = RunMemory(simulation)
    memory.reset()
    if memory.is_reusable:
        weakref.finalize(owner, _spares.append, memory)
    return memory
