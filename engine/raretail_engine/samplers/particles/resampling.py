"""Whole numbers of children with the expected means, and the slots that they go to."""

import math

import numpy as np

from raretail_engine.samplers.particles import calls
from raretail_engine.samplers.particles.native import helper
from raretail_engine.samplers.particles.structures import Floats, Kernels, Population, Resampler, Setup, Workspace
from raretail_engine.samplers.particles.tilting import total_of

GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2
# Parts of a uniform's address. Typed, or numba compiles a helper for each.
RESAMPLING_ROW, STRATIFYING_ROW, ROUNDING_ROW, SUMMARY_ROW = map(np.int64, range(4))


@helper
def _uniform(kernels: Kernels, now: Population, work: Workspace, step: int, row: np.int64) -> float:
    calls.draw_uniforms(kernels, now, work.uniforms, 1, step, row)
    return float(work.uniforms[0])


@helper
def _order_by(score: Floats, work: Workspace, count: int) -> None:
    """Nearly sorts, in linear time. Any order is unbiased; a sorted one only lowers the variance."""
    low = math.inf
    high = -math.inf
    starts = work.bucket_starts
    for i in range(count):
        low = min(low, score[i])
        high = max(high, score[i])
        starts[i + 1] = 0
    per_score = (count - 1) / (high - low) if 1e-290 < high - low < math.inf else 0.0
    starts[0] = 0
    for i in range(count):
        work.bucket[i] = int((score[i] - low) * per_score) if per_score else 0
        starts[work.bucket[i] + 1] += 1
    for i in range(count):
        starts[i + 1] += starts[i]
    for i in range(count):
        work.order[starts[work.bucket[i]]] = i
        starts[work.bucket[i]] += 1


@helper
def _multinomial(kernels: Kernels, now: Population, work: Workspace, count: int, step: int) -> None:
    """Adds to the children. Sums of exponential gaps give the uniform points already sorted."""
    total = total_of(work.expected, count)
    gaps = work.uniforms
    points = int(total + _uniform(kernels, now, work, step, ROUNDING_ROW))
    calls.draw_uniforms(kernels, now, gaps, points + 1, step, RESAMPLING_ROW)
    calls.log_each(kernels, now, gaps, gaps, points + 1)
    scale = total / total_of(gaps, points + 1)
    position = 0.0
    parent = 0
    reached = work.expected[0]
    for point in range(points):
        position += gaps[point] * scale
        while position >= reached and parent < count - 1:
            parent += 1
            reached += work.expected[parent]
        work.children[parent] += work.expected[parent] > 0


@helper
def draw_children(kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, step: int) -> None:
    expected = work.expected
    children = work.children
    if setup.resampler == Resampler.SYSTEMATIC:
        uniform = _uniform(kernels, now, work, step, RESAMPLING_ROW)
        if setup.sorts:
            _order_by(now.score, work, count)
            for rank in range(count):
                work.ranked_expected[rank] = expected[work.order[rank]]
            calls.systematic(kernels, now, work.ranked_expected, work.ranked_children, count, uniform)
            for rank in range(count):
                children[work.order[rank]] = work.ranked_children[rank]
        else:
            calls.systematic(kernels, now, expected, children, count, uniform)
    elif setup.resampler == Resampler.FLOOR:
        calls.draw_uniforms(kernels, now, work.uniforms, count, step, RESAMPLING_ROW)
        for i in range(count):
            children[i] = int(expected[i] + work.uniforms[i])
    else:
        for i in range(count):
            children[i] = int(expected[i]) if setup.resampler == Resampler.RESIDUAL else 0
            expected[i] -= children[i]
        _multinomial(kernels, now, work, count, step)


@helper
def plan_moves(kernels: Kernels, now: Population, work: Workspace, count: int, new_count: int) -> tuple[int, int, int]:
    """Fills sources and targets, and returns the numbers of kills, extra copies and moves.

    Extra copies come first, into the slots of the killed, which lead the targets. If the population shrinks,
    survivors from beyond its new end follow.
    """
    children = work.children
    sources = work.sources
    targets = work.targets
    killed = calls.list_childless(kernels, now, children, targets, count)
    copies = 0
    cloned = calls.list_cloned(kernels, now, children, work.cloned, count)
    for parent in work.cloned[:cloned]:
        extra = children[np.uint32(parent)] - 1
        sources[np.uint64(copies)] = sources[np.uint64(copies + 1)] = parent  # Two without a branch, as most need.
        if extra > 2:
            for copy in range(copies + 2, copies + extra):
                sources[copy] = parent
        copies += extra
    moves = copies
    for i in range(new_count, count):
        sources[moves] = i
        moves += children[i] > 0
    for move in range(killed, moves):
        targets[move] = count + move - killed
    return killed, copies, moves


@helper
def deal_strata(kernels: Kernels, now: Population, work: Workspace, count: int, step: int, steps: int) -> None:
    """Deals each particle the sum of its next `steps` draws, spread evenly along the order of the score.

    The random shift leaves each particle's own law exactly normal.
    """
    _order_by(now.score, work, count)
    shift = _uniform(kernels, now, work, step, STRATIFYING_ROW)
    for rank in range(count):
        place = shift + rank * GOLDEN_FRACTION
        quantile = calls.normal_quantile(kernels, max(place - math.floor(place), 1e-17))
        now.bridge[work.order[rank]] = math.sqrt(steps) * quantile
