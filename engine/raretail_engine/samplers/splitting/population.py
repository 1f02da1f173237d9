"""A run's paths with the model's states behind them: their arrays, their start, and their way to the end."""

import math
from typing import Any

import numpy as np

from raretail_engine.equations.kernels.layout import SUCCESS, Context, Seen
from raretail_engine.equations.proposals import Record
from raretail_engine.errors import JobFailedError
from raretail_engine.models.kind import Links, Snapshot, StatesMaker
from raretail_engine.models.tiles import TiledStates, address_of, aligned
from raretail_engine.samplers.particles.callbacks import Callback
from raretail_engine.samplers.particles.failures import failed_start, failure_at
from raretail_engine.samplers.particles.structures import Floats, Integers, Status
from raretail_engine.samplers.splitting import ladders, walking
from raretail_engine.samplers.splitting.settings import SplittingSettings
from raretail_engine.samplers.splitting.structures import (
    FIRST_TICK,
    MAX_RUNGS,
    NONE,
    SAMPLES,
    Counter,
    Ending,
    Extra,
    Lanes,
    Paths,
    Rules,
    Rungs,
)
from raretail_engine.spec.job import sign_of
from raretail_engine.storage.records import Arrays

CUT_LANES = 4  # Paths that never end are cut once they have taken this part of the run's budget.
_SCRATCH = ("context", "targets", "seen", "features")


def _lanes(settings: SplittingSettings, make_states: StatesMaker) -> tuple[Lanes, TiledStates]:
    slots = settings.slots
    context = np.zeros(len(Context), np.int64)
    targets = np.zeros(1, np.int32)
    active, seen, clock, score, distance, outcome, stratum = aligned((7, slots), float)
    states = make_states(Links(context, targets, targets, clock, active), 1)
    if not isinstance(states, TiledStates):
        raise JobFailedError("This kind of model cannot end its paths at times of their own.")
    # In one block, which lives as long as either part does.
    tracked = len(settings.probes.tracked)
    values, features = np.split(aligned((tracked + settings.feature_rows * settings.traces, slots), float), [tracked])
    arrays = {
        Context.ACTIVE: active,
        Context.SEEN: seen,
        Context.CLOCK: clock,
        Context.SCORE: score,
        Context.SAFEGUARD: distance,
        Context.OUTCOME: outcome,
        Context.STRATUM: stratum,
        Context.VALUES: values,
        Context.TARGETS: targets,
        Context.COEFFICIENTS: settings.coefficients,
        Context.TILT: settings.tilt_table,
        Context.CLONE_NOISE: settings.clone_noises,
    }
    for entry, array in arrays.items():
        context[entry] = address_of(array)
    problem = settings.problem
    context[Context.TRACE] = address_of(features) * settings.traces
    context[Context.STRIDE] = slots
    context[Context.SEED] = problem.spec.seed or 0
    context[Context.ORIGIN] = problem.spin_up_steps
    context[Context.COUNT] = settings.method.particles
    floats = context.view(np.float64)
    floats[[Context.DECIDED, Context.FOLLOWED]] = problem.extreme_limits([])
    floats[Context.LOOKS] = 0.5 if settings.role == "half_step_sample" else 1
    floats[[Context.SKIPPED, Context.PACE]] = settings.skipped_steps, settings.pace
    counters = np.zeros(len(Counter), np.int64)
    counters[Counter.TICK] = FIRST_TICK
    share = (settings.method.max_model_steps or 0) // (CUT_LANES * settings.lanes)
    counters[Counter.LONGEST] = max(
        share, 2 * settings.burn_in_steps + 1, 2 * problem.trajectory_steps * bool(problem.spec.horizon)
    )
    written = [active, seen, clock, score, distance, outcome, stratum]
    written += [features, features[:0]] if settings.role == "relaxation" else [values, features]
    own = [*np.zeros((9, slots)), *np.zeros((3, slots), np.int64)]
    lanes = Lanes._make([context, counters, targets, states.tiles, states.so_far, *written, *own])
    context[[Context.AGE, Context.BRANCHED]] = address_of(lanes.age), address_of(lanes.branched)
    return lanes, states


def _paths(settings: SplittingSettings, timed_levels: int) -> Paths:
    count = settings.method.particles
    return Paths._make(
        [
            *np.zeros((4, count)),
            *np.zeros((5, count), np.int64),
            np.zeros((count, timed_levels)),
            np.zeros(count, np.int64),
            np.zeros((count, settings.most_points * settings.keeps_points, 1 + settings.point_values)),
            np.full((count, SAMPLES, 1 + settings.feature_rows * settings.traces), math.nan),
            np.zeros((count, settings.proposal.rows if settings.proposal else 0)),
        ]
    )


def _histories(settings: SplittingSettings) -> Integers:
    dynamics = settings.problem.system.dynamics
    sizes = [history.rows * history.slots for history in dynamics.histories]
    firsts = np.cumsum([dynamics.rows, *sizes])
    rows = [(first, history.rows, history.slots) for first, history in zip(firsts, dynamics.histories, strict=False)]
    return np.array(rows, np.int64).reshape(-1, 3)


class Population:
    def __init__(
        self, settings: SplittingSettings, make_states: StatesMaker, run: int, goal: float, timed_levels: Floats
    ) -> None:
        self.settings = settings
        self.lanes, self.states = _lanes(settings, make_states)
        self.lanes.context[Context.RUN] = run
        self.paths = _paths(settings, len(timed_levels))
        room = settings.method.particles * (MAX_RUNGS if settings.method.killed_fraction else 1)
        self.rungs = Rungs(
            np.empty((room, self.lanes.tiles.shape[1] + len(Extra))),
            np.empty(room),
            np.empty(room),
            np.empty(room, np.int64),
        )
        self.errors: list[BaseException] = []
        in_python = {"walk", "perturb"} - self.states.addresses.keys()
        self.callbacks = {name: Callback(getattr(self.states, name), self.errors) for name in in_python}
        self.addresses = self.states.addresses | {name: each.address for name, each in self.callbacks.items()}
        self.rules = Rules(
            walk=self.addresses["walk"],
            perturb=0,
            lanes=settings.lanes,
            max_model_steps=settings.method.max_model_steps or 0,
            sign=sign_of(settings.problem.spec),
            goal=goal,
            is_first_passage=settings.problem.is_first_passage,
            splits=False,
            is_burning_in=False,
            point_spacing=0.0,
            usual_score=-math.inf,
            usual_distance=-math.inf,
            timed_levels=np.append(timed_levels, math.inf),
            histories=_histories(settings),
        )

    def counter(self, which: Counter) -> int:
        return int(self.lanes.counters[which])

    def _failure(self, slot: int) -> BaseException:
        """Of the first lane that broke in the tile from this slot."""
        if self.errors:
            return self.errors[0]
        lane = int(np.argmax(self.lanes.seen[slot:] == Seen.BROKEN))
        self.lanes.context[Context.COUNT] = self.settings.slots
        snapshot = Snapshot._make(part[:, lane : lane + 1] for part in self.states.snapshot(slot))
        problem = self.settings.problem
        is_observed = math.isfinite(self.lanes.score[slot + lane] + self.lanes.outcome[slot + lane])
        step = int(self.lanes.clock[slot + lane]) + problem.spin_up_steps
        return JobFailedError(failure_at(problem, snapshot, step, is_observed))

    def draw_initial_states(self) -> None:
        problem = self.settings.problem
        if (slot := self.states.start(0, len(self.paths.height))) != SUCCESS:
            raise JobFailedError(failed_start(problem, self.states.snapshot(slot)))
        self.lanes.clock[:] = -problem.spin_up_steps

    def load(self, rungs: Integers) -> None:
        """As initial states, at time 0."""
        ladders.load_each(self.rules, self.lanes, self.rungs, rungs)
        self.lanes.clock[:] = 0

    def look(self) -> None:
        count = len(self.paths.height)
        self.lanes.active[:count] = 1
        if (slot := self.states.look(0, count, self.counter(Counter.TICK))) != SUCCESS:
            raise self._failure(slot)

    def begin(self, deadline: float | Floats) -> None:
        """Every path afresh, from the states that are in the slots."""
        self.look()
        paths = self.paths
        paths.deadline[:] = deadline
        paths.ending[:] = Ending.RUNNING
        paths.first_rung[:] = NONE
        paths.levels_passed[:] = paths.point_count[:] = 0
        paths.passed_at[:] = math.inf
        paths.samples[:] = math.nan
        walking.begin(self.rules, self.lanes, paths, self.rungs)

    def walk(self, ticks: int) -> bool:
        """For at most so many. Says whether every path has ended."""
        status = walking.walk_until(self.rules, self.lanes, self.paths, self.rungs, self.counter(Counter.TICK) + ticks)
        if status == Status.BLOWN_UP:
            raise self._failure(self.counter(Counter.FAILED_SLOT))
        return status == Status.FINISHED

    def standings(self) -> tuple[Integers, Floats]:
        strata, heights = np.empty(len(self.paths.height), np.int64), np.empty(len(self.paths.height))
        ladders.find_standings(self.paths, self.rungs, strata, heights)
        return strata, heights

    def rise_above(self, levels: Floats) -> None:
        """A weighted path that is at its end has nothing to gain from branches."""
        ladders.rise_above(self.lanes, self.paths, self.rungs, levels, not self.settings.proposal)

    def at_first_rungs(self, chosen: Integers) -> tuple[Integers, Floats]:
        """Each path's stratum, and the logarithm of its likelihood ratio."""
        rungs = self.paths.first_rung[chosen]
        column = self.lanes.tiles.shape[1] - self.paths.records.shape[1] + Record.LOG_RATIO
        return self.rungs.stratum[rungs].astype(np.int64), self.rungs.rows[rungs, column]

    def branch(self, killed: Integers, parents: Integers) -> None:
        ladders.branch(self.lanes, self.paths, self.rungs, killed, parents)

    def set_boosts(self, boosts: float) -> None:
        self.lanes.context.view(np.float64)[Context.BOOST] = boosts

    def change_rules(self, **rules: Any) -> None:
        self.rules = self.rules._replace(**rules)

    def arrays(self) -> Arrays:
        """Views of all that changes. States go by slot and row, so that they fit a CPU of any vector width."""
        used = self.counter(Counter.RUNGS_USED)
        lanes = {f"lanes.{name}": array for name, array in self.lanes._asdict().items() if name not in _SCRATCH}
        lanes["lanes.tiles"] = self.lanes.tiles.swapaxes(1, 2)
        paths = {f"paths.{name}": array for name, array in self.paths._asdict().items()}
        return lanes | paths | {f"rungs.{name}": array[:used] for name, array in self.rungs._asdict().items()}

    def restore(self, saved: Arrays) -> None:
        self.lanes.counters[:] = saved["lanes.counters"]
        for name, array in self.arrays().items():
            array[...] = saved[name].reshape(array.shape)
