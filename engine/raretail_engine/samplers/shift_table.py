"""The shifts of an `importance` method, laid out by step for the kernels.

A particle is drawn from one of the mixture's laws, whose mean m is the sum of a few patterns. Over the model's
own density, that law's is exp(m . z - m . m / 2), so a run need only keep each pattern's product with its draws z.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from raretail_engine.equations.tree import DRAWS, Dynamics
from raretail_engine.models.problem import Problem
from raretail_engine.spec.shifts import DrawShift, Move

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
NO_PATTERN = 0  # It has no entries.
MAX_ENTRIES = 20_000_000
MAX_PATTERNS = 100_000


class Pattern(NamedTuple):
    """Its entries. Moment 0 is the initial state, and moment n + 1 is step n."""

    moment: Integers
    draw: Integers
    value: Floats

    def earlier(self, steps: int) -> "Pattern":
        kept = (self.moment > steps) | (self.moment == 0)
        return Pattern(np.maximum(self.moment[kept] - steps, 0), self.draw[kept], self.value[kept])

    def turned(self, turned_draws: Integers) -> "Pattern":
        return self._replace(draw=turned_draws[self.draw])


def _joined(patterns: list[Pattern]) -> Pattern:
    empty = Pattern(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    return Pattern(*(np.concatenate(column) for column in zip(empty, *patterns, strict=True)))


def _at_once(moves: list[Move], moment: int) -> Pattern:
    draws = np.array([move.draw for move in moves], np.int64)
    return Pattern(np.full(len(moves), moment), draws, np.array([move.by for move in moves], float))


def _pushed(problem: Problem, shift: DrawShift) -> Pattern:
    middles = (np.arange(problem.trajectory_steps) + 0.5 - problem.spin_up_steps) * problem.dt
    patterns = [_at_once(shift.initial, 0)]
    for push in shift.pushes:
        (steps,) = np.nonzero((middles >= push.times[0]) & (middles <= push.times[-1]))
        values = np.interp(middles[steps], push.times, push.rates) * math.sqrt(problem.dt)
        patterns.append(Pattern(steps + 1, np.full(len(steps), push.draw), values))
    return _joined(patterns)


def ring_size(dynamics: Dynamics) -> int:
    """That of the model's rings, if they are all alike, or else 1."""
    sizes = {equation.size for equation in dynamics.equations if equation.size}
    return sizes.pop() if len(sizes) == 1 else 1


def turns(dynamics: Dynamics) -> list[Integers]:
    """For each turn of the rings, where each draw goes."""
    size = ring_size(dynamics)
    roots = [*dynamics.step_roots, *(equation.initial for equation in dynamics.equations)]
    firsts = {
        node.index + dynamics.normals * (node.op == "uniform")
        for node in dynamics.nodes(*roots)
        if node.op in DRAWS and node.size == size
    }
    tables = np.tile(np.arange(dynamics.normals + dynamics.uniforms), (size, 1))
    for first in firsts:
        tables[:, first : first + size] = first + (np.arange(size) + np.arange(size)[:, None]) % size
    return list(tables)


def size_of(problem: Problem, shifts: list[DrawShift]) -> tuple[int, int]:
    """At most how many patterns and entries the table has, without making it."""
    patterns = 1
    entries = 0
    for shift in shifts:
        rotations = ring_size(problem.system.dynamics) if shift.rotations else 1
        spans = (min(push.times[-1] - push.times[0], problem.horizon + problem.spec.spin_up) for push in shift.pushes)
        pushed = len(shift.initial) + sum(math.ceil(span / problem.dt) + 1 for span in spans)
        patterns += rotations * (shift.copies + bool(shift.kick))
        entries += rotations * (pushed + shift.copies * len(shift.kick) if shift.kick else shift.copies * pushed)
    return patterns, entries


@dataclass(frozen=True)
class Mixture:
    """A row for each law. The first is the model's own."""

    share: Floats
    patterns: Integers  # Two for each.
    kicks: Integers  # Where this is above 1, the second pattern is any so many...
    copies: Integers  # ...of this many, from it on.
    half_square: Floats  # Of its mean.
    initial_scale: Floats
    route: Integers  # Its place in `routes`, or -1.
    routes: list[str]


@dataclass(frozen=True)
class ShiftTable:
    """The entries of moment k lie from starts[k] to starts[k + 1]."""

    mixture: Mixture
    pattern_count: int
    starts: Integers
    places: Integers  # The pattern and the draw of each entry.
    values: Floats

    @classmethod
    def of(cls, problem: Problem, shifts: list[DrawShift]) -> "ShiftTable":
        dynamics = problem.system.dynamics
        routes = list(dict.fromkeys(shift.route for shift in shifts))
        patterns = [_joined([])]
        laws = [(1 - sum(shift.share for shift in shifts), NO_PATTERN, NO_PATTERN, 1, 1, 1.0, -1)]

        def added(pattern: Pattern) -> int:
            patterns.append(pattern)
            return len(patterns) - 1

        for shift in shifts:
            pushed = _pushed(problem, shift)
            kick = _at_once(shift.kick, problem.spin_up_steps + round(shift.kick_time / problem.dt) + 1)
            rotations = turns(dynamics) if shift.rotations else [np.arange(dynamics.normals + dynamics.uniforms)]
            for turn in rotations:
                fixed = added(pushed.turned(turn)) if shift.kick else NO_PATTERN
                moving = (kick if shift.kick else pushed).turned(turn)
                moved = [added(moving.earlier(round(k * shift.spacing / problem.dt))) for k in range(shift.copies)]
                firsts = moved if shift.kicks == 1 else moved[:1]
                share = shift.share / len(rotations) / len(firsts)
                rest = shift.kicks, shift.copies, shift.initial_scale, routes.index(shift.route)
                laws += [(share, fixed, first, *rest) for first in firsts]
        return cls._laid_out(problem, patterns, [np.array(column) for column in zip(*laws, strict=True)], routes)

    @classmethod
    def _laid_out(cls, problem: Problem, patterns: list[Pattern], laws: list[Any], routes: list[str]) -> "ShiftTable":
        dynamics = problem.system.dynamics
        share, fixed, moved, kicks, copies, scale, route = laws
        entries = _joined(patterns)
        pattern = np.repeat(np.arange(len(patterns)), [len(each.value) for each in patterns])
        width = dynamics.normals + dynamics.uniforms
        shape = (len(patterns), (problem.trajectory_steps + 1) * width)
        matrix = coo_array((entries.value, (pattern, entries.moment * width + entries.draw)), shape=shape).tocsr()
        squares = np.asarray(matrix.power(2).sum(axis=1))
        overlaps = np.zeros(len(share))
        for law in np.flatnonzero(fixed):
            overlaps[law] = _overlap(matrix, fixed[law], moved[law])
        order = np.argsort(entries.moment, kind="stable")
        half_square = (squares[fixed] + kicks * squares[moved]) / 2 + overlaps
        return cls(
            Mixture(share, np.stack([fixed, moved]), kicks, copies, half_square, scale, route, routes),
            len(patterns),
            np.searchsorted(entries.moment[order], np.arange(problem.trajectory_steps + 2)),
            np.stack([pattern[order], entries.draw[order]], axis=1),
            entries.value[order],
        )


def _overlap(matrix: csr_array, long: int, short: int) -> float:
    """The product of two rows."""
    a, b = (slice(*matrix.indptr[row : row + 2]) for row in (long, short))
    if a.start == a.stop:
        return 0.0
    places = np.minimum(np.searchsorted(matrix.indices[a], matrix.indices[b]), a.stop - a.start - 1)
    return float((matrix.data[a][places] * matrix.data[b] * (matrix.indices[a][places] == matrix.indices[b])).sum())
