"""The kernels that move particles: start, advance, copy and perturb."""

from collections.abc import Iterator
from functools import partial

from llvmlite import ir

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.expressions import ModelKernel
from raretail_engine.equations.kernels.jumps import Jumper
from raretail_engine.equations.kernels.layout import SUCCESS, Context, Purpose, Shape
from raretail_engine.equations.kernels.paths import Path, is_beyond
from raretail_engine.equations.kernels.proposals import records_of
from raretail_engine.equations.kernels.shifts import draws_of
from raretail_engine.equations.proposals import Record
from raretail_engine.equations.vectors.values import F64, I32, I64, Local, Memory, Value


def emit_start(module: ir.Module, shape: Shape, walks: bool = False) -> None:
    """start(context, first slot, last slot)"""
    kernel = ModelKernel(module, "start", shape)
    for tile in kernel.tiles():
        log_ratio = Local(kernel.constant(0, F64, kernel.lanes))
        draws = draws_of(kernel, tile, kernel.tile(tile), log_ratio)
        draws.for_the_start()
        path = Path(kernel, [kernel.tile(tile)])
        kernel.clear_faults()
        path.watch_for_events(draws, partial(kernel.fail_by, tile))
        path.start()
        if shape.proposal:
            weights = kernel.array(Context.LOG_WEIGHT, F64, kernel.lanes) + tile
            weights = records_of(kernel, kernel.tile(tile)) + Record.LOG_RATIO if walks else weights
            weights[0] = weights[0] + log_ratio.get()
        kernel.fail_if(path.state_is_not_finite(), tile)
        kernel.so_far[tile] = path.so_far.get()
    kernel.finish(SUCCESS)


class _Runaways:
    """A path whose extreme has passed every threshold may go on to diverge. Such a step is not taken."""

    def __init__(self, path: Path, saved: Memory, step: Value) -> None:
        kernel = path.kernel
        self.path = path
        self.saved = saved
        self.so_far = path.so_far.get()
        has_begun = step.test(">=", kernel.context(Context.ORIGIN))
        self.is_decided = is_beyond(kernel, self.so_far, Context.DECIDED) & has_begun
        with kernel.when(self.is_decided.any()):
            kernel.copy_rows(path.state, saved)

    def hold(self, step: Value) -> None:
        path = self.path
        kernel = path.kernel
        with kernel.when(self.is_decided.any()):
            reached = path.so_far.get()
            is_too_far = is_beyond(kernel, path.observed.get(), Context.FOLLOWED)
            is_held = self.is_decided & (is_too_far | reached.not_finite() | path.state_is_not_finite())
            with kernel.when(is_held.any(), likely=False):
                for row in kernel.rows():
                    path.state[row] = is_held.choose(self.saved[row], path.state[row])
                furthest = reached.like(kernel.context_float(Context.FOLLOWED))
                path.so_far.set(is_held.choose(is_too_far.choose(furthest, self.so_far), reached))
                path.look(step + 1)


def _pieces(path: Path, draws: Draws, step: Value) -> Iterator[None]:
    """Of a step. Without jumps it is one."""
    kernel = path.kernel
    if not kernel.dynamics.jumps:
        draws.follow(path.so_far.get(), step)
        return iter([None])
    return Jumper(path, draws).pieces(step, kernel.is_alive(draws.tile), partial(kernel.fail_by, draws.tile))


def _advance(module: ir.Module, shape: Shape) -> None:
    """advance(context, first slot, last slot, first step, last step). A tile that fails is left as it was."""
    kernel = ModelKernel(module, "advance", shape)
    first_step, last_step = kernel.arguments[3:]
    state = kernel.reserve(shape.dynamics.stored_rows + 1, kernel.real)
    *stages, saved = (kernel.reserve(shape.dynamics.rows + 1, kernel.real) for _ in range(4))
    bridges, log_weights = (kernel.array(entry, F64, kernel.lanes) for entry in (Context.BRIDGE, Context.LOG_WEIGHT))
    for tile in kernel.tiles():
        bridge = Local(bridges[tile])
        log_weight = Local(log_weights[tile])
        draws = draws_of(kernel, tile, state, log_weight)
        path = Path(kernel, [state, *stages])
        kernel.copy_particles(kernel.tile(tile), path.state)
        kernel.clear_faults()
        path.watch_for_events(draws, partial(kernel.fail_by, tile))
        if shape.over != "final":
            path.so_far.set(kernel.so_far[tile])
            path.look(first_step)
        for step in kernel.loop(first_step, last_step):
            runaways = _Runaways(path, saved, step) if path.is_extreme else None
            for _ in _pieces(path, draws, step):
                draws.for_a_step(step, bridge, kernel.context(Context.BRIDGE_END))
                path.take_step(step, draws.get("uniform", step, Purpose.BETWEEN_STEPS, 0) if shape.watch else None)
                path.end_flow(step)
            path.end_step(step)
            if runaways:
                runaways.hold(step)
        kernel.fail_if(path.state_is_not_finite() | path.so_far.get().not_finite(), tile)
        kernel.copy_particles(path.state, kernel.tile(tile))
        if shape.over != "final":
            kernel.so_far[tile] = path.so_far.get()
        if shape.proposal:
            log_weights[tile] = log_weight.get()
        bridges[tile] = bridge.get()
    kernel.finish(SUCCESS)


def _particle(kernel: ModelKernel, slot: Value) -> Memory:
    """Row r of the particle is at r * lanes."""
    return kernel.tile(slot >> (kernel.lanes.bit_length() - 1)).viewed(None) + kernel.integer(slot & (kernel.lanes - 1))


def _copy(module: ir.Module, shape: Shape) -> None:
    """copy(context, first move, last move): from each of the sources to its target."""
    kernel = ModelKernel(module, "copy", shape)
    so_far = kernel.so_far.viewed(None)
    for move in kernel.loop(*kernel.arguments[1:3]):
        source, target = (kernel.array(entry, I32)[move].to(I64) for entry in (Context.SOURCES, Context.TARGETS))
        parent = _particle(kernel, source)
        child = _particle(kernel, target)
        for row in kernel.stored_rows():
            child[row * kernel.lanes] = parent[row * kernel.lanes]
        if shape.over != "final":
            so_far[target] = so_far[source]
    kernel.finish(SUCCESS)


def emit_perturb(module: ir.Module, shape: Shape) -> None:
    """perturb(context, first move, last move, step): adds the clone noise to those targets."""
    kernel = ModelKernel(module, "perturb", shape)
    rows = shape.dynamics.rows
    width = 32 if rows > 16 else 16 if rows > 4 else 4
    sizes = kernel.array(Context.CLONE_NOISE, F64, width)
    for index in kernel.loop(*kernel.arguments[1:3]):
        slot = kernel.array(Context.TARGETS, I32)[index].to(I64)
        for vector in kernel.loop(0, -(-rows // width)):
            noise = kernel.stream.along(width, slot, kernel.arguments[3], Purpose.CLONE_NOISE, vector)
            kernel.scratch.viewed(width)[vector] = noise * sizes[vector]
        child = _particle(kernel, slot)
        for row in kernel.rows():
            child[row * kernel.lanes] = child[row * kernel.lanes] + kernel.scratch.viewed(None)[row].to(kernel.real)
    kernel.finish(SUCCESS)


def emit_dynamics(module: ir.Module, shape: Shape) -> None:
    for emit in (emit_start, _advance, _copy, emit_perturb):
        emit(module, shape)
