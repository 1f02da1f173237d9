"""The kernels for paths that end at times of their own. Each lane has a clock, so that it can be given another path.

A tick moves every active lane on by one step, or to its next jump. Ticks, not steps, address the random numbers.
"""

from functools import partial

from llvmlite import ir

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.dynamics import emit_perturb, emit_start
from raretail_engine.equations.kernels.expressions import ModelKernel, Piece
from raretail_engine.equations.kernels.jumps import Jumper
from raretail_engine.equations.kernels.layout import SUCCESS, Context, Probes, Purpose, Seen, Shape
from raretail_engine.equations.kernels.observing import observe_tile
from raretail_engine.equations.kernels.paths import Path
from raretail_engine.equations.kernels.proposals import records_of
from raretail_engine.equations.kernels.shifts import draws_of
from raretail_engine.equations.proposals import Record
from raretail_engine.equations.schemes.until import JUST_OVER
from raretail_engine.equations.tree import DT, HORIZON
from raretail_engine.equations.vectors.maths import log_of_normal
from raretail_engine.equations.vectors.values import F64, Local, Memory, Value


class WalkingKernel(ModelKernel):
    shares_time = False

    def by_lane(self, entry: Context) -> Memory:
        return self.array(entry, F64, self.lanes)

    def set_clock(self, clock: Value, tick: Value) -> None:
        self.clock = clock
        self.tick = tick

    def steps_since_zero(self, step: Value) -> Value:
        return self.clock + (step - self.tick).to(F64)

    def is_alive(self, tile: Value) -> Value:
        return self.by_lane(Context.ACTIVE)[tile].test("!=", 0)

    def fail_if(self, bad: Value, tile: Value) -> None:
        is_broken = bad & self.is_alive(tile)
        with self.when(is_broken.any(), likely=False):
            self.by_lane(Context.SEEN)[tile] = is_broken.choose(Seen.BROKEN, Seen.IDLE)
            self.finish(tile * self.lanes)


class _Walker:
    """One tile, through one tick."""

    def __init__(self, kernel: WalkingKernel, tile: Value, path: Path) -> None:
        self.kernel = kernel
        self.tile = tile
        self.path = path
        self.until = kernel.shape.until
        self.zero = kernel.constant(0, F64, kernel.lanes)
        self.has_ended = Local(self.zero.test("!=", 0))
        self.overshoot = Local(self.zero)  # Of the observable, past the boundary at which its path ended.

    def holds(self, tick: Value) -> Value:
        return (self.path.value(self.until.holds, tick) if self.until else self.zero).test("!=", 0)

    def _flow(self, draws: Draws, tick: Value) -> None:
        """One uniform serves the extreme and every boundary, so that they agree where they are the same level."""
        path = self.path
        watch = self.kernel.shape.watch
        boundaries = self.until.boundaries if self.until else ()
        draws.for_a_step(tick, Local(self.zero), tick)
        uniform = draws.get("uniform", tick, Purpose.BETWEEN_STEPS, 0)
        before = [(path.value(boundary.margin, tick), path.value(boundary.variance, tick)) for boundary in boundaries]
        so_far = path.so_far.get()
        path.take_step(tick, uniform if watch else None)
        for boundary, (start, first_variance) in zip(boundaries, before, strict=True):
            end = path.value(boundary.margin, tick + 1)
            variance = (first_variance + path.value(boundary.variance, tick + 1)) * 0.5
            has_crossed = (start * end * -2).test(">", variance * log_of_normal(uniform)) & start.test("<=", 0)
            has_crossed &= path.has_begun(tick) & path.value(boundary.decides, tick + 1).test("!=", 0)
            self.has_ended.set(self.has_ended.get() | has_crossed)
            excess = end - (variance.intrinsic("sqrt") + abs(end - start)) * JUST_OVER
            pull = path.value(boundary.pull, tick + 1)
            self.overshoot.set_where(has_crossed, excess * pull)
            if path.is_extreme:
                self._end_the_extreme(has_crossed, so_far, pull)
        if path.events and self.until:
            path.events.cancel(self.has_ended.get())
            self.has_ended.set(self.has_ended.get() | (self.holds(tick + 1) & path.has_begun(tick)))
        path.end_flow(tick)

    def _end_the_extreme(self, has_crossed: Value, before: Value, pull: Value) -> None:
        """An observable that moves with the margin goes no further than it is on the boundary."""
        is_a_maximum = self.kernel.shape.over == "max"
        on_the_boundary = self.path.observed.get() - self.overshoot.get()
        reached = on_the_boundary.intrinsic("maxnum" if is_a_maximum else "minnum", before)
        self.path.so_far.set_where(has_crossed & pull.test(">" if is_a_maximum else "<", 0), reached)

    def _to_the_next_jump(self, draws: Draws, tick: Value) -> Value:
        """Or to the end of the step. Gives the clock then."""
        kernel = self.kernel
        dt = kernel.run_constant(DT)
        skipped = kernel.clock.test(">=", 0).choose(self.zero + kernel.context_float(Context.SKIPPED), 0)
        step_end = kernel.clock.intrinsic("floor") + 1 + skipped
        room = kernel.is_alive(self.tile).choose((step_end - kernel.clock) * dt, 0)
        left = Local(room)
        begun = Piece(tick, kernel.integer(0), kernel.time(tick), room)
        for length in Jumper(self.path, draws).piece(begun, left, partial(kernel.fail_by, self.tile)):
            self._flow(draws, tick)
            is_whole = length.test("==", room)
            self.has_ended.set(self.has_ended.get() | (self.holds(tick + 1) & self.path.has_begun(tick)))
            left.set_where(self.has_ended.get(), 0)
        return is_whole.choose(step_end, (kernel.clock + length / dt).intrinsic("minnum", step_end))

    def move(self, tick: Value) -> None:
        kernel = self.kernel
        path = self.path
        is_active = kernel.is_alive(self.tile)
        so_far = kernel.so_far[self.tile]
        path.so_far.set(so_far)
        path.look(tick)
        has_begun = path.has_begun(tick)
        log_ratio = Local(self.zero)
        draws = draws_of(kernel, self.tile, path.state, log_ratio)
        kernel.clear_faults()
        path.watch_for_events(draws, partial(kernel.fail_by, self.tile))
        if kernel.dynamics.jumps:
            clock = self._to_the_next_jump(draws, tick)
        else:
            draws.follow(so_far, tick)
            self._flow(draws, tick)
            clock = kernel.clock + 1
        if kernel.shape.proposal:
            records = records_of(kernel, path.state)
            records[Record.LOG_RATIO] = records[Record.LOG_RATIO] + log_ratio.get()
        kernel.set_clock(is_active.choose(clock, kernel.clock), tick + 1)
        looks = clock * kernel.context_float(Context.LOOKS)
        is_looked_at = looks.test("==", looks.intrinsic("floor"))
        if kernel.shape.over == "sum":
            path.look(tick + 1)
            path.so_far.set_where(has_begun & is_looked_at, so_far + path.observed.get())
        is_looked_at |= clock.test("!=", clock.intrinsic("floor"))
        path.so_far.set_where(~(is_active & is_looked_at) if path.is_extreme else ~is_active, so_far)
        self.has_ended.set(is_looked_at & (self.has_ended.get() | self.holds(tick + 1)))
        kernel.fail_if(path.state_is_not_finite() | path.so_far.get().not_finite(), self.tile)

    def _as_outcome(self, so_far: Value) -> Value:
        """A mean is over the time that the path has lasted."""
        kernel = self.kernel
        if kernel.shape.over == "final":
            return so_far - self.overshoot.get()
        if kernel.shape.over != "mean":
            return so_far
        time = kernel.time(kernel.tick)
        return time.test(">", 0).choose(so_far * kernel.run_constant(HORIZON) / time, self.path.observed.get())

    def report(self, probes: Probes) -> None:
        kernel = self.kernel
        tile = self.tile
        kernel.so_far[tile] = self.path.so_far.get()
        kernel.by_lane(Context.CLOCK)[tile] = kernel.clock
        seen = self.has_ended.get().choose(Seen.ENDED, Seen.MOVED)
        kernel.by_lane(Context.SEEN)[tile] = kernel.is_alive(tile).choose(seen, Seen.IDLE)
        kernel.fail_if(observe_tile(kernel, probes, tile, kernel.tick, self._as_outcome), tile)


def _walk(module: ir.Module, shape: Shape, probes: Probes) -> None:
    """walk(context, first slot, last slot, tick). A tile whose step fails is left as it was."""
    kernel = WalkingKernel(module, "walk", shape)
    tick = kernel.arguments[3]
    state = kernel.reserve(shape.dynamics.stored_rows + 1, kernel.real)
    stages = [kernel.reserve(shape.dynamics.rows + 1, kernel.real) for _ in range(3)]
    for tile in kernel.tiles():
        kernel.by_lane(Context.SEEN)[tile] = kernel.constant(Seen.IDLE, F64, kernel.lanes)
        with kernel.when(kernel.is_alive(tile).any()):
            kernel.set_clock(kernel.by_lane(Context.CLOCK)[tile], tick)
            walker = _Walker(kernel, tile, Path(kernel, [state, *stages]))
            kernel.copy_particles(kernel.tile(tile), state)
            walker.move(tick)
            kernel.copy_particles(state, kernel.tile(tile))
            walker.report(probes)
    kernel.finish(SUCCESS)


def _look(module: ir.Module, shape: Shape, probes: Probes) -> None:
    """look(context, first slot, last slot, tick): like a walk, for paths that begin here."""
    kernel = WalkingKernel(module, "look", shape)
    tick = kernel.arguments[3]
    for tile in kernel.tiles():
        kernel.set_clock(kernel.by_lane(Context.CLOCK)[tile], tick)
        path = Path(kernel, [kernel.tile(tile)])
        walker = _Walker(kernel, tile, path)
        path.look(tick)
        if path.is_extreme:
            path.so_far.set(path.observed.get())
        walker.has_ended.set(walker.holds(tick))
        walker.report(probes)
    kernel.finish(SUCCESS)


def emit_walking(module: ir.Module, shape: Shape, probes: Probes) -> None:
    emit_start(module, shape, walks=True)
    emit_perturb(module, shape)
    _walk(module, shape, probes)
    _look(module, shape, probes)
