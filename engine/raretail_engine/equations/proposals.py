"""A proposal is a changed law for a model's jumps and draws. Each path's weight undoes the change exactly.

A *boost* makes a rare jump, or a draw far out in its tail, come now and then. It needs nothing to be learned. A *tilt*
multiplies each rate, and shifts and scales the normal behind each draw, by amounts that pilots learn.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

from raretail_engine.equations.tree import Dynamics, Node

Moment = Literal["start", "step", "noise", "size", "event"]
STRATUM_WIDTH = 4.0  # In the logarithm of how much likelier boosts have made a path.
MOST_STRATA = 9


class Record(IntEnum):
    """The rows that a particle has after its state. Those of `Proposal.sums` follow."""

    LOG_RATIO = 0  # Only where paths have clocks of their own. Otherwise it is in the particle's weight.
    RARITY = 1  # The logarithm of how much likelier its boosts made it.
    ROUTE = 2
    EVENT_DRAWS = 3  # How often events have drawn.


class DrawBlock(NamedTuple):
    """One draw of the equations, which has a row for each site of a ring."""

    moment: Moment
    node: Node
    fired_rows: tuple[tuple[int, int], ...] = ()  # The first row and the rows of each jump or event that uses it.


def draw_blocks(dynamics: Dynamics) -> tuple[DrawBlock, ...]:
    """In the order that a tilt lists them: first draws, those of a step, of the jumps' sizes and of events."""
    first = dynamics.draws_in([equation.initial for equation in dynamics.equations])
    of_a_step: Moment = "step" if dynamics.scheme == "map" else "noise"
    users: dict[Node, list[tuple[int, int]]] = {}
    row = 0
    for rate, draws in zip(dynamics.jumps.rates, dynamics.jumps.draws, strict=True) if dynamics.jumps else ():
        for node in draws:
            users.setdefault(node, []).append((row, rate.rows))
        row += rate.rows
    events = dynamics.events.each if dynamics.events else ()
    of_events = {node: [(e.due.index, e.due.rows) for e in events if node in e.draws] for node in dynamics.event_draws}
    return (
        *(DrawBlock("start", node) for node in first),
        *(DrawBlock(of_a_step, node) for node in dynamics.draws_in(dynamics.step_roots)),
        *(DrawBlock("size", node, tuple(rows)) for node, rows in users.items()),
        *(DrawBlock("event", node, tuple(rows)) for node, rows in of_events.items()),
    )


@dataclass(frozen=True)
class Proposal:
    """What the machine code depends on. The numbers of a tilt are in a table, with a row for each span of time."""

    blocks: tuple[DrawBlock, ...]
    routes: tuple[int, ...]  # Of each jump.
    boosts_jumps: bool
    boosts_draws: bool
    spans: int = 0  # None without a tilt.
    learns: bool = False

    def boosts(self, moment: Moment) -> bool:
        return self.boosts_jumps if moment == "size" else self.boosts_draws and moment != "noise"

    @property
    def table_width(self) -> int:
        """A factor for each jump, and then a shift, a scale and its logarithm for each draw."""
        return len(self.routes) + 3 * len(self.blocks)

    @property
    def sums(self) -> int:
        """That a tilt is learned from, in one span. For each jump: its firings, and the integral of its rate. For each
        draw: their number or the noise's duration, and the sums of the normals and of their squares."""
        return 2 * len(self.routes) + 3 * len(self.blocks)

    @property
    def rows(self) -> int:
        return len(Record) + self.spans * self.sums * self.learns
