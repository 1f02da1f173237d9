"""Stand-ins for kernels, which the loop calls by address like any other: Python models, and threads."""

import ctypes
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.interpreter import Interpreter
from raretail_engine.equations.kernels.layout import SUCCESS, Slot
from raretail_engine.errors import JobFailedError
from raretail_engine.models.plugins import PythonModel, cause_of
from raretail_engine.particles.simulation import Simulation
from raretail_engine.particles.tables import Floats, Integers

KERNEL = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)
PIECES_PER_THREAD = 6


class Callback:
    """An exception cannot cross machine code, so it is kept for the loop's caller to raise."""

    def __init__(self, function: Callable[[int, int, int, int], int], errors: list[BaseException]) -> None:
        def guarded(_: int, a: int, b: int, c: int, d: int) -> int:
            try:
                return function(a, b, c, d)
            except BaseException as error:
                errors.append(error)
                return 0

        self._pointer = KERNEL(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0


def _present_core() -> int:
    return int(ctypes.CDLL(None).sched_getcpu()) if sys.platform == "linux" else -1


def _leave_core(core: int) -> None:
    """Linux tends to wake a thread on its waker's core, and the work is over before it would move it."""
    if sys.platform == "linux" and (others := os.sched_getaffinity(0) - {core}):
        os.sched_setaffinity(0, others)


class Threads:
    """Spreads a kernel's range of tiles or moves over threads. These are independent, so the bits stay the same."""

    def __init__(self, context: Integers, scratches: list[Floats]) -> None:
        self.context = context
        self.scratches = scratches
        self.pool = ThreadPoolExecutor(len(scratches) - 1, initializer=_leave_core, initargs=(_present_core(),))

    def spread(self, address: int) -> Callable[[int, int, int, int], int]:
        kernel = KERNEL(address)

        def work(scratch: Floats, pieces: Iterator[tuple[int, int]], c: int, d: int) -> list[int]:
            context = self.context.copy()
            context[Slot.SCRATCH] = scratch.ctypes.data
            return [kernel(context.ctypes.data, first, last, c, d) for first, last in pieces]

        def run(first: int, last: int, c: int, d: int) -> int:
            count = PIECES_PER_THREAD * len(self.scratches)
            pieces = iter(list(itertools.pairwise(first + (last - first) * k // count for k in range(count + 1))))
            others = [self.pool.submit(work, scratch, pieces, c, d) for scratch in self.scratches[1:]]
            try:
                results = work(self.scratches[0], pieces, c, d)
            finally:
                elsewhere = [result for other in others for result in other.result()]
            return min((tile for tile in results + elsewhere if tile != SUCCESS), default=SUCCESS)

        return run


class PythonDynamics:
    """Starts and advances a Python model, one dt at a time, each with a generator addressed by run and step."""

    def __init__(self, simulation: Simulation, context: Integers, tiles: NDArray[Any], so_far: Floats) -> None:
        assert simulation.problem.source.python
        self.model: PythonModel = simulation.problem.source.python
        self.problem = simulation.problem
        self.constants = simulation.constants
        self.context = context
        self.tiles = tiles
        self.so_far = so_far
        self.observed_row, self.first_row = (self.problem.system.variables[name].index for name in ("observed", "x"))

    def time(self, step: int) -> float:
        return (step - self.problem.spin_up_steps) * self.problem.dt

    def generator(self, draw: int) -> np.random.Generator:
        key = np.array([self.context[Slot.SEED], self.context[Slot.RUN]], dtype=np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=np.array([0, 0, 0, draw], dtype=np.uint64)))

    def ask(self, name: str, step: int, shape: tuple[int, ...], *args: Any) -> NDArray[Any]:
        place = f"The model's {name}() at t = {self.time(step):.6g}"
        try:
            dtype = np.float64 if name == "observe" else self.tiles.dtype
            result = np.array(getattr(self.model, name)(*args), dtype=dtype, order="C")
        except (Exception, SystemExit) as error:
            raise JobFailedError(f"{place} raised {cause_of(error)}") from error
        if result.shape != shape:
            raise JobFailedError(f"{place} returned an array of shape {result.shape}; expected {shape}.")
        if not np.isfinite(result).all():
            raise JobFailedError(f"{place} returned NaN or infinity. If the model blew up, try a smaller dt.")
        return result

    def rows(self, states: NDArray[Any], step: int) -> NDArray[Any]:
        rows = np.empty((self.tiles.shape[1], len(states)))
        rows[self.observed_row] = self.ask("observe", step, (len(states),), states)
        rows[self.first_row : self.first_row + states.shape[1]] = states.T
        return rows

    def observable(self, states: NDArray[Any], step: int) -> Any:
        inputs = {"state": (self.rows(states, step), None), "t": (np.full((1, 1), self.time(step)), None)}
        return Interpreter(self.problem.system.dynamics.lets, self.constants, dict(inputs))(self.problem.observable)[0][
            0
        ]

    def store(self, states: NDArray[Any], step: int) -> None:
        tile, lane = np.divmod(np.arange(len(states)), self.tiles.shape[2])
        self.tiles[tile, :, lane] = self.rows(states, step).T

    def start(self) -> None:
        count = int(self.context[Slot.COUNT])
        states = self.ask("initial", 0, (count, self.model.dimension), count, self.generator(0))
        self.so_far[:count] = self.observable(states, 0) if self.problem.spec.observable.over in ("max", "min") else 0
        self.store(states, 0)

    def advance(self, _: int, __: int, first_step: int, last_step: int) -> int:
        count = int(self.context[Slot.COUNT])
        over = self.problem.spec.observable.over
        tile, lane = np.divmod(np.arange(count), self.tiles.shape[2])
        states = np.ascontiguousarray(self.tiles[tile, self.first_row : self.first_row + self.model.dimension, lane])
        so_far = self.so_far[:count]
        before = self.observable(states, first_step) if over == "mean" else 0
        for step in range(first_step, last_step):
            times = self.time(step), self.time(step + 1)
            states = self.ask("advance", step, states.shape, states, *times, self.generator(step + 1))
            if over == "final":
                continue
            now = self.observable(states, step + 1)
            counts = step >= self.problem.spin_up_steps
            if over == "mean":
                so_far += counts * (before + now) * (0.5 / self.problem.steps)
            else:
                so_far[:] = (np.maximum if over == "max" else np.minimum)(so_far, now) if counts else now
            before = now
        self.store(states, last_step)
        return SUCCESS
