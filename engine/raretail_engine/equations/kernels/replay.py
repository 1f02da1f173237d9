"""The kernel that replays lineages from their draws' addresses, each beside a twin in float64.

A twin takes the same steps, to show what rounding does; or two half steps for each, along the same Brownian path, to
show what the step does. Given a step's normal z and a new one u, its halves are (z + u) / sqrt 2 and (z - u) / sqrt 2.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from llvmlite import ir

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.expressions import ModelKernel
from raretail_engine.equations.kernels.jumps import Jumper
from raretail_engine.equations.kernels.layout import SUCCESS, Context, Purpose, Shape
from raretail_engine.equations.kernels.paths import Path, extreme_of_bridge
from raretail_engine.equations.kernels.proposals import records_of
from raretail_engine.equations.kernels.shifts import draws_of
from raretail_engine.equations.tree import DT
from raretail_engine.equations.vectors.values import F64, I64, Local, Value

HALF_ROOT = math.sqrt(0.5)


@dataclass(frozen=True)
class Twin:
    """What a replay compares."""

    substeps: int
    is_continuous: bool  # The outcome counts what happens between steps, as far as the shape has a watch.


def _furthest(over: str, a: Value, b: Value) -> Value:
    """NaN loses, so that a path which diverges keeps the extreme that it had."""
    return a.intrinsic("maxnum" if over == "max" else "minnum", b)


def _ignore(fault: Value, time: Value) -> None:
    """The run itself has had no fault, and a twin's shows in its outcome."""


class _Pair:
    """A tile of paths and their twins. `watched` is the twins' extreme in continuous time.

    A twin makes its path's jumps, and `log_ratio` is how much likelier its own rates make them.
    """

    def __init__(self, kernel: ModelKernel, twin: Twin) -> None:
        rows = kernel.dynamics.rows + 1
        self.kernel = kernel
        self.twin = twin
        self.between = kernel.reserve(kernel.dynamics.normals, F64)
        self.twin_constants = kernel.array(Context.TWIN_CONSTANTS, F64)
        state, twin_state = (kernel.reserve(kernel.dynamics.stored_rows + 1, F64) for _ in range(2))
        self.earlier, *stages = (kernel.reserve(rows, F64) for _ in range(4))
        self.buffers = [memory.viewed(kernel.lanes, kernel.real) for memory in (state, *stages)]
        self.twin_buffers = [twin_state, *stages]

    @contextmanager
    def _as_twin(self) -> Iterator[None]:
        kernel = self.kernel
        before = kernel.constants, kernel.real, kernel.substeps
        kernel.constants, kernel.real, kernel.substeps = self.twin_constants, F64, self.twin.substeps
        yield
        kernel.constants, kernel.real, kernel.substeps = before

    def watch_for_events(self, draws: Draws) -> None:
        self.path.watch_for_events(draws, _ignore)
        self.other.watch_for_events(draws.for_a_twin(self.other.state), _ignore)

    def start(self, draws: Draws) -> None:
        kernel = self.kernel
        self.path = Path(kernel, self.buffers)
        self.other = Path(kernel, self.twin_buffers)
        self.watch_for_events(draws)
        for row in range(kernel.dynamics.recorded_rows):
            records_of(kernel, self.other.state)[row] = records_of(kernel, self.path.state)[row]
        self.path.start()
        with self._as_twin():
            self.other.start()
        self.watched = Local(self.other.so_far.get())
        self.log_ratio = Local(self.kernel.constant(0, F64, self.kernel.lanes))

    def _extend(self, path: Path, extreme: Local, step: Value, reached: Value) -> None:
        """`step` is of the length that is being written."""
        further = _furthest(self.kernel.shape.over, extreme.get(), reached)
        extreme.set(path.has_begun(step).choose(further, path.observed.get()))

    def _step_the_path(self, own: Draws, step: Value) -> None:
        """Its bridge is drawn through the twin's midpoint. That has the same law, and keeps the two close."""
        kernel = self.kernel
        path = self.path
        watch = kernel.shape.watch
        if not path.is_extreme:
            return path.take_step(step)
        before, variance = path.move_and_look(step)
        reached = now = path.observed.get()
        if watch and self.twin.is_continuous:
            variance = variance * (1 / self.twin.substeps)
            ends = [before, now]
            if self.twin.substeps == 2:
                normals = kernel.draws["normal"]
                kernel.draws["normal"] = self.between
                swing = path.value(watch.noise, step + 1) * kernel.run_constant(DT).intrinsic("sqrt")
                kernel.draws["normal"] = normals
                ends.insert(1, (before + now + swing) * 0.5)
            for part in range(self.twin.substeps):
                uniform = own.get("uniform", step * self.twin.substeps + part, Purpose.BETWEEN_STEPS, 0)
                between = extreme_of_bridge(kernel.shape.over, ends[part], ends[part + 1], variance, uniform)
                reached = _furthest(kernel.shape.over, reached, between)
        return self._extend(path, path.so_far, step, reached)

    def _step_the_twin(self, own: Draws, substep: Value) -> None:
        other = self.other
        shape = self.kernel.shape
        if not other.is_extreme:
            return other.take_step(substep)
        before, variance = other.move_and_look(substep)
        reached = other.observed.get()
        if shape.watch:
            uniform = own.get("uniform", substep, Purpose.BETWEEN_STEPS, 0)
            reached = extreme_of_bridge(shape.over, before, reached, variance, uniform)
        return self._extend(other, self.watched, substep, reached)

    def _split_the_normals(self, is_second: Value) -> None:
        normals = self.kernel.draws["normal"]
        for row in self.kernel.loop(0, self.kernel.dynamics.step_draws("normal")):
            first = (normals[row] + self.between[row]) * HALF_ROOT
            normals[row] = is_second.choose(normals[row] - self.between[row] * (2 * HALF_ROOT), first)

    def _flow(self, own: Draws, step: Value) -> None:
        kernel = self.kernel
        is_halved = self.twin.substeps == 2
        if is_halved:
            for row in kernel.loop(0, kernel.dynamics.step_draws("normal")):
                self.between[row] = own.get("normal", step, Purpose.TWIN_NORMAL, row)
        self._step_the_path(own, step)
        self.path.end_flow(step)
        with self._as_twin():
            for substep in kernel.loop(step * self.twin.substeps, (step + 1) * self.twin.substeps):
                if is_halved:
                    self._split_the_normals((substep & 1).test("!=", 0))
                    own.fill("uniform", kernel.dynamics.step_draws("uniform"), substep, Purpose.TWIN_UNIFORM)
                self._step_the_twin(own, substep)
                self.other.end_flow(substep)
                if self.other.events and self.other.is_extreme:
                    self._extend(self.other, self.watched, substep, self.other.observed.get())
        if self.other.is_extreme:
            self._extend(self.other, self.other.so_far, step, self.other.observed.get())

    def _pieces(self, draws: Draws, step: Value) -> Iterator[None]:
        kernel = self.kernel
        if not kernel.dynamics.jumps:
            draws.follow(self.path.so_far.get(), step)
            return iter([None])
        zero = kernel.constant(0, F64, kernel.lanes)
        jumper = Jumper(self.path, draws)

        def land_the_twin(length: Value) -> None:
            with self._as_twin():
                if jumper.jumps.follows_flow:
                    self.log_ratio.set(self.log_ratio.get() + jumper.log_ratio_of(self.other, step, length))
                jumper.land(self.other, step)
                if self.other.is_extreme:
                    self._extend(self.other, self.watched, step * kernel.substeps, self.other.observed.get())

        return jumper.pieces(step, zero.test("==", 0), _ignore, land_the_twin)

    def step(self, own: Draws, draws: Draws, step: Value, bridge: Local, bridge_end: Value) -> None:
        for _ in self._pieces(draws, step):
            draws.for_a_step(step, bridge, bridge_end)
            self._flow(own, step)
        self.path.end_step(step)
        with self._as_twin():
            self.other.end_step(step)

    @contextmanager
    def rejoining(self) -> Iterator[None]:
        """Around a step, where the context has room for gaps: adds the squares of each number's error and change, and
        puts the twin back on the path. So chaos has no time to part them."""
        kernel = self.kernel
        gaps = kernel.array(Context.GAPS, F64, kernel.lanes)
        is_wanted = kernel.context(Context.GAPS).test("!=", 0)
        with kernel.when(is_wanted):
            kernel.copy_rows(self.other.state, self.earlier)
        yield
        with kernel.when(is_wanted):
            for row in kernel.loop(0, kernel.dynamics.rows):
                error = self.other.state[row] - self.path.state[row].to(F64)
                change = self.other.state[row] - self.earlier[row]
                gaps[row * 2] = error.times_plus(error, gaps[row * 2])
                gaps[row * 2 + 1] = change.times_plus(change, gaps[row * 2 + 1])
                self.other.state[row] = self.path.state[row]

    def outcomes(self, last_step: Value) -> list[Value]:
        """The path's, the twin's, and the twin's if it were watched all the time."""
        if self.kernel.shape.over == "final":
            self.path.look(last_step)
            with self._as_twin():
                self.other.look(last_step * self.twin.substeps)
            return [self.path.observed.get(), *[self.other.observed.get()] * 2]
        watched = self.watched if self.other.is_extreme else self.other.so_far
        return [
            each.get()
            for each in (self.path.so_far, watched if self.twin.is_continuous else self.other.so_far, watched)
        ]


def emit_replay(module: ir.Module, shape: Shape, twin: Twin) -> None:
    """replay(context, first path, last path). Lineages, bridges and outcomes have rows that lie a stride apart."""
    kernel = ModelKernel(module, "replay", shape)
    pair = _Pair(kernel, twin)
    stops = kernel.array(Context.STOPS, I64)
    lineages = kernel.array(Context.LINEAGES, I64, kernel.lanes)
    bridges = kernel.array(Context.BRIDGE, F64, kernel.lanes)
    tiles_per_row = kernel.context(Context.STRIDE) / kernel.lanes
    stratifies = kernel.context(Context.BRIDGE_END).test("!=", 0)
    for tile in kernel.tiles():
        own = Draws(kernel, tile)
        unread_weight = Local(kernel.constant(0, F64, kernel.lanes))
        draws = draws_of(kernel, tile, pair.buffers[0], unread_weight, lineages[tile])
        draws.for_the_start()
        pair.start(draws)
        reached = Local(kernel.integer(0))
        for stop in kernel.loop(0, kernel.context(Context.STOP_COUNT)):
            draws = draws_of(kernel, tile, pair.buffers[0], unread_weight, lineages[stop * tiles_per_row + tile])
            pair.watch_for_events(draws)
            bridge = Local(bridges[stop * tiles_per_row + tile])
            bridge_end = (stratifies & stop.test(">", 0)).choose(stops[stop], 0)
            for step in kernel.loop(reached.get(), stops[stop]):
                with pair.rejoining():
                    pair.step(own, draws, step, bridge, bridge_end)
            reached.set(stops[stop])
        for row, outcome in enumerate([*pair.outcomes(reached.get()), pair.log_ratio.get()]):
            kernel.array(Context.OUTCOME, F64, kernel.lanes)[tiles_per_row * row + tile] = outcome
    kernel.finish(SUCCESS)
