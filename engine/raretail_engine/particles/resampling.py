"""Whole numbers of children with the expected means, and the slots that they go to."""

import math

import numpy as np

from raretail_engine.particles.native import call, call_scalar, helper
from raretail_engine.particles.rules import total_of
from raretail_engine.particles.tables import Floats, Kernels, Kind, Population, Resampler, Rule, Workspace

GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2
RESAMPLING_ROW, STRATIFYING_ROW, ROUNDING_ROW = range(3)


@helper
def _uniform(kernels: Kernels, now: Population, work: Workspace, step: int, row: int) -> float:
    call(kernels.uniforms, now.context, work.uniforms, 1, step, row)
    return float(work.uniforms[0])


@helper
def _order_by(score: Floats, work: Workspace, count: int) -> None:
    """Nearly sorts, in linear time. Any order is unbiased; a sorted one only lowers the variance."""
    low, high, starts = math.inf, -math.inf, work.sources
    for i in range(count):
        low, high, starts[i + 1] = min(low, score[i]), max(high, score[i]), 0
    per_score = (count - 1) / (high - low) if 1e-290 < high - low < math.inf else 0.0
    starts[0] = 0
    for i in range(count):
        work.cell[i] = int((score[i] - low) * per_score) if per_score else 0
        starts[work.cell[i] + 1] += 1
    for i in range(count):
        starts[i + 1] += starts[i]
    for i in range(count):
        work.order[starts[work.cell[i]]] = i
        starts[work.cell[i]] += 1


@helper
def _multinomial(kernels: Kernels, now: Population, work: Workspace, count: int, step: int) -> None:
    """Adds to the children. Sums of exponential gaps give the uniform points already sorted."""
    total, gaps = total_of(work.expected, count), work.uniforms
    points = int(total + _uniform(kernels, now, work, step, ROUNDING_ROW))
    call(kernels.uniforms, now.context, gaps, points + 1, step, RESAMPLING_ROW)
    call(kernels.log, now.context, gaps, gaps, points + 1, 0)
    scale = total / total_of(gaps, points + 1)
    position, parent, reached = 0.0, 0, work.expected[0]
    for point in range(points):
        position += gaps[point] * scale
        while position >= reached and parent < count - 1:
            parent += 1
            reached += work.expected[parent]
        work.children[parent] += work.expected[parent] > 0


@helper
def draw_children(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, step: int) -> None:
    expected, children = work.expected, work.children
    if rule.resampler == Resampler.SYSTEMATIC:
        reached, dealt = _uniform(kernels, now, work, step, RESAMPLING_ROW), 0
        if rule.stratifies or rule.kind == Kind.BINNED:
            _order_by(now.score, work, count)
            for rank in range(count):
                reached += expected[work.order[rank]]
                children[work.order[rank]], dealt = int(reached) - dealt, int(reached)
        else:
            for i in range(count):
                reached += expected[i]
                children[i], dealt = int(reached) - dealt, int(reached)
    elif rule.resampler == Resampler.FLOOR:
        call(kernels.uniforms, now.context, work.uniforms, count, step, RESAMPLING_ROW)
        for i in range(count):
            children[i] = int(expected[i] + work.uniforms[i])
    else:
        for i in range(count):
            children[i] = int(expected[i]) if rule.resampler == Resampler.RESIDUAL else 0
            expected[i] -= children[i]
        _multinomial(kernels, now, work, count, step)


@helper
def plan_moves(work: Workspace, count: int, new_count: int) -> tuple[int, int, int]:
    """Fills sources and targets, and returns the numbers of kills, extra copies and moves.

    Extra copies come first, into the slots of the killed. If the population shrinks, survivors from beyond
    its new end follow. The killed stay listed in `order`. Whether a particle dies is a coin's toss, so the
    lists are built without branches.
    """
    children, sources, targets, dead = work.children, work.sources, work.targets, work.order
    killed = copies = np.uint64(0)
    for i in range(count):
        extra = max(children[i] - 1, 0)
        dead[killed] = sources[copies] = sources[copies + np.uint64(1)] = i
        if extra > 2:
            for copy in range(2, extra):
                sources[copies + np.uint64(copy)] = i
        killed += np.uint64(children[i] == 0)
        copies += np.uint64(extra)
    moves = np.int64(copies)
    for i in range(new_count, count):
        sources[moves] = i
        moves += children[i] > 0
    filled = min(np.int64(killed), moves)
    for move in range(filled):
        targets[move] = dead[move]
    for move in range(filled, moves):
        targets[move] = count + move - filled
    return int(np.int64(killed)), int(np.int64(copies)), int(moves)


@helper
def deal_strata(kernels: Kernels, now: Population, work: Workspace, count: int, step: int, steps: int) -> None:
    """Deals each particle the sum of its next `steps` draws, spread evenly along the order of the score.

    The random shift leaves each particle's own law exactly normal.
    """
    _order_by(now.score, work, count)
    shift = _uniform(kernels, now, work, step, STRATIFYING_ROW)
    for rank in range(count):
        place = shift + rank * GOLDEN_FRACTION
        quantile = call_scalar(kernels.normal_quantile, max(place - math.floor(place), 1e-17))
        now.guide[work.order[rank]] = math.sqrt(steps) * quantile
