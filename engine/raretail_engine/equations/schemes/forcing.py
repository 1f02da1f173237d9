"""The parts of the equations that depend on time alone, and the pulses in them that could fall between two steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raretail_engine.equations import tables
from raretail_engine.equations.algebra import STEP, Algebra, Term
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node, apply

EVEN_SAMPLES = 4096
MOST_NUMBERS = 4_000_000
MOST_BREAKS = 2000
HALVINGS = 24
SAMPLES_PER_HALVING = 20_000
MOST_SAMPLES_AROUND = 100
GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Forcing:
    system: System
    node: Node
    start: float
    end: float

    def _evaluate(self, times: Array, nodes: list[Node]) -> list[Array]:
        evaluate = interpreter_at(self.system, np.zeros((self.system.dynamics.rows, 1)), times)
        return [np.nan_to_num(evaluate(node)[0], posinf=0, neginf=0) + 0 * times for node in nodes]

    def at(self, times: Array) -> Array:
        """By site and time."""
        return self._evaluate(times, [self.node])[0]

    @cached_property
    def _parts(self) -> list[Node]:
        dynamics = self.system.dynamics
        return [node for node in dynamics.nodes(self.node) if node.args and dynamics.depends_on([node], "t")]

    def _pieces(self, times: Array) -> Array:
        """Rows that change where a part changes its sign, a remainder its period or a table its segment.

        A pulse lies at such a place, however narrow it is: `abs(t - 3) < 0.01` has `t - 3` for a part.
        """
        lookups = [node for node in self._parts if node.op == "interp"]
        periods = [apply("floor", apply("/", *node.args)) for node in self._parts if node.op == "mod"]
        parts = [*(apply("sign", part) for part in self._parts), *periods]
        values = self._evaluate(times, [*parts, *(node.args[0] for node in lookups)])
        pairs = zip(lookups, values[len(parts) :], strict=True)
        segments = [tables.segment_of(node, self.system.constants, x) for node, x in pairs]
        return np.vstack([0 * times, *values[: len(parts)], *segments])

    @cached_property
    def even_times(self) -> Array:
        """On no grid, since two steps can both fall on the zeros of a periodic forcing."""
        rows = max(node.rows for node in self.system.dynamics.nodes(self.node))
        shares = np.arange(max(2, min(EVEN_SAMPLES, MOST_NUMBERS // rows))) * GOLDEN_FRACTION % 1
        times: Array = np.interp(np.append(np.sort(shares), 1), [0, 1], [self.start, self.end])
        return times

    @cached_property
    def times(self) -> Array:
        """Those, and others that close in on each place where a part changes, unless there are very many."""
        found = [self.even_times]
        low, high = self.even_times[:-1], self.even_times[1:]
        for _ in range(HALVINGS * (len(low) == EVEN_SAMPLES and not self.node.size)):
            has_a_break = (self._pieces(low) != self._pieces(high)).any(axis=0)
            if not 0 < np.count_nonzero(has_a_break) <= MOST_BREAKS:
                break
            low, high = low[has_a_break], high[has_a_break]
            width = high - low  # A smooth pulse reaches beyond the bracket that holds its centre.
            samples = min(SAMPLES_PER_HALVING // len(low), MOST_SAMPLES_AROUND)
            found.append(np.linspace(low - width, high + width, samples).ravel().clip(self.start, self.end))
            middle = (low + high) / 2
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        return np.unique(np.concatenate(found))

    def missed_by(self, dt: float, times: Array) -> float:
        """What straight lines between steps miss of it, as a share of its spread."""
        whole, part = np.divmod(times / dt, 1)
        before, after, exact = self.at(whole * dt), self.at((whole + 1) * dt), self.at(times)
        weights = np.broadcast_to(np.gradient(times), exact.shape)
        spread = np.average(np.square(exact - np.average(exact, weights=weights)), weights=weights)
        missed = np.average(np.square(before + (after - before) * part - exact), weights=weights)
        return math.sqrt(missed / spread) if spread > 1e-24 * np.square(exact).max() else 0.0

    def averaged(self, system: System) -> Node:
        """Its mean over a step's length around t. The trapezoidal rule then adds up its whole integral at any step."""
        values = self.at(self.times)[0]
        integral = np.concatenate([[0], np.cumsum(np.diff(self.times) * (values[1:] + values[:-1]) / 2)])
        place = len(system.scope.constants)
        system.scope.constants.extend([*tables.laid_out(self.times, integral).tolist(), self.start, self.end])
        start, end = (Node("constant", index=len(system.scope.constants) - back) for back in (2, 1))
        earlier = Term(apply("maximum", (Term(Node("t")) - STEP * 0.5).node, start))
        later = Term(apply("minimum", (Term(Node("t")) + STEP * 0.5).node, end))
        low, high = (Term(Node("interp", (at.node,), index=place, number=len(integral) + 1)) for at in (earlier, later))
        return Term((high - low) / (later - earlier)).node


class Window(Forcing):
    """A comparison in an event's test. All that counts is that no two steps have a turn and its return between them."""

    def missed_by(self, dt: float, times: Array) -> float:
        before, after = (self.at((times // dt + end) * dt) for end in (0, 1))
        return float(((before == after) & (before != self.at(times))).any())


def with_averaged_forcings(system: System, forcings: list[Forcing]) -> System:
    """In the drifts. Adds their tables to the system's constants."""
    means = {forcing.node: forcing.averaged(system) for forcing in forcings}
    algebra = Algebra(system.dynamics)
    rewrite = algebra.rewriter(lambda node: means.get(node, node))
    equations = tuple(replace(e, change=rewrite(e.change).node) for e in system.dynamics.equations)
    return replace(system, dynamics=replace(system.dynamics, equations=equations, lets=tuple(algebra.lets)))
