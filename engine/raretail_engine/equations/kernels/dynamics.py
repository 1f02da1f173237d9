"""The kernels that move particles: start, advance, copy and perturb."""

from llvmlite import ir

from raretail_engine.equations.functions import REDUCTIONS
from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES, SUCCESS, Context, Purpose, Shape
from raretail_engine.equations.kernels.schemes import take_step
from raretail_engine.equations.kernels.vector import F64, I32, I64, Local, Memory, Value
from raretail_engine.equations.system import DT, HORIZON


def _draw(kernel: ModelKernel, kind: str, rows: int, purpose: Purpose, tile: Value, step: Value) -> None:
    for row in kernel.each(rows, rows <= 1):
        kernel.draws[kind][row] = kernel.stream.across(kind, kernel.lanes, tile, step, purpose, row)


def _observe(kernel: ModelKernel, state: Memory, step: Value) -> Value:
    observable = kernel.shape.observable
    return Evaluation(kernel, state, kernel.time(step)).prepare(observable).value(observable)


def _start(module: ir.Module, shape: Shape) -> None:
    """start(context, first slot, last slot)"""
    kernel = ModelKernel(module, "start", shape)
    dynamics = shape.dynamics
    zero = kernel.integer(0)
    for tile in kernel.tiles():
        _draw(kernel, "normal", dynamics.normals, Purpose.INITIAL_NORMAL, tile, zero)
        _draw(kernel, "uniform", dynamics.uniforms, Purpose.INITIAL_UNIFORM, tile, zero)
        state = kernel.tile(tile)
        bad = Local(kernel.constant(0, F64, kernel.lanes))
        evaluation = Evaluation(kernel, state, kernel.time(zero)).prepare(*(e.initial for e in dynamics.equations))
        for equation in dynamics.equations:
            for site, (value,) in evaluation.sites(equation.rows, equation.initial):
                state[site + equation.row] = value
                bad.set(value.to(kernel.real).to(F64).times_plus(0, bad.get()))
        kernel.fail_if(bad.get().not_finite(), tile)
        kernel.so_far[tile] = _observe(kernel, state, zero) if shape.over in ("max", "min") else bad.get().like(0)
    kernel.finish(SUCCESS)


def _stratify(kernel: ModelKernel, bridge: Local, step: Value, noises: int) -> None:
    """Along one direction, makes the draws a Brownian bridge to the sum that the particle was dealt."""
    draws = kernel.draws["normal"]
    direction = kernel.array(Context.DIRECTION, F64)
    steps_left = (kernel.context(Context.BRIDGE_END) - step).to(F64)
    with kernel.when(steps_left.test(">", 0)):
        free = sum((draws[row] * direction[row] for row in range(1, noises)), draws[0] * direction[0])
        bridged = bridge.get() * (1 / steps_left) + free * ((steps_left - 1) / steps_left).intrinsic("sqrt")
        bridge.set(bridge.get() - bridged)
        for row in range(noises):
            draws[row] = draws[row] + (bridged - free) * direction[row]


def _accumulate(kernel: ModelKernel, state: Memory, step: Value, so_far: Local, before: Local) -> None:
    """Updates the running mean or extreme, which starts afresh until the spin-up is over."""
    now = _observe(kernel, state, step)
    counts = step.test(">", kernel.context(Context.ORIGIN))
    if kernel.shape.over == "mean":
        half_share = kernel.run_constant(DT) / kernel.run_constant(HORIZON) * 0.5
        so_far.set(counts.choose((before.get() + now).times_plus(half_share, so_far.get()), 0))
        before.set(now)
    else:
        so_far.set(counts.choose(REDUCTIONS[kernel.shape.over].combine(so_far.get(), now), now))


def _advance(module: ir.Module, shape: Shape) -> None:
    """advance(context, first slot, last slot, first step, last step). A tile that fails is left as it was."""
    kernel = ModelKernel(module, "advance", shape)
    dynamics = shape.dynamics
    first_step, last_step = kernel.arguments[3:]
    buffers = [kernel.reserve(dynamics.rows + 1, kernel.real) for _ in range(4)]
    state = buffers[0]
    bridges = kernel.array(Context.BRIDGE, F64, kernel.lanes)
    noises = dynamics.step_draws("normal")
    stratifies = 0 < noises <= MAX_STRATIFIED_NOISES
    zero = kernel.constant(0, F64, kernel.lanes)
    for tile in kernel.tiles():
        kernel.copy_rows(kernel.tile(tile), state)
        so_far = Local(zero if shape.over == "final" else kernel.so_far[tile])
        bridge = Local(bridges[tile])
        before = Local(_observe(kernel, state, first_step) if shape.over == "mean" else zero)
        for step in kernel.loop(first_step, last_step):
            _draw(kernel, "normal", noises, Purpose.STEP_NORMAL, tile, step)
            _draw(kernel, "uniform", dynamics.step_draws("uniform"), Purpose.STEP_UNIFORM, tile, step)
            if stratifies:
                _stratify(kernel, bridge, step, noises)
            with kernel.fusing():
                take_step(kernel, buffers, step)
            if shape.over != "final":
                _accumulate(kernel, state, step + 1, so_far, before)
        # Zero times a number is zero, unless the number is infinite or NaN.
        bad = Local((so_far.get() * 0).to(kernel.real))
        for row in kernel.rows():
            bad.set(state[row].times_plus(0, bad.get()))
        kernel.fail_if(bad.get().not_finite(), tile)
        kernel.copy_rows(state, kernel.tile(tile))
        if shape.over != "final":
            kernel.so_far[tile] = so_far.get()
        if stratifies:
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
        for row in kernel.rows():
            child[row * kernel.lanes] = parent[row * kernel.lanes]
        if shape.over != "final":
            so_far[target] = so_far[source]
    kernel.finish(SUCCESS)


def _perturb(module: ir.Module, shape: Shape) -> None:
    """perturb(context, first move, last move, step): adds the clone noise to those targets."""
    kernel = ModelKernel(module, "perturb", shape)
    rows = shape.dynamics.rows
    width = 32 if rows > 16 else 16 if rows > 4 else 4
    size = kernel.context(Context.CLONE_NOISE).bits_as(F64)
    for index in kernel.loop(*kernel.arguments[1:3]):
        slot = kernel.array(Context.TARGETS, I32)[index].to(I64)
        for vector in kernel.loop(0, -(-rows // width)):
            noise = kernel.stream.along(width, slot, kernel.arguments[3], Purpose.CLONE_NOISE, vector)
            kernel.scratch.viewed(width)[vector] = noise * size
        child = _particle(kernel, slot)
        for row in kernel.rows():
            child[row * kernel.lanes] = child[row * kernel.lanes] + kernel.scratch.viewed(None)[row].to(kernel.real)
    kernel.finish(SUCCESS)


def emit_dynamics(module: ir.Module, shape: Shape) -> None:
    for emit in (_start, _advance, _copy, _perturb):
        emit(module, shape)
