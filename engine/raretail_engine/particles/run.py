"""One run: its memory, its pauses and checkpoints, and its failures."""

import math
import time
from collections.abc import Callable

import numpy as np

from raretail_engine.equations.kernels.layout import SUCCESS, Slot
from raretail_engine.errors import JobFailedError
from raretail_engine.particles.callbacks import KERNEL, Callback, PythonDynamics, Threads
from raretail_engine.particles.loop import run_until
from raretail_engine.particles.memory import address_of, aligned, borrow
from raretail_engine.particles.simulation import Simulation
from raretail_engine.particles.tables import Clock, Status
from raretail_engine.records import Arrays

REPLICA_BITS = 22
SECONDS_BETWEEN_PAUSES = 0.1
# Numbers of state updated, in a first stretch before anything has been timed, and between selections for
# threads to repay their waking.
FIRST_STRETCH_WORK = 3e7
THREADED_WORK = 1e6


class Run:
    """Call `proceed` until it returns True."""

    def __init__(
        self, simulation: Simulation, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1
    ) -> None:
        began = time.thread_time()
        self.simulation = simulation
        self.group = group
        self.replica = replica
        self.problem = simulation.problem
        self.rule = simulation.rule
        self.kernels = simulation.kernels
        self.errors: list[BaseException] = []
        self.cpu_seconds = 0.0
        self.gave_up = False
        memory = borrow(self, simulation)
        self.tiles = memory.tiles
        self.scratch = memory.scratch
        self.so_far = memory.so_far
        self.now = memory.now
        self.work = memory.work
        self.past = memory.past
        self.now.context[Slot.RUN] = group << REPLICA_BITS | replica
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

    def _route_kernels(self, threads: int) -> None:
        routes: dict[str, Callable[[int, int, int, int], int]] = {}
        if self.python:
            routes = {"advance": self.python.advance}
        elif threads > 1:
            pool = Threads(self.now.context, [aligned(self.scratch.shape, float) for _ in range(threads)])
            routes = {
                name: pool.spread(getattr(self.kernels, name)) for name in ("advance", "measure", "copy", "perturb")
            }
        self.callbacks = {name: Callback(function, self.errors) for name, function in routes.items()}
        self.kernels = self.kernels._replace(**{name: callback.address for name, callback in self.callbacks.items()})

    def _start(self) -> None:
        count = self.rule.particles
        self.now.log_weight[:count] = -math.log(count)
        self.now.banked[:count] = -math.inf
        self.now.family[:count] = np.arange(count)
        if self.python:
            self.python.start()
        elif self.call(self.simulation.start, 0, -(-count // self.rule.lanes)) != SUCCESS:
            raise JobFailedError("An initial value is not a finite number; check `initial` and the parameters.")

    def call(self, address: int, a: int, b: int, c: int = 0, d: int = 0) -> int:
        return int(KERNEL(address)(address_of(self.now.context), a, b, c, d))

    @property
    def count(self) -> int:
        return int(self.now.context[Slot.COUNT])

    @property
    def model_steps(self) -> int:
        return int(self.now.clock[Clock.MODEL_STEPS])

    def proceed(self) -> bool:
        """Works for about a tenth of a second."""
        began = time.perf_counter()
        began_cpu = time.thread_time()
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
        step = int(self.now.clock[Clock.STEP])
        tile = int(self.now.clock[Clock.FAILED_TILE])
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
        dynamics = self.simulation.shape.dynamics
        dt = self.problem.dt
        nodes = dynamics.nodes(*dynamics.step_roots, self.problem.observable)
        advice = "Check the equations." if self.problem.is_discrete else f"Try a smaller dt than {dt:.6g}."
        if status == Status.UNMEASURABLE or any(node.op in ("sqrt", "log") for node in nodes):
            advice = f"A root or log may have left its domain: guard it, as in sqrt(maximum(x, 0)). If not: {advice}"
        if status == Status.BLOWN_UP:
            return f"The model blew up at {when}: a value is no longer finite. {advice}"
        return f"The observable or the score is not finite at {when}. {advice}"

    def _living_arrays(self) -> Arrays:
        """Views of all that changes, cut to what is in use."""
        now = self.now
        past = self.past
        count = self.count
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
        self.now.clock[:] = saved["clock"]
        self.past.starts[:] = saved["starts"]
        self.now.context[[Slot.COUNT, Slot.STRETCH_END]] = saved["context"]
        self.cpu_seconds = float(saved["cpu_seconds"][0])
        for name, array in self._living_arrays().items():
            array[...] = saved[name]
