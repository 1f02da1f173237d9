"""Kernels on padded float64 arrays, for the particle loop. They are the same for every model."""

import math

from llvmlite import ir

from raretail_engine.equations.kernels.expressions import Kernel
from raretail_engine.equations.kernels.layout import CHILD, CHILD_BITS, SUCCESS, Purpose
from raretail_engine.equations.vectors import maths
from raretail_engine.equations.vectors.values import F64, I32, I64, Local, Memory, Value

ARRAY_KERNELS = ("exp_each", "log_each", "uniforms", "exp_of_sum", "systematic", "childless", "cloned")
LANES = 16
EXP_LANES = 32  # Long chains of operations: more lanes keep the CPU busy.


def _vectors(count: Value, lanes: int = LANES) -> Value:
    return (count + (lanes - 1)) / lanes


def _elementwise(module: ir.Module, name: str) -> None:
    """exp or log(context, source, target, count)"""
    kernel = Kernel(module, f"{name}_each")
    source, target = (kernel.memory(address, F64, EXP_LANES) for address in kernel.arguments[1:3])
    for vector in kernel.loop(0, _vectors(kernel.arguments[3], EXP_LANES)):
        target[vector] = getattr(maths, name)(source[vector])
    kernel.finish(SUCCESS)


def _uniforms(module: ir.Module) -> None:
    """uniforms(context, target, count, step, row)"""
    kernel = Kernel(module, "uniforms")
    _, address, count, step, row = kernel.arguments
    target = kernel.memory(address, F64, LANES)
    for vector in kernel.loop(0, _vectors(count)):
        target[vector] = kernel.stream.across("uniform", LANES, vector, step, Purpose.SELECTION, row)
    kernel.finish(SUCCESS)


def _exp_of_sum(module: ir.Module) -> None:
    """exp_of_sum(context, a, b, target, count): exp(a + b - largest). Returns the bits of the largest a + b."""
    kernel = Kernel(module, "exp_of_sum")
    a, b, target = (kernel.memory(address, F64, LANES) for address in kernel.arguments[1:4])
    count = kernel.arguments[4]
    largest = Local(kernel.constant(-math.inf, F64, LANES))
    for vector in kernel.loop(0, _vectors(count)):
        total = a[vector] + b[vector]
        largest.set((_inside(kernel, vector, count) & total.test(">", largest.get())).choose(total, largest.get()))
    top = kernel.call_llvm(f"vector.reduce.fmax.v{LANES}f64", F64, largest.get().raw)
    a, b, target = (memory.viewed(EXP_LANES) for memory in (a, b, target))
    for vector in kernel.loop(0, _vectors(count, EXP_LANES)):
        target[vector] = maths.exp_of_negative(a[vector] + b[vector] - top)
    kernel.finish(top.bits_as(count.element))


def _inside(kernel: Kernel, vector: Value, count: Value) -> Value:
    return (kernel.lane_numbers(LANES) + vector * LANES).test("<", count)


def _fixed_point(number: Value) -> Value:
    """In two halves, by rounding additions: only AVX-512 converts vectors to 64-bit integers."""
    whole = number + maths.ROUNDER
    fraction = (number - (whole - maths.ROUNDER)).times_plus(CHILD, maths.ROUNDER)
    return (whole.bits_as(I64) << CHILD_BITS) + (fraction.bits_as(I64) - maths.ROUNDER_BITS)


def _systematic(module: ir.Module) -> None:
    """systematic(context, expected, children, count, offset). In fixed point, where a running sum is exact."""
    kernel = Kernel(module, "systematic")
    expected = kernel.memory(kernel.arguments[1], F64, LANES)
    children = kernel.memory(kernel.arguments[2], I32, LANES)
    count = kernel.arguments[3]
    reached = Local(kernel.arguments[4])
    for vector in kernel.loop(0, _vectors(count)):
        own = _fixed_point(_inside(kernel, vector, count).choose(expected[vector], 0))
        running = own
        for shift in (1, 2, 4, 8):
            running += running.like(0).shuffle(running, list(range(LANES - shift, 2 * LANES - shift)))
        end = running + reached.get()
        children[vector] = (end >> CHILD_BITS) - ((end - own) >> CHILD_BITS)
        reached.set(reached.get() + running.lane(LANES - 1))
    kernel.finish(SUCCESS)


def _set_bits(kernel: Kernel) -> Memory:
    """For each byte, the positions of its set bits, and then of the others."""
    module = kernel.builder.module
    name = "set_bits"
    if name not in module.globals:
        positions = [bit for byte in range(256) for bit in sorted(range(8), key=lambda bit: not byte >> bit & 1)]
        table = ir.GlobalVariable(module, ir.ArrayType(I32, len(positions)), name)
        table.initializer = table.value_type(positions)
        table.linkage = "internal"
        table.global_constant = True
    return kernel.memory(Value(kernel, kernel.builder.ptrtoint(module.globals[name], I64)), I32, 8)


def _sift(module: ir.Module, name: str, relation: str) -> None:
    """(context, children, slots, count): lists the slots whose children stand so to 1, and returns how many.

    By table, since LLVM's compressing store becomes a branch for each lane on a CPU without AVX-512.
    """
    kernel = Kernel(module, name)
    children = kernel.memory(kernel.arguments[1], I32, 8)
    slots = kernel.memory(kernel.arguments[2], I32)
    count = kernel.arguments[3].to(I32)
    found = Local(kernel.integer(0))
    table = _set_bits(kernel)
    for vector in kernel.loop(0, _vectors(kernel.arguments[3], 8)):
        first = (vector * 8).to(I32)
        wanted = children[vector].test(relation, 1) & (kernel.lane_numbers(8).to(I32) + first).test("<", count)
        byte = wanted.as_bits()
        (slots + found.get()).viewed(8)[0] = table[byte] + first
        found.set(found.get() + kernel.call_llvm("ctpop.i64", I64, byte.raw))
    kernel.finish(found.get())


def emit_arrays(module: ir.Module) -> None:
    _elementwise(module, "exp")
    _elementwise(module, "log")
    _uniforms(module)
    _exp_of_sum(module)
    _systematic(module)
    _sift(module, "childless", "<")
    _sift(module, "cloned", ">")
