"""One run: its memory, its pauses and checkpoints, and its failures."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from raretail_engine.equations.kernels.layout import SUCCESS, Slot
from raretail_engine.errors import JobFailedError
from raretail_engine.particles.callbacks import KERNEL, Callback, PythonDynamics, Threads
from raretail_engine.particles.loop import run_until
from raretail_engine.particles.simulation import MAX_BINS, Simulation
from raretail_engine.particles.tables import KILLED_SAMPLES, Clock, History, Population, Status, Workspace
from raretail_engine.records import Arrays

REPLICA_BITS = 22
SECONDS_BETWEEN_PAUSES = 0.1
# Numbers of state updated, in a first stretch before anything has been timed, and between selections for
# threads to repay their waking.
FIRST_STRETCH_WORK = 3e7
THREADED_WORK = 1e6


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Run:
    """Call `proceed` until it returns True. Arrays are sized for the worst case; only what is used is paged in."""

    def __init__(
        self, simulation: Simulation, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1
    ) -> None:
        began = time.thread_time()
        self.simulation, self.group, self.replica = simulation, group, replica
        self.problem, self.rule, self.kernels = simulation.problem, simulation.rule, simulation.kernels
        self.errors: list[BaseException] = []
        self.cpu_seconds, self.gave_up = 0.0, False
        self._allocate()
        self._fill_context()
        self.python = (
            PythonDynamics(simulation, self.now.context, self.tiles, self.so_far)
            if self.problem.source.python
            else None
        )
        work_per_step = self.rule.particles * simulation.shape.dynamics.rows
        self.stretch = 1 if self.python else max(1, int(FIRST_STRETCH_WORK / work_per_step))
        self._route_kernels(threads if work_per_step * self.problem.steps / len(self.rule.stops) > THREADED_WORK else 1)
        if checkpoint:
            self._restore(checkpoint)
        else:
            self._start()
        self.cpu_seconds += time.thread_time() - began

    def _allocate(self) -> None:
        settings, shape = self.simulation.settings, self.simulation.shape
        slots, stops = settings.slots, len(self.rule.stops)
        self.tiles = _aligned((slots // shape.lanes, shape.dynamics.rows, shape.lanes), self.problem.spec.precision)
        self.scratch = _aligned((shape.scratch_rows, shape.lanes), float)
        self.so_far, log_weight, banked, score, outcome, guide, expected, spare, uniforms = _aligned((9, slots), float)
        family, children, order, cell, sources, targets = _aligned((6, slots), np.int32)
        present = _aligned((slots,), float) if shape.over in ("max", "min") else outcome
        context, clock = np.zeros(len(Slot), np.int64), np.zeros(len(Clock), np.int64)
        self.now = Population(context, clock, np.zeros(1), log_weight, family, banked, score, outcome, present, guide)
        cell_totals = np.empty((2, max(MAX_BINS, len(self.rule.levels)) + 1))
        self.work = Workspace(expected, spare, uniforms, children, order, cell, sources, targets, cell_totals)
        self.past = History(
            starts=np.zeros(stops + 1, np.int64),
            counts=np.zeros(stops, np.int64),
            killed=np.zeros(stops, np.int64),
            killed_slots=np.full((stops, KILLED_SAMPLES), -1, np.int32),
            parent=np.empty(stops * slots, np.int32),
            values=np.empty((len(settings.probes.tracked), stops * slots), np.float32),
            trace=np.empty(((settings.feature_rows + 2) * settings.traces, stops * slots), np.float32),
            crossings=np.empty((stops * slots * self.rule.banks, 4)),
        )

    def _fill_context(self) -> None:
        context, simulation = self.now.context, self.simulation
        arrays = {
            Slot.CONSTANTS: simulation.constants,
            Slot.DIRECTION: simulation.direction,
            Slot.SCRATCH: self.scratch,
            Slot.STATE: self.tiles,
            Slot.SO_FAR: self.so_far,
            Slot.GUIDE: self.now.guide,
            Slot.SCORE: self.now.score,
            Slot.OUTCOME: self.now.outcome,
            Slot.PRESENT: self.now.present,
            Slot.SOURCES: self.work.sources,
            Slot.TARGETS: self.work.targets,
        }
        for slot, array in arrays.items():
            context[slot] = array.ctypes.data
        context[Slot.SEED], context[Slot.RUN] = self.problem.spec.seed or 0, self.group << REPLICA_BITS | self.replica
        context[Slot.COUNT], context[Slot.ORIGIN] = self.rule.particles, self.problem.spin_up_steps
        context[Slot.STRIDE] = len(self.past.parent)
        context[Slot.CLONE_NOISE] = np.float64(simulation.clone_noise).view(np.int64)

    def _route_kernels(self, threads: int) -> None:
        routes: dict[str, Callable[[int, int, int, int], int]] = {}
        if self.python:
            routes = {"advance": self.python.advance}
        elif threads > 1:
            pool = Threads(self.now.context, [_aligned(self.scratch.shape, float) for _ in range(threads)])
            routes = {name: pool.spread(getattr(self.kernels, name)) for name in ("advance", "measure")}
        self.callbacks = {name: Callback(function, self.errors) for name, function in routes.items()}
        self.kernels = self.kernels._replace(**{name: callback.address for name, callback in self.callbacks.items()})

    def _start(self) -> None:
        count = self.rule.particles
        self.now.log_weight[:count], self.now.banked[:count] = -math.log(count), -math.inf
        self.now.family[:count] = np.arange(count)
        if self.python:
            self.python.start()
        elif self.call(self.simulation.start, 0, -(-count // self.rule.lanes)) != SUCCESS:
            raise JobFailedError("An initial value is not a finite number; check `initial` and the parameters.")

    def call(self, address: int, a: int, b: int, c: int = 0, d: int = 0) -> int:
        return int(KERNEL(address)(self.now.context.ctypes.data, a, b, c, d))

    @property
    def count(self) -> int:
        return int(self.now.context[Slot.COUNT])

    @property
    def model_steps(self) -> int:
        return int(self.now.clock[Clock.MODEL_STEPS])

    def proceed(self) -> bool:
        """Works for about a tenth of a second."""
        began, began_cpu = time.perf_counter(), time.thread_time()
        pause_step = int(self.now.clock[Clock.STEP]) + self.stretch
        status = run_until(self.kernels, self.rule, self.now, self.work, self.past, pause_step)
        self.cpu_seconds += time.thread_time() - began_cpu
        if status not in (Status.PAUSED, Status.FINISHED):
            error = self.errors[0] if self.errors else JobFailedError(self._failure(Status(status), pause_step))
            if not (self.simulation.settings.tentative and isinstance(error, JobFailedError)):
                raise error
            self.gave_up = True
            return True
        self.stretch = max(1, int(self.stretch * min(8, SECONDS_BETWEEN_PAUSES / (time.perf_counter() - began))))
        return status == Status.FINISHED

    def _failure(self, status: Status, pause_step: int) -> str:
        step, tile = int(self.now.clock[Clock.STEP]), int(self.now.clock[Clock.FAILED_TILE])
        if status == Status.BLOWN_UP:
            step += 1  # The kernel left the tile as it was, so single steps find the moment.
            while (
                step < pause_step
                and self.call(self.simulation.kernels.advance, tile, tile + 1, step - 1, step) == SUCCESS
            ):
                step += 1
        when = f"t = {(step - self.problem.spin_up_steps) * self.problem.dt:.6g}"
        if status == Status.OVERPOPULATED:
            return (
                f"The population passed its cap of {self.rule.max_particles:,} particles at {when}. "
                "Lower the weight, raise method.max_particles, or use the genealogical method."
            )
        advice = "Check the equations" if self.problem.is_discrete else f"Try a smaller dt than {self.problem.dt:.6g}"
        if status == Status.BLOWN_UP:
            return (
                f"The model blew up at {when}: a value is no longer finite. {advice}, "
                "and look for a log, root or division that leaves its domain."
            )
        return (
            f"The observable or the score is not finite at {when}. Look for a log, root or division that leaves "
            f"its domain. Or the model is blowing up: {advice[0].lower()}{advice[1:]}."
        )

    def _living_arrays(self) -> Arrays:
        """Views of all that changes, cut to what is in use."""
        now, past, count = self.now, self.past, self.count
        used = int(past.starts[now.clock[Clock.STOP]])
        arrays: Arrays = {name: getattr(now, name)[:count] for name in ("log_weight", "family", "banked", "guide")}
        arrays |= {name: getattr(past, name) for name in ("counts", "killed", "killed_slots")}
        arrays |= {f"values{k}": row[:used] for k, row in enumerate([*past.values, *past.trace])}
        return arrays | {
            "offset": now.offset,
            "so_far": self.so_far[:count],
            "tiles": self.tiles[: -(-count // self.rule.lanes)],
            "parent": past.parent[: used + count],
            "crossings": past.crossings[: now.clock[Clock.CROSSINGS]],
        }

    def checkpoint(self) -> Arrays:
        """Views, good until the next `proceed`. No generator is among them: random numbers have addresses."""
        return self._living_arrays() | {
            "clock": self.now.clock,
            "starts": self.past.starts,
            "context": self.now.context[[Slot.COUNT, Slot.STRETCH_END]],
            "cpu_seconds": np.array([self.cpu_seconds]),
        }

    def _restore(self, saved: Arrays) -> None:
        if saved["tiles"].shape[2] != self.rule.lanes:  # Saved on a CPU with another vector width.
            self._start()
            return
        self.now.clock[:], self.past.starts[:] = saved["clock"], saved["starts"]
        self.now.context[[Slot.COUNT, Slot.STRETCH_END]] = saved["context"]
        self.cpu_seconds = float(saved["cpu_seconds"][0])
        for name, array in self._living_arrays().items():
            array[...] = saved[name]
