"""A model's parameters, worked out: numbers, lists and matrices, which may be expressions of each other."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from raretail_engine.equations.checking import check
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.scope import KNOWN, Scope
from raretail_engine.equations.syntax import Syntax
from raretail_engine.equations.tree import Node
from raretail_engine.errors import refusal
from raretail_engine.spec.fields import MAX_EXACT_INTEGER, MAX_LISTED_NUMBERS, Parameter

MAX_LISTED_EXPRESSIONS = 1000


def in_order(parsed: Mapping[str, list[Syntax]], what: str) -> dict[str, list[str]]:
    """Each name after those that its expressions use, with these."""
    needs = {
        name: {used: (syntax, at) for syntax in own for used, at in syntax.names() if used in parsed}
        for name, own in parsed.items()
    }
    try:
        order = list(TopologicalSorter({name: sorted(needs[name]) for name in sorted(needs)}).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        syntax, at = needs[circle[0]][circle[1]]
        message = f"these {what} are circular: {' -> '.join(circle)}; write one without the others"
        raise syntax.fault(at, message) from None
    return {name: list(needs[name]) for name in order}


def entries(value: Any, field: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for index, entry in enumerate(value):
            yield from entries(entry, f"{field}[{index}]")
    else:
        yield field, value


def known_value(scope: Scope, syntax: Syntax, is_single: bool = False) -> Node:
    """Of an expression of parameters."""
    for name, at in syntax.names():
        if name in scope.own_names and name not in scope.names:
            raise syntax.fault(at, f"this may use only parameters; an expression with {name} goes under model.let")
    node = check(scope, syntax)
    if node.op not in KNOWN:
        raise syntax.fault(syntax.root, "this must be known before the run; what varies goes under model.let")
    if is_single and node.size:
        raise syntax.fault(syntax.root, "this must be a single number")
    if not scope.is_finite(node):
        raise syntax.fault(syntax.root, "this is not a finite number")
    return node


def known_numbers(scope: Scope, given: Parameter, field: str) -> Array:
    """A number, a list or a matrix, any of which may be an expression of parameters."""
    is_listed = isinstance(given, list)
    listed = list(entries(given, field))
    if sum(isinstance(entry, str) for _, entry in listed) > MAX_LISTED_EXPRESSIONS:
        raise refusal(field, f"at most {MAX_LISTED_EXPRESSIONS:,} of these may be expressions")
    values = [
        scope.value_of(known_value(scope, scope.parse(entry, place), is_listed)) if isinstance(entry, str) else entry
        for place, entry in listed
    ]
    return (
        np.reshape(values, np.shape(np.array(given, object))).astype(float) if is_listed else np.array(values[0], float)
    )


def declare_parameters(parameters: Mapping[str, Parameter], scope: Scope) -> None:
    listed = {name: list(entries(value, f"model.parameters.{name}")) for name, value in parameters.items()}
    every = [entry for own in listed.values() for _, entry in own]
    if len(every) > MAX_LISTED_NUMBERS or sum(isinstance(entry, str) for entry in every) > MAX_LISTED_EXPRESSIONS:
        limits = f"{MAX_LISTED_NUMBERS:,} numbers, of which {MAX_LISTED_EXPRESSIONS:,} may be expressions"
        raise refusal("model.parameters", f"together they may hold {limits}")
    parsed = {
        name: {field: scope.parse(entry, field) for field, entry in own if isinstance(entry, str)}
        for name, own in listed.items()
    }
    for name in in_order({name: list(own.values()) for name, own in parsed.items()}, "parameters"):
        scope.names[name] = scope.known(known_numbers(scope, parameters[name], f"model.parameters.{name}"))


def worked_out(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """For a model that has no equations to use them in. What is a whole number is an int."""
    scope = Scope({}, [], set(parameters))
    declare_parameters(parameters, scope)

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(plain, value))
        return int(value) if value.is_integer() and abs(value) <= MAX_EXACT_INTEGER else value

    return {name: plain(scope.value_of(scope.names[name]).tolist()) for name in parameters}
