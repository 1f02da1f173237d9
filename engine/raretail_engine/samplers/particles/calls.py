"""The loop's calls of kernels, with names and types. No other file knows the order of a kernel's arguments."""

import numpy as np

from raretail_engine.equations.kernels.layout import CHILD
from raretail_engine.samplers.particles.native import as_float, call, call_scalar, inlined
from raretail_engine.samplers.particles.structures import Floats, Kernels, Population, Slots


@inlined
def advance(kernels: Kernels, now: Population, count: int, first_step: int, last_step: int) -> int:
    """`SUCCESS`, or a slot that blew up."""
    return call(kernels.advance, now.context, 0, count, first_step, last_step)


@inlined
def observe(kernels: Kernels, now: Population, count: int, step: int) -> int:
    """Fills in outcomes, scores and tracked values. `SUCCESS`, or a slot where one is not finite."""
    return call(kernels.observe, now.context, 0, count, step, 0)


@inlined
def score_to_potential(kernels: Kernels, now: Population, count: int, step: int) -> int:
    """Has a rule that is written in NumPy replace each score with its potential."""
    return call(kernels.numpy_rule, now.context, 0, count, step, 0)


@inlined
def discard_targets(kernels: Kernels, now: Population, killed: int) -> None:
    if kernels.discard:
        call(kernels.discard, now.context, 0, killed, 0, 0)


@inlined
def copy_sources_to_targets(kernels: Kernels, now: Population, moves: int) -> None:
    call(kernels.copy, now.context, 0, moves, 0, 0)


@inlined
def perturb_targets(kernels: Kernels, now: Population, count: int, step: int) -> None:
    call(kernels.perturb, now.context, 0, count, step, 0)


@inlined
def exp_each(kernels: Kernels, now: Population, source: Floats, target: Floats, count: int) -> None:
    call(kernels.exp_each, now.context, source, target, count, 0)


@inlined
def log_each(kernels: Kernels, now: Population, source: Floats, target: Floats, count: int) -> None:
    call(kernels.log_each, now.context, source, target, count, 0)


@inlined
def tilted_weights(kernels: Kernels, now: Population, potential: Floats, target: Floats, count: int) -> float:
    """target = w exp(V - m), where m, the largest log w + V, is returned."""
    return as_float(call(kernels.exp_of_sum, now.context, now.log_weight, potential, target, count))


@inlined
def draw_uniforms(kernels: Kernels, now: Population, target: Floats, count: int, step: int, row: np.int64) -> None:
    """`step` and `row` are their address."""
    call(kernels.uniforms, now.context, target, count, step, row)


@inlined
def systematic(
    kernels: Kernels, now: Population, expected: Floats, children: Slots, count: int, uniform: float
) -> None:
    call(kernels.systematic, now.context, expected, children, count, int(uniform * CHILD))


@inlined
def list_childless(kernels: Kernels, now: Population, children: Slots, slots: Slots, count: int) -> int:
    """Returns how many."""
    return call(kernels.childless, now.context, children, slots, count, 0)


@inlined
def list_cloned(kernels: Kernels, now: Population, children: Slots, slots: Slots, count: int) -> int:
    """Returns how many."""
    return call(kernels.cloned, now.context, children, slots, count, 0)


@inlined
def normal_quantile(kernels: Kernels, probability: float) -> float:
    return call_scalar(kernels.normal_quantile, probability)
