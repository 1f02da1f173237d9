"""`running_max` and `running_min`. Each becomes a variable of the model, which the kernels keep up to date."""

import ast
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from raretail_engine.equations.algebra import Algebra, Term
from raretail_engine.equations.checking import check
from raretail_engine.equations.reading import Reader
from raretail_engine.equations.syntax import Syntax, parse
from raretail_engine.equations.tree import DRAWS, Dynamics, Extreme, Node
from raretail_engine.equations.words import RUNNING
from raretail_engine.errors import refusal
from raretail_engine.spec.model import Model, Variable

MOST_EXTREMES = 20


class Running(NamedTuple):
    variable: str
    over: str
    argument: Syntax


def running_extremes_in(model: Model, further: dict[str, str]) -> dict[str, Running]:
    """By their spelling. `further` are expressions outside the model, by their fields."""
    names = {*model.parameters, *model.state, *model.let}
    found: dict[str, Running] = {}
    for field, text in sorted((model.expressions | further).items()):
        syntax = parse(text, field, names) if "running_" in text else None
        for call in ast.walk(syntax.root) if syntax else ():
            if not (syntax and isinstance(call, ast.Call) and len(call.args) == 1):
                continue
            if (name := syntax.name(call.func)) in RUNNING.keys() - names:
                variable = f"{name}_{len(found) + 1}"
                while variable in names:
                    variable += "_"
                running = Running(variable, RUNNING[name], replace(syntax, root=call.args[0]))
                found.setdefault(syntax.spelling(call), running)
    if len(found) > MOST_EXTREMES:
        raise refusal("model", f"a spec has at most {MOST_EXTREMES} running extremes")
    return found


def with_their_variables(model: Model, extremes: dict[str, Running]) -> Model:
    added = {running.variable: Variable(initial="0") for running in extremes.values()}
    return model.model_copy(update={"state": model.state | added})


def extreme_of(reader: Reader, running: Running) -> Extreme:
    syntax = replace(running.argument, field=f"the running_{running.over} in {running.argument.field}")
    value = check(reader.scope, running.argument)
    if value.size:
        raise syntax.fault(syntax.root, f"this has a value at each site; reduce it, as in {running.over}(x)")
    return Extreme(reader.scope.names[running.variable], running.over, reader.finished(syntax, value, *DRAWS))


def with_extremes(dynamics: Dynamics, extremes: list[Extreme]) -> Dynamics:
    """Inner ones come first, and each starts at its argument's initial value."""
    needs = {each: [inner for inner in extremes if inner.variable in dynamics.nodes(each.value)] for each in extremes}
    try:
        ordered = tuple(TopologicalSorter(needs).static_order())
    except CycleError:
        raise refusal("model.let", "a running extreme cannot be taken of itself") from None
    algebra = Algebra(dynamics)
    initial = {equation.row: equation.initial for equation in dynamics.equations}

    def at_the_start(node: Node) -> Node:
        is_of_the_state = node.op in ("state", "lag")
        whole = algebra.as_ring(Term(initial[node.index]), algebra.sizes[node.index]) if is_of_the_state else None
        return algebra.seen_from(node, whole).node if whole else node

    for extreme in ordered:
        initial[extreme.variable.index] = algebra.rewriter(at_the_start)(extreme.value).node
    equations = tuple(replace(equation, initial=initial[equation.row]) for equation in dynamics.equations)
    return replace(dynamics, equations=equations, lets=tuple(algebra.lets), extremes=ordered)
