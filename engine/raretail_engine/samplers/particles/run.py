"""The particle loop behind the runner seam: a run's start, its pauses and its checkpoints."""

import math
import time
from dataclasses import replace

import numpy as np

from raretail_engine.equations.kernels.layout import SUCCESS, Context
from raretail_engine.errors import JobFailedError
from raretail_engine.samplers.particles.failures import failed_start, failure
from raretail_engine.samplers.particles.loop import run_plainly_until, run_until
from raretail_engine.samplers.particles.memory import borrow
from raretail_engine.samplers.particles.simulation import Simulation
from raretail_engine.samplers.particles.structures import Clock, Floats, Status
from raretail_engine.samplers.particles.summary import summarise
from raretail_engine.samplers.particles.twins import Replayer
from raretail_engine.samplers.settings import Settings
from raretail_engine.storage.records import Arrays, RunRecord

REPLICA_BITS = 22
SECONDS_BETWEEN_PAUSES = 0.1
MAX_STRETCH_GROWTH = 8
# Numbers of state updated: in a first stretch, before anything has been timed...
FIRST_STRETCH_WORK = 3e7
# ...and between selections, for threads to repay their waking.
THREADED_WORK = 1e6


class ParticleRun:
    def __init__(
        self, runner: "ParticleRunner", group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1
    ) -> None:
        began = time.thread_time()
        simulation = runner.simulation
        problem = simulation.problem
        self.runner = runner
        self.simulation = simulation
        self.group = group
        self.replica = replica
        self.cpu_seconds = 0.0
        self.gave_up = False
        work_per_step = simulation.setup.particles * problem.system.dynamics.rows
        repays_threads = work_per_step * problem.steps / len(simulation.setup.stops) > THREADED_WORK
        # Steps until the next pause.
        is_foreseeable = problem.traits.seconds_per_step and not problem.traits.has_jumps
        self.stretch = max(1, int(FIRST_STRETCH_WORK / work_per_step)) if is_foreseeable else 1
        self.memory = borrow(self, simulation, threads if repays_threads else 1)
        self.now = self.memory.now
        self.past = self.memory.past
        self.now.context[Context.RUN] = group << REPLICA_BITS | replica
        self._prepare()
        self._begin(checkpoint)
        self._charge(began)

    def _charge(self, began: float) -> None:
        states = self.memory.states
        self.cpu_seconds += time.thread_time() - began + states.cpu_seconds_elsewhere
        states.cpu_seconds_elsewhere = 0.0

    def _begin(self, checkpoint: Arrays | None) -> None:
        if checkpoint:
            self._restore(checkpoint)
        else:
            self._start()

    def _pause_step(self) -> int:
        return int(self.now.clock[Clock.STEP]) + self.stretch

    def _prepare(self) -> None:
        """For a kind of run that has arrays of its own."""

    def _start(self) -> None:
        count = self.count
        self.now.log_weight[:count] = -math.log(count)
        self.now.last_extreme[:count] = -math.inf
        self.now.family[:count] = np.arange(count)
        if (slot := self.memory.states.start(0, count)) != SUCCESS:
            raise JobFailedError(failed_start(self.simulation.problem, self.memory.states.snapshot(slot)))

    @property
    def count(self) -> int:
        return int(self.now.context[Context.COUNT])

    @property
    def model_steps(self) -> int:
        return int(self.now.clock[Clock.MODEL_STEPS])

    def _run_until(self, pause_step: int) -> Status:
        kernels = self.memory.kernels
        setup = self.simulation.setup
        if self.simulation.is_plain:
            return Status(run_plainly_until(kernels, setup, self.now, self.past, pause_step))
        return Status(run_until(kernels, setup, self.now, self.memory.work, self.past, pause_step))

    def proceed(self) -> bool:
        began = time.perf_counter()
        began_cpu = time.thread_time()
        memory = self.memory
        pause_step = self._pause_step()
        status = self._run_until(pause_step)
        self._charge(began_cpu)
        if memory.errors or status not in (Status.PAUSED, Status.FINISHED):
            error = memory.errors[0] if memory.errors else JobFailedError(failure(memory, status, pause_step))
            if not (self.simulation.settings.tentative and type(error) is JobFailedError):
                raise error
            self.gave_up = True
            return True
        growth = min(MAX_STRETCH_GROWTH, SECONDS_BETWEEN_PAUSES / (time.perf_counter() - began))
        self.stretch = max(1, int(self.stretch * growth))
        return status == Status.FINISHED

    def final_log_weights(self) -> Floats:
        return self.now.log_weight[: self.count]

    def summarise(self) -> RunRecord:
        record = RunRecord(self.group, self.replica, self.model_steps, self.cpu_seconds, np.empty((0, 2)))
        if self.gave_up:
            return record
        began = time.thread_time()
        record = summarise(record, self.memory, self.final_log_weights(), self.runner.replayers)
        return replace(record, cpu_seconds=self.cpu_seconds + time.thread_time() - began)

    def _living_arrays(self) -> Arrays:
        """Views of all that changes, cut to what is in use."""
        now = self.now
        past = self.past
        used = int(past.starts[now.clock[Clock.STOP]])
        return {
            **self.memory.states.arrays(self.count),
            **{
                name: getattr(now, name)[: self.count]
                for name in ("log_weight", "family", "last_extreme", "bridge", "route")
            },
            **{name: getattr(past, name) for name in ("counts", "killed", "killed_slots")},
            **{f"values{k}": row[:used] for k, row in enumerate([*past.values, *past.trace])},
            "start_potential": now.start_potential,
            "parent": past.parent[: used + self.count],
            "bridges": past.bridges[: used + self.count],
            "crossings": past.crossings[: now.clock[Clock.CROSSINGS]],
        }

    def checkpoint(self) -> Arrays:
        """No generator is among these: random numbers have addresses."""
        return self._living_arrays() | {
            "clock": self.now.clock,
            "starts": self.past.starts,
            "context": self.now.context[[Context.COUNT, Context.BRIDGE_END]],
            "cpu_seconds": np.array([self.cpu_seconds]),
        }

    def _restore(self, saved: Arrays) -> None:
        self.now.clock[:] = saved["clock"]
        self.past.starts[:] = saved["starts"]
        self.now.context[[Context.COUNT, Context.BRIDGE_END]] = saved["context"]
        self.cpu_seconds = float(saved["cpu_seconds"][0])
        for name, array in self._living_arrays().items():
            array[...] = saved[name].reshape(array.shape)


class ParticleRunner:
    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        self.simulation = Simulation(settings, thresholds)
        self.replayers = [Replayer(settings, kind) for kind in settings.twins]
        self.bytes_per_run = settings.bytes_needed

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> ParticleRun:
        return ParticleRun(self, group, replica, checkpoint, threads)
