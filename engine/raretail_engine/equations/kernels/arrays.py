"""Kernels on padded float64 arrays, for the particle loop. They are the same for every model."""

import math

from llvmlite import ir

from raretail_engine.equations.kernels import maths
from raretail_engine.equations.kernels.expressions import Kernel
from raretail_engine.equations.kernels.layout import SUCCESS, Purpose
from raretail_engine.equations.kernels.vector import F64, Local, Value

LANES = 16


def _vectors(count: Value) -> Value:
    result: Value = (count + (LANES - 1)) / LANES
    return result


def _elementwise(module: ir.Module, name: str) -> None:
    """exp or log(context, source, target, count)"""
    kernel = Kernel(module, f"array_{name}")
    source, target = (kernel.memory(address, F64, LANES) for address in kernel.arguments[1:3])
    for vector in kernel.loop(0, _vectors(kernel.arguments[3])):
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
        inside = (kernel.lane_numbers(LANES) + vector * LANES).test("<", count)
        largest.set((inside & total.test(">", largest.get())).choose(total, largest.get()))
    top = largest.get().lane(0)
    for lane in range(1, LANES):
        top = top.intrinsic("maxnum", largest.get().lane(lane))
    for vector in kernel.loop(0, _vectors(count)):
        target[vector] = maths.exp(a[vector] + b[vector] - top)
    kernel.finish(top.bits_as(count.element))


def emit_arrays(module: ir.Module) -> None:
    _elementwise(module, "exp")
    _elementwise(module, "log")
    _uniforms(module)
    _exp_of_sum(module)
