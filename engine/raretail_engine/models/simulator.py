"""The kind of model that is an outside program. A slot holds a segment's last observables, and which segment it is."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from raretail_engine.equations.declarations import RESERVED
from raretail_engine.equations.kernels.layout import SUCCESS, Context
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node
from raretail_engine.errors import InterruptedRunError, printable, refusal
from raretail_engine.models.kind import Blueprint, Links, ModelKind, StatesMaker, Traits
from raretail_engine.models.named import texts_and_numbers, without_schemes
from raretail_engine.models.outcomes import Floats, Outcomes
from raretail_engine.models.tiles import Compiled, TiledStates
from raretail_engine.simulators.declaration import Simulator
from raretail_engine.simulators.folders import RunFolder
from raretail_engine.simulators.generation import run_generation
from raretail_engine.simulators.seeds import seed_of
from raretail_engine.simulators.segment import Segment
from raretail_engine.simulators.spreading.batches import pool_for_commands
from raretail_engine.simulators.spreading.site import Site
from raretail_engine.spec.job import JobSpec, stops_early
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.spec.model import Model
from raretail_engine.storage.lineage import ancestry, segment_folder
from raretail_engine.storage.records import Arrays

SLOTS_IN_A_GENERATION = 2**17  # In the numbering of seeds.


@contextmanager
def _on_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InterruptedRunError(f"The scratch folder cannot be used: {printable(str(error), 400)}.") from error


class SimulatorStates(TiledStates):
    """A copy is only a second reference to a segment. The simulator's clock starts at 0, with the spin-up."""

    folder: RunFolder

    def __init__(self, compiled: Compiled, links: Links, kind: "SimulatorKind") -> None:
        super().__init__(compiled, links)
        blueprint = compiled.blueprint
        self.kind = kind
        self.blueprint = blueprint
        self.outcomes = Outcomes.of(blueprint)
        self.rows = [blueprint.system.variables[name].index for name in kind.simulator.observables]
        self.segment = np.zeros(blueprint.slots, np.int32)
        self.noise = np.zeros(blueprint.slots)
        # By generation: the start, then the spin-up if there is one, then each stretch up to a stop.
        self.ends = [0, *(stop for stop in blueprint.stops if stop)]
        self.parents = np.zeros((len(self.ends), blueprint.slots), np.int32)
        self.generation = np.zeros(1, np.int64)
        # Of the slowest segment that last advanced.
        self.last_seconds = math.inf
        self.last_steps = 1

    def _segment(self, slot: int, generation: int) -> Segment:
        simulator = self.kind.simulator
        job_seed, run = self.links.context[[Context.SEED, Context.RUN]].tolist()
        parent = segment_folder(self.folder.path, generation - 1, self.segment[slot]) if generation else None
        return Segment(
            command=simulator.advance if generation else simulator.start,
            folder=segment_folder(self.folder.path, generation, slot),
            parent=parent,
            t0=self.ends[max(generation - 1, 0)] * simulator.dt,
            t1=self.ends[generation] * simulator.dt,
            seed=seed_of(job_seed, run, generation * SLOTS_IN_A_GENERATION + slot),
            clone_noise=float(self.noise[slot]),
            parameters=json.dumps(self.kind.parameters),
            observables=simulator.observables,
            dt=simulator.dt,
            workshop=self.folder.workshop,
        )

    def _run(self, count: int, generation: int) -> Floats:
        """The observables, by step, row of the state and slot."""
        scratch = self.folder.path.parent.parent
        segments = [self._segment(slot, generation) for slot in range(count)]
        steps = self.ends[generation] - self.ends[max(generation - 1, 0)]
        expected = self.last_seconds * max(steps / self.last_steps, 1) if steps else math.inf
        with _on_disk():
            attempts = run_generation(
                segments, self.kind.simulator, lambda: pool_for_commands(Site.load(), scratch), expected
            )
        if steps:
            self.last_seconds = max(attempt.seconds for attempt in attempts)
            self.last_steps = steps
        self.cpu_seconds_elsewhere += sum(attempt.cpu_seconds for attempt in attempts)
        self.parents[generation, :count] = self.segment[:count]
        self.segment[:count] = np.arange(count)
        self.noise[:] = 0
        self.generation[0] = generation
        return np.array([attempt.rows for attempt in attempts]).transpose(1, 2, 0)[:, np.argsort(self.rows)]

    def start(self, first: int, last: int) -> int:
        self.noise[:] = 0
        (rows,) = self._run(last, 0)
        self.so_far[:last] = self.outcomes.at_the_start(rows)
        self.write(np.arange(last), rows)
        return SUCCESS

    def advance(self, first: int, last: int, first_step: int, last_step: int) -> int:
        before = self.outcomes.value(self.read(np.arange(last)), first_step)
        by_step = self._run(last, self.ends.index(last_step))
        for step, rows in enumerate(by_step if self.outcomes.over != "final" else [], first_step):
            now = self.outcomes.value(rows, step + 1)
            self.outcomes.add(self.so_far[:last], before, now, step)
            before = now
        self.write(np.arange(last), by_step[-1])
        return SUCCESS

    def copy(self, first: int, last: int) -> int:
        self.segment[self.links.targets[first:last]] = self.segment[self.links.sources[first:last]]
        return super().copy(first, last)

    def perturb(self, first: int, last: int, step: int) -> int:
        self.noise[self.links.targets[first:last]] = self.blueprint.clone_noise
        return SUCCESS

    def arrays(self, count: int) -> Arrays:
        own: Arrays = {"segment": self.segment[:count], "noise": self.noise[:count], "generation": self.generation}
        return super().arrays(count) | own | {"parents": self.parents}

    def reopen(self, name: str) -> Arrays | None:
        assert self.kind.folder
        with _on_disk():
            self.folder = RunFolder(self.kind.folder / name, self.kind.simulator)
            return self.folder.checkpoint()

    def keep(self, checkpoint: Arrays, is_over: bool, is_pilot: bool) -> None:
        count = 0 if is_over and is_pilot else self.links.context[Context.COUNT]
        needs_restarts = not is_over or self.kind.simulator.keep_last_restarts
        with _on_disk():
            self.folder.save(checkpoint)
            self.folder.tidy(self.parents[: self.generation[0] + 1], self.segment[:count], needs_restarts)
            if is_over:
                self.folder.close()

    def lineages(self, count: int) -> Arrays:
        return {
            "lineage_slots": ancestry(self.parents, self.segment[:count]),
            "lineage_times": np.array([self.outcomes.time(step) for step in self.ends]),
            "lineage_folder": np.frombuffer(bytes(self.folder.path), np.uint8),
        }


@dataclass(frozen=True, kw_only=True)
class SimulatorKind(ModelKind):
    simulator: Simulator
    parameters: dict[str, Any]

    def traits(self, system: System, observable: Node) -> Traits:
        return Traits(state=system.variables, is_deterministic=self.simulator.deterministic, takes_segments=True)

    def check(self, spec: JobSpec) -> None:
        dt = self.simulator.dt
        if stops_early(spec) or isinstance(spec.method, Splitting):
            field = "until" if spec.until else "passage_time" if spec.passage_time else "method.name"
            raise refusal(field, "a simulator's paths all go to the horizon; for a first passage, ask for its max")
        if isinstance(spec.dt, float) and not math.isclose(spec.dt, dt):
            raise refusal("dt", f"is the simulator's own, {dt:g}; leave it out")
        for field, duration in (("horizon", spec.horizon or dt), ("spin_up", spec.spin_up)):
            if not (duration / dt < 2**53 and math.isclose(round(duration / dt) * dt, duration)):
                raise refusal(field, f"must be a whole number of the simulator's dt, which is {dt:g}")
        is_noiseless = isinstance(spec.method, Auto) and not (spec.method.clone_noise or self.clone_noise)
        if is_noiseless and self.simulator.deterministic:
            raise refusal(
                "method.clone_noise",
                "a deterministic simulator needs one, here or in its file: only you know the units of its perturbation",
            )
        if spec.checks.time_step:
            raise refusal("checks.time_step", "raretail cannot change a simulator's step")
        if getattr(spec.method, "particles", 0) > SLOTS_IN_A_GENERATION // 2:
            raise refusal("method.particles", f"a simulator takes {SLOTS_IN_A_GENERATION // 2:,}; add replicas instead")

    def prepare(self, blueprint: Blueprint) -> StatesMaker:
        compiled = Compiled(blueprint)
        return lambda links, threads: SimulatorStates(compiled, links, self)


def from_simulator(given: Model, simulator: Simulator) -> SimulatorKind:
    """Expressions see each observable by its name, and the parameters that are numbers."""
    without_schemes(given, "a simulator")
    declared = simulator.parameters
    texts = {name: None if default is None else isinstance(default, str) for name, default in declared.items()}
    simulator.accepted({name: declared.get(name) for name in given.parameters})
    parameters = simulator.accepted(texts_and_numbers(given.parameters, texts))
    numbers = {
        name: value for name, value in parameters.items() if type(value) in (int, float) and math.isfinite(value)
    }
    state = {name: {"initial": 0, "step": name} for name in simulator.observables}
    seen = {name: value for name, value in numbers.items() if name not in (*state, *given.let, *RESERVED)}
    shown = {name: value for name, value in parameters.items() if name in numbers or isinstance(value, str)}
    return SimulatorKind(
        given=given.model_copy(update={"parameters": dict(given.parameters) | shown}),
        equations=Model.model_validate({"state": state, "parameters": seen, "let": given.let}),
        observable=simulator.observables[0],
        dt=simulator.dt,
        clone_noise=simulator.clone_noise,
        trajectories=simulator.trajectories,
        simulator=simulator,
        parameters=parameters,
    )
