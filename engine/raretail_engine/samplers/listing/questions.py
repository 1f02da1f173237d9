"""A job's question, answered on the listed states. The weight that leaves them bounds what is missing.

This is the finite state projection of Munsky and Khammash (2006).
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from raretail_engine.equations.interpreter import Array
from raretail_engine.estimates.bounds import LONGEST_ABSENCE, LONGEST_WAIT
from raretail_engine.samplers.listing.chain import Chain, Mask
from raretail_engine.samplers.listing.elimination import Elimination
from raretail_engine.samplers.listing.transients import Transient

# Every path is ended at this share of the fastest rate. So one that never leaves a set of states needs no special care.
ENDING_RATE = 1e-280
POCKET_EXITS = 1e-3  # For each move within it.
NEGLIGIBLE = 1e-9  # Within what the bounds allow for rounding.


class Flow(NamedTuple):
    """Of paths that move only in some states, by state."""

    ended: Array
    time: Array
    endless: float = 0.0  # The weight that never stops.


class Solution(NamedTuple):
    """The answer lies between `value` and `value + missing`."""

    value: float
    missing: float
    leaks: Array  # By state that is not expanded: the weight that comes there while it matters.
    never: float = 0.0  # For a mean time: the weight that cannot pass.


class Sets(NamedTuple):
    """At one level. A path has the event if it is in `counts` when it stops or the time is up."""

    moves: Mask
    counts: Mask
    is_unknown: Mask


def can_reach(moves: Any, goals: Mask) -> Mask:
    backward = sparse.block_array([[moves.T, sparse.csr_array((len(goals), 1))], [sparse.csr_array(goals[None]), None]])
    reached = np.zeros(len(goals) + 1, bool)
    reached[csgraph.breadth_first_order(backward.tocsr(), len(goals), return_predecessors=False)] = True
    return reached[:-1]


def _is_recurrent(moves: Any) -> Mask:
    _, classes = csgraph.connected_components(moves, connection="strong")
    source, target = moves.nonzero()
    return ~np.isin(classes, classes[source[classes[source] != classes[target]]])


class Projection:
    """The chain as it stands. `without` has jumps that end a path, which then does not have the event."""

    def __init__(self, chain: Chain, without: list[int] | None = None) -> None:
        self.chain = chain
        self.spec = chain.problem.spec
        is_barred = np.isin(chain.jump_of_column, without or [])
        self.moves = chain.moves(chain.rates * ~is_barred)
        self.barred_rates = chain.rates[:, is_barred].sum(axis=1)
        self.fastest = float(chain.rates.max()) or 1.0
        self._last: tuple[bytes, Flow] | None = None

    def within(self, moves: Mask) -> tuple[Any, Array]:
        """The rates between these states, and out of them."""
        rows = self.moves[moves]
        return rows[:, moves], rows @ (~moves).astype(float) + self.barred_rates[moves]

    def eliminated(self, rates: Any, leaving: Array) -> Elimination:
        """Its unit of time is that of the fastest rate."""
        return Elimination(rates / self.fastest, leaving / self.fastest + ENDING_RATE, self.chain.effort)

    def flow(self, moves: Mask, start: Array, time: float | None) -> Flow:
        spent = np.zeros(len(start))
        remaining = np.zeros(np.count_nonzero(moves))
        if time is None:
            spent[moves] = self.eliminated(*self.within(moves)).time_in_each(start[moves]) / self.fastest
        elif moves.any():
            remaining, spent[moves] = Transient(*self.within(moves), time, self.chain.effort).solve(start[moves])
        ended = start + spent @ self.moves
        ended[moves] = remaining
        return Flow(ended, spent, float((spent * self.fastest).sum()) * ENDING_RATE * (time is None))

    def _without_pockets(self) -> Mask:
        """A pocket is some states at the edge that paths soon leave, but only out of the list. It is no trap."""
        listed = self.chain.is_expanded.copy()
        while True:
            rates, leaving = self.within(listed)
            _, classes = csgraph.connected_components(rates, connection="strong")
            is_suspect = _is_recurrent(rates) & (classes != classes[0]) & (classes != np.bincount(classes).argmax())
            if not leaving[is_suspect].any():
                return listed
            inner = rates[is_suspect][:, is_suspect]
            time = self.eliminated(inner, np.zeros(inner.shape[0])).time_in_each(np.ones(inner.shape[0]))
            exits, moves = (
                np.bincount(classes[is_suspect], time * each) for each in (leaving[is_suspect], inner.sum(axis=1))
            )
            pockets = np.flatnonzero(exits > POCKET_EXITS * moves)
            if not len(pockets):
                return listed
            listed[np.flatnonzero(listed)[np.isin(classes, pockets)]] = False

    @cached_property
    def _long_run(self) -> tuple[Array, Array]:
        """Moves out of the list are held back. What they might change is reckoned from how often they would come."""
        chain = self.chain
        listed = self._without_pockets()
        rates, _ = self.within(listed)
        time = np.zeros(len(chain))
        first = (np.flatnonzero(listed) == 0).astype(float)
        time[listed] = self.eliminated(rates, np.zeros(len(first))).time_in_each(first)
        slowest = self.moves.data.min(initial=self.fastest)
        is_recurrent = _is_recurrent(rates)
        shares = np.zeros(len(chain))
        shares[listed] = time[listed] * is_recurrent / (time[listed] @ is_recurrent)
        exposure = shares * (LONGEST_ABSENCE / slowest)
        exposure[np.flatnonzero(listed)[~is_recurrent]] = time[listed][~is_recurrent] / self.fastest
        leaks = exposure @ self.moves
        in_pockets = chain.is_expanded & ~listed
        beyond_them = (in_pockets @ self.moves > 0) & ~chain.is_expanded
        return shares, leaks * ~chain.is_expanded + beyond_them * (leaks[in_pockets].sum() / max(beyond_them.sum(), 1))

    @cached_property
    def start(self) -> tuple[Array, Array]:
        """The weight in each state at time 0, and that which has left the list by then."""
        if self.spec.long_run:
            return self._long_run
        start = (np.arange(len(self.chain)) == 0).astype(float)
        if not self.spec.spin_up:
            return start, 0 * start
        ended = self.flow(self.chain.is_expanded, start, self.spec.spin_up).ended
        return ended * self.chain.is_expanded, ended * ~self.chain.is_expanded

    def sets(self, level: float) -> Sets:
        chain = self.chain
        problem = chain.problem
        is_beyond = chain.values > level
        is_decided = chain.ends | (is_beyond == problem.is_first_passage if problem.is_extreme else False)
        is_unknown = ~is_decided & ~chain.is_expanded
        return Sets(~is_decided & chain.is_expanded, is_beyond & ~is_unknown, is_unknown)

    def _flow_for(self, sets: Sets, time: float | None) -> Flow:
        """A final value has one flow for all levels."""
        if self.spec.long_run:
            return Flow(self.start[0], self.start[0])
        if not self._last or self._last[0] != (sets.moves.tobytes() + repr(time).encode()):
            self._last = sets.moves.tobytes() + repr(time).encode(), self.flow(sets.moves, self.start[0], time)
        return self._last[1]

    def _held_back(self, moves: Mask, is_unknown: Mask) -> tuple[float, Array]:
        """The mean time if moves out of the list never came, and how often they would, by the state that they lead to.

        A trap then shows by its long wait, though few paths enter it and little of it is listed.
        """
        rates, _ = self.within(moves)
        leaving = self.moves[moves] @ (~moves & ~is_unknown).astype(float)
        time = np.zeros(len(moves))
        time[moves] = self.eliminated(rates, leaving).time_in_each(self.start[0][moves]) / self.fastest
        return float(time.sum()), (time @ self.moves) * is_unknown

    def _mean_time(self, sets: Sets) -> Solution:
        """Nothing bounds the wait of a path that leaves the list, so it is taken to be long, but not endless."""
        is_stuck = sets.moves & ~can_reach(sparse.diags_array(sets.moves * 1.0) @ self.moves, ~sets.moves)
        flow = self.flow(sets.moves & ~is_stuck, self.start[0], None)
        leaks = flow.ended * sets.is_unknown + self.start[1]
        longest = time = float(flow.time.sum())
        if flow.endless > NEGLIGIBLE:
            return Solution(math.inf, 0.0, 0 * leaks)
        if 0 < leaks.sum() < 1 / LONGEST_WAIT:
            longest, held = self._held_back(sets.moves & ~is_stuck, sets.is_unknown)
            leaks = np.minimum(held, 1) + self.start[1]
        missing = longest * float(leaks.sum()) * LONGEST_WAIT + (longest - time) * (longest > time * (1 + NEGLIGIBLE))
        return Solution(time, missing, leaks, float(flow.ended[is_stuck].sum()))

    def solve(self, level: float, share_of_the_horizon: float = 1.0) -> Solution:
        sets = self.sets(level)
        if self.spec.passage_time:
            return self._mean_time(sets)
        flow = self._flow_for(sets, self.spec.horizon and self.spec.horizon * share_of_the_horizon)
        leaks = flow.ended * sets.is_unknown + self.start[1]
        value = float(flow.ended[sets.counts].sum())
        missing = float(leaks.sum()) + flow.endless * (not self.chain.problem.is_first_passage)
        overcounted = value * min(missing, 1) * bool(self.spec.long_run)
        return Solution(value - overcounted, missing + overcounted, leaks)

    def still_running(self, level: float) -> float:
        sets = self.sets(level)
        return float(self._flow_for(sets, self.spec.horizon).ended[sets.moves].sum())

    def plain_jumps(self, level: float) -> float:
        """Of one path, on average."""
        return float(self._flow_for(self.sets(level), self.spec.horizon).time @ self.moves.sum(axis=1))
