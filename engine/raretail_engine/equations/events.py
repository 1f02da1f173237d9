"""Events as trees. Each has a level, and fires when that rises: a test as 0 or 1, or the number of its times so far."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raretail_engine.equations import tables
from raretail_engine.equations.algebra import Algebra, Term, applied, larger, sum_of
from raretail_engine.equations.changes import Change, changed_state
from raretail_engine.equations.checking import check
from raretail_engine.equations.parameters import known_numbers
from raretail_engine.equations.reading import Reader
from raretail_engine.equations.scope import KNOWN, Scope, parameter
from raretail_engine.equations.tree import DRAWS, HORIZON, Assignment, Dynamics, Event, Events, Node
from raretail_engine.errors import refusal
from raretail_engine.spec import model as spec

FIRST_DUE_ROW = 1  # Among the notes. Row 0 has the number of an event that is due, from 1.
EARLY = 1e-10  # Of the time. A step that is meant to end at an event's time then reaches it, however it is rounded.
COMPARED_TIMES = 8  # More are looked up in a table.
TIME = Term(Node("t"))


class Trigger(NamedTuple):
    level: Node
    test: Node | None  # None for an event at given times.
    changes: list[Change]


def _count_of_times(scope: Scope, given: spec.Event, field: str) -> Node:
    assert given.at is not None
    times = np.atleast_1d(known_numbers(scope, given.at, field))
    if times.ndim > 1 or times[0] < 0 or (np.diff(times) <= 0).any():
        raise refusal(field, "must be a time, or a list of times that increase, and none before 0")
    scope.event_times += times.tolist()
    scope.event_gaps += np.diff(times).tolist()
    times = times - EARLY * (times + scope.constants[HORIZON])
    if len(times) <= COMPARED_TIMES:
        return sum_of([Term(Term(scope.lift(parameter(time))) <= TIME) for time in times]).node
    line = np.append(times[0] - scope.constants[HORIZON], times), np.arange(len(times) + 1.0)
    place = scope.place(("times", len(scope.event_times), 0), tables.laid_out(*line))
    return applied("floor", Term(Node("interp", (TIME.node,), index=place, number=len(times) + 2))).node


def _count_of_periods(scope: Scope, text: str, field: str) -> Node:
    period = known_numbers(scope, text, field)
    if period.ndim or period <= 0:
        raise refusal(field, "must be one time, above 0")
    scope.event_periods.append(float(period))
    scope.event_gaps.append(float(period))
    frequency = Term(scope.lift(parameter((1 + EARLY) / float(period))))
    return larger(applied("floor", TIME * frequency), 0).node


def _test(reader: Reader, text: str, field: str) -> Node:
    syntax = reader.scope.parse(text, field)
    test = check(reader.scope, syntax)
    if test.op in KNOWN:
        raise syntax.fault(syntax.root, "this never changes, so it cannot turn true; for given times, write `at`")
    return replace(reader.finished(syntax, test, *DRAWS), columns=test.columns)


def trigger_of(reader: Reader, index: int, given: spec.Event) -> Trigger:
    field = spec.field_of("events", index, given)
    if sum(key is not None for key in (given.when, given.at, given.every)) != 1:
        raise refusal(field, "needs exactly one of when, at and every")
    test = None
    if given.when is not None:
        test = _test(reader, given.when, f"{field}.when")
        level = replace(Term(Term(test) != 0).node, columns=test.columns)
    elif given.every is not None:
        level = _count_of_periods(reader.scope, given.every, f"{field}.every")
    else:
        level = _count_of_times(reader.scope, given, f"{field}.at")
    changes = reader.changes(field, level, given)
    if level.size and any(change.replaces and not change.target.size for change in changes):
        message = "several sites may fire at once, so they cannot set a single number; to count them, use `change`"
        raise refusal(f"{field}.set", message)
    return Trigger(level, test, changes)


def with_events(dynamics: Dynamics, triggers: list[Trigger], fires_at_zero: bool) -> Dynamics:
    algebra = Algebra(dynamics)
    each = []
    row = FIRST_DUE_ROW
    for level, test, changes in triggers:
        draws = dynamics.draws_in([change.amount for change in changes])
        each.append(Event(level, test, Node("noted", size=level.size, index=row), draws))
        row += level.rows
    state = changed_state(
        algebra, [(event.due, trigger.changes) for event, trigger in zip(each, triggers, strict=True)]
    )
    landing = tuple(
        Assignment(old.node, algebra.named(state[row]).node)
        for row, old in algebra.state.items()
        if state[row].node != old.node
    )
    return replace(dynamics, lets=tuple(algebra.lets), events=Events(tuple(each), landing, fires_at_zero))
