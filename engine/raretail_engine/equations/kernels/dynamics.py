"""The kernels that move particles: start, advance, copy and perturb."""

from collections.abc import Iterator
from typing import NamedTuple

from llvmlite import ir

from raretail_engine.equations.kernels.expressions import COMBINERS, Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES, SUCCESS, Purpose, Shape, Slot
from raretail_engine.equations.kernels.vector import F64, I32, I64, Index, Local, Memory, Value
from raretail_engine.equations.system import DT, HORIZON

UNROLLED_ROWS = 64


class Stage(NamedTuple):
    """In fractions of dt: when the slope is taken, its share of the step, and how far it leads the next stage."""

    time: float
    share: float
    lead: float | None


SCHEMES = {
    "map": [Stage(0, 1, None)],
    "euler": [Stage(0, 1, None)],
    "heun": [Stage(0, 1 / 2, 1), Stage(1, 1 / 2, None)],
    "rk4": [Stage(0, 1 / 6, 1 / 2), Stage(1 / 2, 1 / 3, 1 / 2), Stage(1 / 2, 1 / 3, 1), Stage(1, 1 / 6, None)],
}


def _rows(kernel: ModelKernel) -> Iterator[Index]:
    return kernel.each(kernel.dynamics.rows, kernel.dynamics.rows <= UNROLLED_ROWS)


def _copy_rows(kernel: ModelKernel, source: Memory, target: Memory) -> None:
    for row in _rows(kernel):
        target[row] = source[row]


def _draw(kernel: ModelKernel, kind: str, rows: int, purpose: Purpose, tile: Value, step: Value) -> None:
    for row in kernel.each(rows, rows <= 1):
        kernel.draws[kind][row] = kernel.stream.across(kind, kernel.lanes, tile, step, purpose, row)


def _observe(kernel: ModelKernel, state: Memory, step: Value) -> Value:
    observable = kernel.shape.observable
    return Evaluation(kernel, state, kernel.time(step)).prepare(observable).value(observable)


def _start(module: ir.Module, shape: Shape) -> None:
    """start(context, first tile, last tile)"""
    kernel, dynamics = ModelKernel(module, "start", shape), shape.dynamics
    zero = kernel.integer(0)
    for tile in kernel.loop(*kernel.arguments[1:3]):
        _draw(kernel, "normal", dynamics.normals, Purpose.INITIAL_NORMAL, tile, zero)
        _draw(kernel, "uniform", dynamics.uniforms, Purpose.INITIAL_UNIFORM, tile, zero)
        state, bad = kernel.tile(tile), Local(kernel.constant(0, F64, kernel.lanes))
        evaluation = Evaluation(kernel, state, kernel.time(zero)).prepare(*(e.initial for e in dynamics.equations))
        for equation in dynamics.equations:
            for site, (value,) in evaluation.sites(equation.rows, equation.initial):
                state[site + equation.row] = value
                bad.set(value.to(kernel.real).to(F64).times_plus(0, bad.get()))
        kernel.fail_if(bad.get().not_finite(), tile)
        kernel.so_far[tile] = _observe(kernel, state, zero) if shape.over in ("max", "min") else bad.get().like(0)
    kernel.finish(SUCCESS)


def _stratify(kernel: ModelKernel, guide: Local, step: Value, noises: int) -> None:
    """Along one direction, makes the draws a Brownian bridge to the sum that the particle was dealt."""
    draws, direction = kernel.draws["normal"], kernel.array(Slot.DIRECTION, F64)
    steps_left = (kernel.slot(Slot.STRETCH_END) - step).to(F64)
    with kernel.when(steps_left.test(">", 0)):
        free = sum((draws[row] * direction[row] for row in range(1, noises)), draws[0] * direction[0])
        bridged = guide.get() * (1 / steps_left) + free * ((steps_left - 1) / steps_left).intrinsic("sqrt")
        guide.set(guide.get() - bridged)
        for row in range(noises):
            draws[row] = draws[row] + (bridged - free) * direction[row]


def _take_step(kernel: ModelKernel, buffers: list[Memory], step: Value) -> None:
    dynamics, stages = kernel.dynamics, SCHEMES[kernel.dynamics.scheme]
    state, total, *ahead = buffers
    dt = kernel.run_constant(DT)
    per_root_dt = (1 / dt.intrinsic("sqrt")).to(kernel.real)
    source = state
    for number, stage in enumerate(stages):
        evaluation = Evaluation(kernel, source, kernel.time(step, stage.time), kernel.real)
        evaluation.prepare(*dynamics.step_roots)
        target = ahead[number % 2]
        share, lead = ((dt * fraction).to(kernel.real) for fraction in (stage.share, stage.lead or 0))
        for equation in dynamics.equations:
            parts = filter(None, (equation.change, equation.noise))
            for site, (slope, *noise) in evaluation.sites(equation.rows, *parts, unroll=True):
                row = site + equation.row
                slope = noise[0].times_plus(per_root_dt, slope) if noise else slope
                start = (total if number else state)[row]
                summed = slope if dynamics.scheme == "map" else slope.times_plus(share, start)
                if stage.lead:
                    target[row] = slope.times_plus(lead, state[row] if number else start)
                (state if number and not stage.lead else total)[row] = summed
        source = target
        if dynamics.rows > 12:
            kernel.fence()
    if len(stages) == 1:
        _copy_rows(kernel, total, state)


def _accumulate(kernel: ModelKernel, state: Memory, step: Value, so_far: Local, before: Local) -> None:
    """Updates the running mean or extreme, which starts afresh until the spin-up is over."""
    now, counts = _observe(kernel, state, step), step.test(">", kernel.slot(Slot.ORIGIN))
    if kernel.shape.over == "mean":
        half_share = kernel.run_constant(DT) / kernel.run_constant(HORIZON) * 0.5
        so_far.set(counts.choose((before.get() + now).times_plus(half_share, so_far.get()), 0))
        before.set(now)
    else:
        so_far.set(counts.choose(COMBINERS[kernel.shape.over](so_far.get(), now), now))


def _advance(module: ir.Module, shape: Shape) -> None:
    """advance(context, first tile, last tile, first step, last step). A tile that fails is left as it was."""
    kernel, dynamics = ModelKernel(module, "advance", shape), shape.dynamics
    first_tile, last_tile, first_step, last_step = kernel.arguments[1:]
    buffers = [kernel.reserve(dynamics.rows + 1, kernel.real) for _ in range(4)]
    state, guides = buffers[0], kernel.array(Slot.GUIDE, F64, kernel.lanes)
    noises = dynamics.step_draws("normal")
    stratifies = 0 < noises <= MAX_STRATIFIED_NOISES
    zero = kernel.constant(0, F64, kernel.lanes)
    for tile in kernel.loop(first_tile, last_tile):
        _copy_rows(kernel, kernel.tile(tile), state)
        so_far, guide = Local(zero if shape.over == "final" else kernel.so_far[tile]), Local(guides[tile])
        before = Local(_observe(kernel, state, first_step) if shape.over == "mean" else zero)
        for step in kernel.loop(first_step, last_step):
            _draw(kernel, "normal", noises, Purpose.STEP_NORMAL, tile, step)
            _draw(kernel, "uniform", dynamics.step_draws("uniform"), Purpose.STEP_UNIFORM, tile, step)
            if stratifies:
                _stratify(kernel, guide, step, noises)
            with kernel.fusing():
                _take_step(kernel, buffers, step)
            if shape.over != "final":
                _accumulate(kernel, state, step + 1, so_far, before)
        # Zero times a number is zero, unless the number is infinite or NaN.
        bad = Local((so_far.get() * 0).to(kernel.real))
        for row in _rows(kernel):
            bad.set(state[row].times_plus(0, bad.get()))
        kernel.fail_if(bad.get().not_finite(), tile)
        _copy_rows(kernel, state, kernel.tile(tile))
        if shape.over != "final":
            kernel.so_far[tile] = so_far.get()
        if stratifies:
            guides[tile] = guide.get()
    kernel.finish(SUCCESS)


def _particle(kernel: ModelKernel, slot: Value) -> Memory:
    """Row r of the particle is at r * lanes."""
    return kernel.tile(slot >> (kernel.lanes.bit_length() - 1)).viewed(None) + kernel.integer(slot & (kernel.lanes - 1))


def _copy(module: ir.Module, shape: Shape) -> None:
    """copy(context, moves): from each of the sources to its target."""
    kernel = ModelKernel(module, "copy", shape)
    so_far = kernel.so_far.viewed(None)
    for move in kernel.loop(0, kernel.arguments[1]):
        source, target = (kernel.array(slot, I32)[move].to(I64) for slot in (Slot.SOURCES, Slot.TARGETS))
        parent, child = _particle(kernel, source), _particle(kernel, target)
        for row in _rows(kernel):
            child[row * kernel.lanes] = parent[row * kernel.lanes]
        if shape.over != "final":
            so_far[target] = so_far[source]
    kernel.finish(SUCCESS)


def _perturb(module: ir.Module, shape: Shape) -> None:
    """perturb(context, count, step): adds the clone noise to the first of the targets."""
    kernel, rows = ModelKernel(module, "perturb", shape), shape.dynamics.rows
    width = 32 if rows > 16 else 16 if rows > 4 else 4
    size = kernel.slot(Slot.CLONE_NOISE).bits_as(F64)
    for index in kernel.loop(0, kernel.arguments[1]):
        slot = kernel.array(Slot.TARGETS, I32)[index].to(I64)
        for vector in kernel.loop(0, -(-rows // width)):
            noise = kernel.stream.along(width, slot, kernel.arguments[2], Purpose.CLONE_NOISE, vector)
            kernel.scratch.viewed(width)[vector] = noise * size
        child = _particle(kernel, slot)
        for row in _rows(kernel):
            child[row * kernel.lanes] = child[row * kernel.lanes] + kernel.scratch.viewed(None)[row].to(kernel.real)
    kernel.finish(SUCCESS)


def emit_dynamics(module: ir.Module, shape: Shape) -> None:
    for emit in (_start, _advance, _copy, _perturb):
        emit(module, shape)
