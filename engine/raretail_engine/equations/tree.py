"""The checked expression tree. Code is generated from it, never from a user's text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

DRAWS = ("normal", "uniform")
# The first constants of every run.
DT = 0
HORIZON = 1


@dataclass(frozen=True)
class Node:
    """An operation on `args`, giving one number for each particle, or `size` of them if it is a ring.

    | Leaf `op`           | `index`                           | `number`                      |
    |---------------------|-----------------------------------|-------------------------------|
    | number              |                                   | its value                     |
    | constant            | its place in the run's constants  |                               |
    | table               | likewise, one constant a site     |                               |
    | state               | the variable's first row          | offset from site i, or a site |
    | let                 | its place among the lets          | likewise                      |
    | normal, uniform     | its first row of draws            |                               |
    | fired               | a jump's first row; 1 if it fires |                               |
    | noted               | a row of the notes on events      |                               |
    | t, i, so_far        |                                   |                               |

    `@` is a matrix times the ring that is its argument; the matrix lies among the constants from `index`, by rows,
    or by columns if `number` is 1. `lag` is like `state`, earlier by its argument. `interp` and `interp_slope` look
    their argument up among `number` segments that lie from `index`: see `tables.py`.

    A grid is a ring of its rows, one after the other. Only checking knows its `columns`.
    """

    op: str
    args: tuple["Node", ...] = ()
    size: int | None = None
    index: int = 0
    number: float = 0.0
    columns: int = field(default=0, compare=False, repr=False)

    @property
    def rows(self) -> int:
        return self.size or 1

    def walk(self) -> Iterator["Node"]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(node.args)

    def uses(self, *ops: str) -> bool:
        return any(node.op in ops for node in self.walk())


def apply(op: str, *args: Node) -> Node:
    size = max((arg.size or 0 for arg in args), default=0) or None
    return Node(op, args, size, columns=max((arg.columns for arg in args), default=0))


def total(terms: list[Node]) -> Node:
    """Added in pairs, so that the tree stays shallow."""
    half = len(terms) // 2
    return apply("+", total(terms[:half]), total(terms[half:])) if half else terms[0]


def lets_used(lets: Sequence[Node], *roots: Node) -> list[int]:
    """By the roots, directly or not, in ascending order."""
    used = {node.index for root in roots for node in root.walk() if node.op == "let"}
    for index in reversed(range(max(used, default=-1) + 1)):
        if index in used:
            used.update(node.index for node in lets[index].walk() if node.op == "let")
    return sorted(used)


class Noise(NamedTuple):
    """`factor` times dW, where dW is `draw` times the root of the step. Variables that share a noise share the draw."""

    factor: Node
    draw: Node


@dataclass(frozen=True)
class Equation:
    """One variable. `change` is its drift, in Ito's sense, or its next value."""

    row: int
    size: int | None
    initial: Node
    change: Node
    noises: tuple[Noise, ...] = ()

    @property
    def variable(self) -> Node:
        return Node("state", size=self.size, index=self.row)

    @property
    def noise(self) -> Node | None:
        """The sum of factors times draws."""
        return total([apply("*", *noise) for noise in self.noises]) if self.noises else None

    @property
    def parts(self) -> list[Node]:
        return [self.change, noise] if (noise := self.noise) else [self.change]

    @property
    def rows(self) -> int:
        return self.size or 1


@dataclass(frozen=True)
class Jumps:
    """A rate that is a ring is a jump at each site. `landing` is the map that applies the one that has fired.

    `ceiling` bounds the sum of the rates over one step, where they change between jumps.
    """

    rates: tuple[Node, ...]
    draws: tuple[tuple[Node, ...], ...]  # Those of each jump's sizes.
    landing: tuple[Equation, ...]
    ceiling: Node | None
    follows_flow: bool  # A rate depends on a variable with drift or noise.

    @property
    def rows(self) -> int:
        return sum(rate.rows for rate in self.rates)


class Assignment(NamedTuple):
    target: Node  # A variable, or notes.
    value: Node


class Event(NamedTuple):
    """It fires when its level rises. Where that is a ring, each site fires by itself."""

    level: Node
    test: Node | None  # None for one at given times.
    due: Node  # The notes that are 1 where it is to fire.
    draws: tuple[Node, ...]


@dataclass(frozen=True)
class Events:
    each: tuple[Event, ...]
    landing: tuple[Assignment, ...]  # Applies all that are due.
    fires_at_zero: bool


class Extreme(NamedTuple):
    """A variable that holds the running maximum or minimum of a value."""

    variable: Node
    over: str
    value: Node


class History(NamedTuple):
    """The recent values of the variable at `row`. Those of step n lie in slot n modulo `slots`."""

    row: int
    rows: int
    slots: int


@dataclass(frozen=True)
class Dynamics:
    """A model's structure, free of names and parameter values. Each let refers only to earlier ones.

    `normals` and `uniforms` count the rows of draws that its expressions refer to.
    """

    equations: tuple[Equation, ...]
    lets: tuple[Node, ...]
    scheme: str
    normals: int
    uniforms: int
    jumps: Jumps | None = None
    histories: tuple[History, ...] = ()
    recorded_rows: int = 0  # What a proposal keeps of each path.
    events: Events | None = None
    extremes: tuple[Extreme, ...] = ()

    @property
    def rows(self) -> int:
        return sum(equation.rows for equation in self.equations)

    @property
    def stored_rows(self) -> int:
        """Of a particle: its variables, their histories, and its records."""
        return self.rows + sum(history.rows * history.slots for history in self.histories) + self.recorded_rows

    @property
    def flows(self) -> bool:
        """Whether anything but jumps moves the state."""
        return not self.jumps or any(e.noises or e.change != Node("number") for e in self.equations)

    @property
    def jump_roots(self) -> list[Node]:
        return [*self.jumps.rates, *(equation.change for equation in self.jumps.landing)] if self.jumps else []

    @property
    def has_events(self) -> bool:
        """A running extreme counts as one, which fires whenever it is passed."""
        return bool(self.events or self.extremes)

    @property
    def event_roots(self) -> list[Node]:
        of_events = (
            [*(e.level for e in self.events.each), *(a.value for a in self.events.landing)] if self.events else []
        )
        return [*of_events, *(extreme.value for extreme in self.extremes)]

    @property
    def event_draws(self) -> list[Node]:
        return list(dict.fromkeys(node for event in self.events.each for node in event.draws)) if self.events else []

    def lets_used(self, *roots: Node) -> list[int]:
        return lets_used(self.lets, *roots)

    def nodes(self, *roots: Node) -> Iterator[Node]:
        """Every node that evaluating `roots` takes, those of lets included."""
        for root in (*roots, *(self.lets[index] for index in self.lets_used(*roots))):
            yield from root.walk()

    @property
    def step_roots(self) -> list[Node]:
        return [node for equation in self.equations for node in equation.parts]

    def step_draws(self, kind: str) -> int:
        """How many rows of draws a step takes. They come before the rows that only initial values use."""
        return max((node.index + node.rows for node in self.nodes(*self.step_roots) if node.op == kind), default=0)

    @property
    def noise_factors(self) -> list[Node]:
        return [noise.factor for equation in self.equations for noise in equation.noises]

    def draws_in(self, roots: list[Node]) -> tuple[Node, ...]:
        return tuple(sorted({node for node in self.nodes(*roots) if node.op in DRAWS}, key=lambda n: (n.op, n.index)))

    def depends_on(self, roots: list[Node], *ops: str) -> bool:
        return any(node.op in ops for node in self.nodes(*roots))

    @cached_property
    def is_random(self) -> bool:
        return bool(self.jumps or self.event_draws) or self.depends_on(self.step_roots, *DRAWS)
