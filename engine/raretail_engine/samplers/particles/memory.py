"""A run's arrays. They are sized for the worst case, but only what is used is ever paged in."""

import weakref
from collections import deque
from functools import partial

import numpy as np

from raretail_engine.equations.kernels.layout import SUCCESS, Context
from raretail_engine.errors import JobFailedError
from raretail_engine.models.kind import Links
from raretail_engine.models.tiles import address_of, aligned
from raretail_engine.samplers.particles.callbacks import Callback
from raretail_engine.samplers.particles.look_ahead import observe_ahead
from raretail_engine.samplers.particles.simulation import MAX_BINS, Simulation
from raretail_engine.samplers.particles.structures import KILLED_SAMPLES, Clock, History, Kernels, Population, Workspace
from raretail_engine.samplers.settings import BOOSTS
from raretail_engine.spec.rules import NumpyRule, Particles

LARGEST_REUSED_BYTES = 256 * 2**20


def _population(slots: int) -> Population:
    log_weight, last_extreme, score, outcome, safeguard, bridge, stratum, leading = aligned((8, slots), float)
    return Population(
        context=np.zeros(len(Context), np.int64),
        clock=np.zeros(len(Clock), np.int64),
        start_potential=np.zeros(1),
        log_weight=log_weight,
        family=aligned((slots,), np.int32),
        last_extreme=last_extreme,
        score=score,
        outcome=outcome,
        safeguard=safeguard,
        bridge=bridge,
        stratum=stratum,
        leading=leading,
        route=aligned((slots,), np.int32),
    )


def _workspace(slots: int, bins: int) -> Workspace:
    """Its fields come in three runs: floats by slot, integers by slot, and floats by bin."""
    return Workspace._make([*aligned((7, slots), float), *aligned((9, slots), np.int32), *np.empty((3, bins + 1))])


def _history(simulation: Simulation) -> History:
    settings = simulation.settings
    stops = len(simulation.setup.stops)
    places = stops * settings.slots
    return History(
        starts=np.zeros(stops + 1, np.int64),
        counts=np.zeros(stops, np.int64),
        killed=np.zeros(stops, np.int64),
        killed_slots=np.empty((stops, KILLED_SAMPLES), np.int32),
        parent=aligned((places,), np.int32),
        values=aligned((len(settings.probes.tracked), places), float),
        trace=np.empty(((settings.feature_rows + 2) * settings.traces, places)),
        crossings=np.empty((places * simulation.setup.is_first_passage, 6)),
        bridges=np.empty(places * (simulation.setup.stratifies and bool(settings.twins))),
    )


def _score_to_potential(
    rule: NumpyRule, simulation: Simulation, now: Population, first: int, last: int, step: int
) -> int:
    problem = simulation.problem
    time = (step - problem.spin_up_steps) * problem.dt
    goal = float(simulation.levels.max()) if len(simulation.levels) else None
    particles = Particles(
        score=now.score[first:last],
        log_weight=now.log_weight[first:last],
        time=time,
        horizon=problem.horizon,
        outcome=now.outcome[first:last],
        goal=goal * time / problem.horizon if goal is not None and problem.accumulates else goal,
        is_first_passage=problem.is_first_passage,
    )
    now.score[first:last] = rule.potential_of(particles)
    if not np.isfinite(now.score[first:last]).all():
        raise JobFailedError(f"The weight's potential is not finite at t = {time:.6g}.")
    return SUCCESS


class RunMemory:
    """With the addresses of the kernels that work on it. What those written in Python raise is kept in `errors`."""

    def __init__(self, simulation: Simulation, threads: int) -> None:
        slots = simulation.settings.slots
        self.simulation = simulation
        self.threads = threads
        self.errors: list[BaseException] = []
        self.now = _population(slots)
        self.work = _workspace(slots, max(MAX_BINS, len(simulation.setup.levels)))
        self.past = _history(simulation)
        self._fill_context()
        self.states = simulation.make_states(Links(self.now.context, self.work.sources, self.work.targets), threads)
        self.chosen = np.empty((0, slots))  # Where draws are shifted: each slot's patterns and scale.
        self.callbacks: list[Callback] = []
        self.kernels = self._kernels()

    def _fill_context(self) -> None:
        context = self.now.context
        simulation = self.simulation
        arrays = {
            Context.CLONE_NOISE: simulation.settings.clone_noises,
            Context.LOG_WEIGHT: self.now.log_weight,
            Context.DIRECTION: simulation.direction,
            Context.BRIDGE: self.now.bridge,
            Context.LEADING: self.now.leading,
            Context.STRATUM: self.now.stratum,
            Context.TILT: simulation.settings.tilt_table,
            Context.SCORE: self.now.score,
            Context.OUTCOME: self.now.outcome,
            Context.SAFEGUARD: self.now.safeguard,
            Context.SOURCES: self.work.sources,
            Context.TARGETS: self.work.targets,
        }
        for entry, array in arrays.items():
            context[entry] = address_of(array)
        context[Context.SEED] = simulation.problem.spec.seed or 0
        context[Context.ORIGIN] = simulation.problem.spin_up_steps
        context[Context.STRIDE] = len(self.past.parent)
        floats = context.view(np.float64)
        floats[[Context.DECIDED, Context.FOLLOWED]] = simulation.extreme_limits
        floats[Context.BOOST] = BOOSTS

    def _kernels(self) -> Kernels:
        addresses = self.simulation.addresses | self.states.addresses | {"numpy_rule": 0}
        in_python = {name: getattr(self.states, name) for name in Kernels._fields if name not in addresses}
        if isinstance(rule := self.simulation.settings.rule, NumpyRule):
            in_python["numpy_rule"] = partial(_score_to_potential, rule, self.simulation, self.now)
        if self.simulation.settings.look_ahead_steps:
            in_python["observe"] = partial(observe_ahead, self.simulation, self.states, self.now, self.past)
        for name, function in in_python.items():
            self.callbacks.append(Callback(function, self.errors))
            addresses[name] = self.callbacks[-1].address
        return Kernels._make(addresses[name] for name in Kernels._fields)

    def reset(self) -> None:
        self.errors.clear()
        self.now.context[Context.COUNT] = self.simulation.setup.particles
        self.now.context[Context.BRIDGE_END] = 0
        self.now.clock[:] = 0
        self.past.killed[:] = 0
        self.past.killed_slots[:] = -1


_spares: deque[RunMemory] = deque(maxlen=4)


def borrow(owner: object, simulation: Simulation, threads: int) -> RunMemory:
    """Paging in fresh arrays costs a small run as much as its work, so they go on to the next once `owner` is gone."""
    try:
        memory = _spares.pop()
        while memory.simulation is not simulation or memory.threads != threads:
            memory = _spares.pop()
    except IndexError:
        memory = RunMemory(simulation, threads)
    memory.reset()
    if simulation.settings.bytes_needed <= LARGEST_REUSED_BYTES:
        weakref.finalize(owner, _spares.append, memory)
    return memory
