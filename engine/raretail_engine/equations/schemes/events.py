"""Events and running extremes as assignments, which `kernels/events.py` makes around each move of a path.

Between two steps a margin is a Brownian bridge, so a test can turn true and false again unseen. The chance of that is
drawn, as for a first passage. A path that has crossed is moved back onto the boundary and the event is applied there.
The noise or the time that was left over is then spent from the new state, so a reset loses nothing of its step.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from raretail_engine.equations.algebra import STEP, Algebra, Term, applied, both, either, larger, smaller, sum_of, where
from raretail_engine.equations.events import FIRST_DUE_ROW, TIME
from raretail_engine.equations.schemes.domains import Bound
from raretail_engine.equations.schemes.until import (
    JUST_OVER,
    Boundary,
    boundaries_of,
    further_on,
    margins_of,
    rate_of_change,
    written_out,
)
from raretail_engine.equations.schemes.watching import covariance, effects_of_noises
from raretail_engine.equations.scope import parameter
from raretail_engine.equations.structure import ORDERINGS, has_events_on_the_way
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Assignment, Event, Extreme, Node, lets_used

LEAST_LOG_UNIFORM = -12.0  # A bridge that is less likely to cross is taken not to, and needs no draw.
PENDING = Node("noted")  # The number, from 1, of an event that is due.
Assignments = tuple[Assignment, ...]


class Stage(NamedTuple):
    """It is made if any of its tests holds at any site, and would otherwise change nothing."""

    tests: tuple[Node, ...]
    assignments: Assignments = ()
    uniforms: Node | None = None  # The notes that are to be drawn first.


class Lookout(NamedTuple):
    """`before` is made before a move. After it come the stages, ever dearer, for as long as their tests hold."""

    before: Assignments
    stages: tuple[Stage, ...]
    is_timed: bool = False  # It is for the events at given times.


@dataclass(frozen=True)
class EventSteps:
    """Where `on_the_way` is empty, `at_a_change` spans the wait for a jump too."""

    rows: int  # Of notes. The first so many are 0 unless an event is due:
    cleared_rows: int
    on_the_way: tuple[Lookout, ...]
    at_a_change: tuple[Lookout, ...]
    at_the_start: Assignments
    back: Assignments
    landing: Assignments
    forth: Assignments
    times_so_far: Node  # Of all events at given times.
    is_discrete: bool


def _anywhere(term: Term) -> Term:
    return Term(Node("max", (term.node,))) if term.node.size else term


def _largest(terms: list[Term]) -> Term:
    half = len(terms) // 2
    return larger(_largest(terms[:half]), _largest(terms[half:])) if half else terms[0]


class _Crossing(NamedTuple):
    start: Term  # The margin before the move.
    is_possible: Term
    has_happened: Term
    time_since: Term
    excess_by_noise: Term  # How far beyond the boundary the path ends, less what the drift has added since.


class _Writer:
    def __init__(self, system: System, algebra: Algebra, is_continuous: bool, is_stiff: bool) -> None:
        dynamics = system.dynamics
        self.system = system
        self.algebra = algebra
        self.is_continuous = is_continuous and (dynamics.flows or has_events_on_the_way(dynamics))
        self.events = dynamics.events.each if dynamics.events else ()
        self.rows = FIRST_DUE_ROW + sum(event.due.rows for event in self.events)
        self.before: list[Assignment] = []
        watched = [event for event in self.events if event.test and self.is_continuous]
        self.boundaries = {
            event: boundaries_of(algebra, event.test or event.level, Node("number")) for event in watched
        }
        moved = {row for each in self.boundaries.values() for boundary in each for row, _ in boundary.way}
        self.noises = {
            e.row: applied("sqrt", sum_of([Term(n.factor) ** 2 for n in e.noises]))
            for e in algebra.equations
            if e.row in moved
        }
        self.carried = {row: self.note(algebra.sizes[row]) for row in self.noises}  # In units of the variable's noise.
        sizes = dict.fromkeys(event.due.size for event in watched if not is_stiff)
        self.overdue = {size: self.note(size) for size in sizes}  # The time since the crossing.
        self.cleared_rows = self.rows
        self.extremes_before: dict[Extreme, Term] = {}
        self.uniforms = self.note(max((event.due.size or 0 for event in watched), default=0) or None).node

    def note(self, size: int | None) -> Term:
        self.rows += size or 1
        return Term(Node("noted", size=size, index=self.rows - (size or 1)))

    def earlier(self, term: Term) -> Term:
        """Its value before the move."""
        roots = (term.node, *(self.algebra.lets[index] for index in lets_used(self.algebra.lets, term.node)))
        if not any(root.uses("state", "lag", "t", "noted") for root in roots):
            return term
        noted = self.note(term.node.size)
        self.before.append(Assignment(noted.node, term.node))
        return noted

    def at_once(self, pairs: list[tuple[Term, Term]]) -> Assignments:
        """Lets are worked out first, so every value is of the state and the notes from before."""
        return tuple(
            Assignment(target.node, self.algebra.as_ring(value, target.node.size).node) for target, value in pairs
        )

    def stage(self, tests: list[Term], pairs: list[tuple[Term, Term]], draws: bool = False) -> Stage:
        return Stage(tuple(test.node for test in tests), self.at_once(pairs), self.uniforms if draws else None)

    def lookout(self, *stages: Stage) -> Lookout:
        before, self.before = tuple(self.before), []
        return Lookout(before, stages)

    def log_uniform(self, size: int | None) -> Term:
        return larger(applied("log", replace(self.uniforms, size=size)), LEAST_LOG_UNIFORM)

    def of_an_extreme(self, extreme: Extreme, is_bridged: bool) -> Lookout:
        """It starts afresh until the spin-up is over."""
        sign = 1 if extreme.over == "max" else -1
        further = larger if sign > 0 else smaller
        held, end = Term(extreme.variable), Term(extreme.value)
        is_early = either(self.earlier(TIME) < 0, TIME <= 0)
        if is_bridged and (self.carried or self.overdue):
            self.extremes_before[extreme] = self.earlier(held)
        is_near = either(is_early, sign * (end - held) > 0)
        reached = further(held, end)
        effects = effects_of_noises(self.algebra, extreme.value) if is_bridged and self.is_continuous else {}
        variance = covariance(effects, effects) * STEP
        if not variance.is_zero:
            start, variance = self.earlier(end), (self.earlier(variance) + variance) * 0.5
            is_near = either(is_near, -2 * (held - start) * (held - end) > variance * LEAST_LOG_UNIFORM)
            reach = applied("sqrt", (end - start) ** 2 - 2 * variance * self.log_uniform(None))
            reached = further(reached, (start + end + sign * reach) * 0.5)
        return self.lookout(self.stage([is_near], [(held, where(is_early, end, reached))], not variance.is_zero))

    def _crossing(self, boundary: Boundary, is_timed: bool) -> _Crossing:
        """The time is the mean for a bridge that has crossed, with Boyd's approximation of Mills's ratio."""
        end, variance = Term(written_out(self.algebra.lets, boundary.margin)), Term(boundary.variance)
        start, variance = self.earlier(end), (self.earlier(variance) + variance) * 0.5
        has_crossed = both(-2 * start * end > variance * self.log_uniform(end.node.size), start <= 0)
        has_crossed = both(has_crossed, Term(boundary.decides))
        way = abs(end) - start
        share_before = -np.pi * start / ((np.pi - 1) * way + applied("sqrt", way * way + 2 * np.pi * variance))
        since = self.algebra.named(STEP * (1 - share_before) * (1 - JUST_OVER)) if is_timed else Term(0)
        by_drift = since * rate_of_change(self.algebra, end) if is_timed else 0
        by_noise = end - by_drift - applied("sqrt", variance) * JUST_OVER
        return _Crossing(start, start * end <= variance * (-LEAST_LOG_UNIFORM / 2), has_crossed, since, by_noise)

    def _time_since_crossing(self, event: Event, has_turned: Term, overdue: Term) -> Term:
        """Without noise: by one step of Newton's method, for the comparison that came to hold last."""
        for margin, _ in margins_of(self.algebra, event.test or event.level):
            time = self.algebra.named(margin / rate_of_change(self.algebra, margin) * (1 - JUST_OVER))
            is_recent = both(margin > 0, both(time > 0, time < where(overdue, overdue, 2 * STEP)))
            is_the_one = both(has_turned, is_recent)
            overdue = self.algebra.named(where(is_the_one, smaller(time, STEP), overdue))
        return overdue

    def as_due(self, due: dict[Event, Term]) -> list[tuple[Term, Term]]:
        named = {event: self.algebra.named(larger(Term(event.due), fires)) for event, fires in due.items()}
        numbers = [_anywhere(fires) * (self.events.index(event) + 1) for event, fires in named.items()]
        return [
            *((Term(event.due), fires) for event, fires in named.items()),
            (Term(PENDING), _largest([Term(PENDING), *numbers])),
        ]

    def _is_one_comparison(self, event: Event) -> bool:
        """By noise. Its margin then says all."""
        boundaries = self.boundaries.get(event, ())
        return len(boundaries) == 1 and bool(event.test and event.test.op in ORDERINGS and boundaries[0].way)

    def of_events(self, events: list[Event], is_bridged: bool) -> Lookout:
        """Those with a test, or those without.

        At a change, a test that has just fired counts as true, even if the path has left its boundary again.
        """
        near, due = [], {}
        carried, overdue = (dict(self.carried), dict(self.overdue)) if is_bridged and events[0].test else ({}, {})
        for event in events:
            size = event.due.size
            level = Term(event.level)
            boundaries = self.boundaries.get(event, ()) if is_bridged else ()
            crossings = [self._crossing(boundary, size in overdue) for boundary in boundaries]
            if event.test and boundaries and self._is_one_comparison(event):
                was = applied(">=" if "=" in event.test.op else ">", crossings[0].start, 0)
                near.append(crossings[0].is_possible)
            else:
                was = self.earlier(level if is_bridged else larger(level, event.due))
                near.append(reduce(either, [level > was, *(both(each.is_possible, was == 0) for each in crossings)]))
            fires = [Term(level > was)]
            for boundary, crossing in zip(boundaries, crossings, strict=True):
                fires.append(crossed := self.algebra.named(both(crossing.has_happened, was == 0)))
                ways = boundary.way if boundary.margin.size == size else ()
                if ways and size in overdue:
                    overdue[size] = self.algebra.named(where(crossed, crossing.time_since, overdue[size]))
                for row, way in ways:
                    share = crossing.excess_by_noise * Term(way) / self.noises[row]
                    carried[row] = self.algebra.named(where(both(crossed, way), share, carried[row]))
            if event.test and size in overdue and not any(boundary.way for boundary in boundaries):
                overdue[size] = self._time_since_crossing(event, fires[0], overdue[size])
            due[event] = _largest(fires)
        draws = is_bridged and any(self.boundaries.get(event) for event in events)
        left_over = [(self.carried[row], term) for row, term in carried.items()]
        left_over += [(self.overdue[size], term) for size, term in overdue.items()]
        are_tests = bool(events[0].test) and not draws
        return self.lookout(
            *[self.stage([Term(event.level) for event in events], [])] * are_tests,
            self.stage(near, self.as_due(due), draws),
            *[self.stage([Term(PENDING)], left_over)] * bool(left_over),
        )

    def lookouts(self, events: list[Event], is_bridged: bool) -> tuple[Lookout, ...]:
        of_extremes = [self.of_an_extreme(extreme, is_bridged) for extreme in self.system.dynamics.extremes]
        kinds = ([event for event in events if bool(event.test) == has_a_test] for has_a_test in (True, False))
        return (
            *of_extremes,
            *(self.of_events(kind, is_bridged)._replace(is_timed=not kind[0].test) for kind in kinds if kind),
        )

    def carrying(self, direction: int, bounds: tuple[tuple[int, Bound], ...]) -> list[tuple[Term, Term]]:
        pairs = []
        for equation in self.algebra.equations:
            row, state = equation.row, Term(equation.variable)
            parts = [
                (time, Term(equation.change)) for size, time in self.overdue.items() if size in (None, equation.size)
            ]
            parts += [(self.carried[row], self.noises[row])] if row in self.carried else []
            shift = self.algebra.named(sum_of([where(left, left * speed, 0) for left, speed in parts]))
            moved = state + direction * shift
            for bound in (bound for bounded, bound in bounds if bounded == row):
                edge = Term(self.system.scope.lift(parameter(bound.value)))
                moved = (larger if bound.side > 0 else smaller)(moved, edge)
            pairs += [] if shift.is_zero else [(state, where(shift, moved, state))]
        return pairs

    def going_back(self, bounds: tuple[tuple[int, Bound], ...]) -> list[tuple[Term, Term]]:
        """A running extreme of what is moved back never went as far as the step took it."""
        pairs = self.carrying(-1, bounds)
        way = {state.node.index: Term(moved - state) for state, moved in pairs}
        on_the_boundary = further_on(self.algebra, way, Term(0), Term(1))
        for extreme, before in self.extremes_before.items():
            held, reached = Term(extreme.variable), on_the_boundary(extreme.value)
            further = larger if extreme.over == "max" else smaller
            pairs.append((held, where(reached != Term(extreme.value), further(before, reached), held)))
        return pairs


def event_steps(
    system: System, algebra: Algebra, bounds: tuple[tuple[int, Bound], ...], is_continuous: bool, is_stiff: bool
) -> EventSteps:
    """A stiff drift does not bear being followed in a straight line, so there only the noise is carried over."""
    dynamics = system.dynamics
    writer = _Writer(system, algebra, is_continuous, is_stiff)
    events = list(writer.events)
    moves = dynamics.flows or has_events_on_the_way(dynamics)
    on_the_way = writer.lookouts(events, is_bridged=True) if moves else ()
    at_a_change = writer.lookouts([event for event in events if event.test or not moves], is_bridged=False)
    at_zero = {event: Term(Term(event.level) > 0) for event in events if not event.test}
    served = tuple(Assignment(node, Node("number")) for node in (PENDING, *(event.due for event in events)))
    spent = tuple(
        Assignment(left.node, Node("number")) for left in (*writer.carried.values(), *writer.overdue.values())
    )
    return EventSteps(
        rows=writer.rows,
        cleared_rows=writer.cleared_rows,
        on_the_way=on_the_way,
        at_a_change=at_a_change,
        at_the_start=writer.at_once(writer.as_due(at_zero))
        if dynamics.events and dynamics.events.fires_at_zero
        else (),
        back=writer.at_once(writer.going_back(bounds)),
        landing=dynamics.events.landing + served if dynamics.events else (),
        forth=writer.at_once(writer.carrying(1, bounds)) + spent,
        times_so_far=sum_of([Term(event.level) for event in at_zero]).node,
        is_discrete=dynamics.scheme == "map",
    )
