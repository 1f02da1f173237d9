"""The states of a model of counts that have been listed so far, and the moves between them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from raretail_engine.equations.interpreter import Array, Interpreter
from raretail_engine.equations.schemes.start import initial_state, interpreter_at
from raretail_engine.equations.tree import Node
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.listing.effort import Effort, TooDearError, seconds_for
from raretail_engine.spec.job import sign_of

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
NUMBERS_AT_A_TIME = 2_000_000
NEARLY_AS_LIKELY = 1e-3  # States down to this share of the likeliest are expanded together.
ENTRIES_PER_LOOKUP = 300
LEAST_CHANCE = 1e-300


class Chain:
    """A state is *expanded* once its moves are known. The states that they lead to are listed, and so have a number.

    Each column of `targets` and `rates` is one jump at one site. State 0 is the start.
    """

    def __init__(self, problem: Problem, effort: Effort, most_states: int) -> None:
        jumps = problem.system.dynamics.jumps
        assert jumps
        self.problem = problem
        self.jumps = jumps
        self.effort = effort
        self.most_states = most_states
        self.within: tuple[float, float] | None = None  # If set, paths stop outside these values, and by `until`.
        self.system, self.until = problem.until_test
        self.jump_of_column = np.repeat(np.arange(len(jumps.rates)), [rate.rows for rate in jumps.rates])
        self.terms = sum(1 for _ in self.system.dynamics.nodes(*self.system.dynamics.jump_roots))
        self.numbers: dict[bytes, int] = {}
        self._columns: dict[str, NDArray[Any]] = {
            "states": np.empty((0, self.system.dynamics.rows)),
            "targets": np.empty((0, jumps.rows), np.int32),
            "rates": np.empty((0, jumps.rows)),
            "values": np.empty(0),
            "chances": np.empty(0),
            "depths": np.empty(0, np.int32),  # The moves from the start, by the way that it was first found.
            "ends": np.empty(0, bool),
            "is_expanded": np.empty(0, bool),
        }
        self._number(initial_state(problem.system, 0.0)[:, None])

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def states(self) -> Array:
        return self._columns["states"][: len(self)]

    @property
    def targets(self) -> NDArray[np.int32]:
        return self._columns["targets"][: len(self)]

    @property
    def rates(self) -> Array:
        return self._columns["rates"][: len(self)]

    @property
    def values(self) -> Array:
        """The observable, as an outcome that counts if it is above a level."""
        return self._columns["values"][: len(self)]

    @property
    def ends(self) -> Mask:
        """Where `until` holds."""
        return self._columns["ends"][: len(self)]

    @property
    def is_expanded(self) -> Mask:
        return self._columns["is_expanded"][: len(self)]

    def _rows(self, evaluate: Interpreter, nodes: list[Node], rows: list[int], count: int) -> Array:
        filled = np.empty((sum(rows), count))
        first = 0
        for node, own in zip(nodes, rows, strict=True):
            filled[first : first + own] = evaluate(node)[0]
            first += own
        return filled

    def _make_room(self) -> None:
        if len(self) > (room := len(self._columns["values"])):
            for name, column in self._columns.items():
                self._columns[name] = np.zeros((min(2 * len(self), self.most_states), *column.shape[1:]), column.dtype)
                self._columns[name][:room] = column

    def _number(self, states: Array) -> Indices:
        """Lists those that are new. Each column is a state."""
        by_row = np.ascontiguousarray(states.T) + 0.0  # Adding zero turns minus zero into zero.
        keys = by_row.view(f"V{by_row.itemsize * len(states)}").ravel().tolist()
        known = len(self)
        numbers = np.array([self.numbers.setdefault(key, len(self.numbers)) for key in keys], np.intp)
        if len(self) <= self.most_states:
            self._make_room()
            self.states[numbers] = by_row
            if self._observe(known):
                return numbers
        while len(self) > known:
            self.numbers.popitem()
        raise TooDearError

    def _observe(self, known: int) -> bool:
        """The states after those known. Says whether all is finite. If not, sampling names the fault."""
        evaluate = interpreter_at(self.system, self.states[known:].T, 0.0)
        values = sign_of(self.problem.spec) * evaluate(self.problem.observable)[0][0]
        self.values[known:] = np.nextafter(values, np.inf) if self.problem.spec.inclusive else values
        self.ends[known:] = evaluate(self.until)[0][0] != 0 if self.until else False
        return bool(np.isfinite(values).all() and np.isfinite(self.states[known:]).all())

    def _expand(self, chosen: Indices) -> None:
        """A state with a rate that is no rate stays as it is, so that its weight counts as left out."""
        states = self.states[chosen].T
        nodes = list(self.jumps.rates)
        rates = self._rows(interpreter_at(self.system, states, 0.0), nodes, [n.rows for n in nodes], len(chosen)).T
        is_sound = np.asarray(((rates >= 0) & (rates < np.inf)).all(axis=1))
        source, column = np.nonzero((rates > 0) & is_sound[:, None])
        entries = len(source) * (self.terms + self.jumps.rows + ENTRIES_PER_LOOKUP)
        self.effort.spend(seconds_for(calls=30 + self.terms, entries=entries))
        evaluate = interpreter_at(self.system, states[:, source], 0.0)
        evaluate.inputs["fired"] = (np.arange(self.jumps.rows)[:, None] == column).astype(float), None
        landing = self.jumps.landing
        known = len(self)
        targets = self._number(
            self._rows(evaluate, [e.change for e in landing], [e.rows for e in landing], len(source))
        )
        self._columns["depths"][targets[targets >= known]] = (
            self._columns["depths"][chosen[source[targets >= known]]] + 1
        )
        rate = rates[source, column] * (targets != chosen[source])
        self.targets[chosen[source], column] = targets
        self.rates[chosen[source], column] = rate
        self.is_expanded[chosen] = is_sound
        chances = self._columns["chances"]
        shares = rate / rates.sum(axis=1)[source]
        np.add.at(chances, targets, np.maximum(chances[chosen[source]] * shares, LEAST_CHANCE))

    def _may_move(self, states: Indices) -> Indices:
        """Those of them that a path can leave."""
        if not self.within:
            return states
        low, high = self.within
        return states[~self.ends[states] & (self.values[states] > low) & (self.values[states] <= high)]

    def _expand_in_turns(self, waiting: Indices, count: int, priorities: Callable[[Indices], Array]) -> None:
        at_a_time = max(NUMBERS_AT_A_TIME // (self.jumps.rows * (self.jumps.rows + self.states.shape[1])), 1)
        while count > 0 and len(waiting):
            own = priorities(waiting)
            first = min(int(np.count_nonzero(own >= NEARLY_AS_LIKELY * own.max())), count, at_a_time)
            order = np.argsort(-own, kind="stable")
            known = len(self)
            self._expand(waiting[order[:first]])
            waiting = np.concatenate([waiting[order[first:]], self._may_move(np.arange(known, len(self)))])
            self.effort.spend(seconds_for(entries=20 * len(waiting)))
            count -= first

    def grow(self, leaks: Array, count: int) -> bool:
        """Expands so many more states, likeliest first, given the weight that leaks into each. False if it has none."""
        self._columns["chances"][: len(self)] = leaks
        before = np.count_nonzero(self.is_expanded)
        self._expand_in_turns(np.flatnonzero(leaks > 0), count, lambda states: self._columns["chances"][states])
        return bool(np.count_nonzero(self.is_expanded) > before)

    def broaden(self, count: int) -> None:
        """Expands so many more, nearest to the start first, however unlikely they are."""

        def is_nearest(states: Indices) -> Array:
            depths = self._columns["depths"][states]
            return np.asarray(depths == depths.min(), float)

        self._expand_in_turns(self._may_move(np.flatnonzero(~self.is_expanded)), count, is_nearest)

    def shrink_to(self, expanded: Mask) -> None:
        """Forgets the moves of the states that have been expanded since then."""
        self.is_expanded[:] = np.pad(expanded, (0, len(self) - len(expanded)))
        self.rates[~self.is_expanded] = 0

    def moves(self, rates: Array) -> Any:
        """As a sparse matrix, from the row's state to the column's."""
        self.effort.spend(seconds_for(calls=30, entries=5 * rates.size))
        starts = np.arange(0, rates.size + 1, self.jumps.rows)
        matrix = sparse.csr_array((rates.flatten(), self.targets.flatten(), starts), shape=(len(self), len(self)))
        matrix.eliminate_zeros()
        return matrix
