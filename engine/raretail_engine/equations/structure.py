"""What can be told about equations from their form alone."""

import math
from collections.abc import Callable
from typing import TypeVar

from raretail_engine.equations.system import System
from raretail_engine.equations.tree import DRAWS, Dynamics, Node

Fact = TypeVar("Fact")
ORDERINGS = ("<", "<=", ">", ">=")
STAIRCASES = ("floor", "ceil", "round", "trunc", "sign", "heaviside", "==", "!=", *ORDERINGS)


def _facts(dynamics: Dynamics, roots: list[Node], rule: Callable[[Node, list[Fact]], Fact]) -> list[Fact]:
    """Of each root, by a rule that gives a node's from those of its arguments."""
    of_lets: dict[int, Fact] = {}

    def fact(node: Node) -> Fact:
        return of_lets[node.index] if node.op == "let" else rule(node, [fact(arg) for arg in node.args])

    for index in dynamics.lets_used(*roots):
        of_lets[index] = fact(dynamics.lets[index])
    return [fact(root) for root in roots]


def is_noiseless(system: System) -> bool:
    """Whether every draw in a step, if there is any, is multiplied by zero."""

    def kind(node: Node, args: list[str]) -> str:
        if node.op in ("number", "constant"):
            return "fixed" if (system.scope.constants[node.index] if node.op == "constant" else node.number) else "zero"
        if (node.op == "*" and "zero" in args) or (node.op in ("/", "sqrt", "abs", "negative") and args[0] == "zero"):
            return "zero"
        if node.op in ("+", "-") and args == ["zero", "zero"]:
            return "zero"
        return "random" if node.op in DRAWS or "random" in args else "fixed"

    return "random" not in _facts(system.dynamics, system.dynamics.step_roots, kind)


def _are_linear(dynamics: Dynamics, roots: list[Node], degree_of_time: float) -> bool:
    def degree(node: Node, args: list[float]) -> float:
        if node.op in ("+", "-", "negative", "sum", "mean", "@") or (node.op == "where" and not args[0]):
            return max(args)
        if node.op == "*" or (node.op == "/" and not args[1]):
            return sum(args)
        if node.op == "lag" and any(args):
            return math.inf
        leaves = {"state": 1, "normal": 1, "uniform": math.inf, "t": degree_of_time, "lag": max(degree_of_time, 1)}
        return leaves.get(node.op, math.inf if any(args) else 0)

    return max(_facts(dynamics, roots, degree)) <= 1


def has_linear_drift(dynamics: Dynamics) -> bool:
    """With coefficients that do not change in time."""
    return _are_linear(dynamics, [equation.change for equation in dynamics.equations], math.inf)


def is_linear_in_the_state(dynamics: Dynamics, node: Node) -> bool:
    return _are_linear(dynamics, [node], 0)


def is_linear(dynamics: Dynamics) -> bool:
    """In the normal draws, at every time. Then the state is Gaussian, and only the observable can branch."""
    roots = [*dynamics.step_roots, *(equation.initial for equation in dynamics.equations)]
    return not (dynamics.jumps or dynamics.has_events) and _are_linear(dynamics, roots, 0)


def cannot_be_chaotic(dynamics: Dynamics) -> bool:
    """Chaos needs equations that bend. In continuous time it also needs three dimensions, of which t may be one."""
    if dynamics.events:  # A reset folds even linear equations, in any dimension.
        return False
    dimensions = dynamics.stored_rows + dynamics.depends_on(dynamics.step_roots, "t")
    return _are_linear(dynamics, dynamics.step_roots, 0) or (dynamics.scheme != "map" and dimensions < 3)


def moves_with_the_flow(dynamics: Dynamics, node: Node) -> bool:
    """Whether it depends on a variable that has drift or noise."""
    flowing = {e.row for e in dynamics.equations if e.noises or e.change != Node("number")}
    return any(part.op in ("state", "lag") and part.index in flowing for part in dynamics.nodes(node))


def has_events_on_the_way(dynamics: Dynamics) -> bool:
    """Whether an event's test, or a running extreme, can change between two steps or jumps."""
    tests = [event.level for event in dynamics.events.each if event.test] if dynamics.events else []
    roots = [*tests, *(extreme.value for extreme in dynamics.extremes)]
    return dynamics.depends_on(roots, "t") or any(moves_with_the_flow(dynamics, root) for root in roots)


def comparisons_in_events(dynamics: Dynamics) -> list[Node]:
    tests = [event.test for event in dynamics.events.each if event.test] if dynamics.events else []
    return [node for node in dynamics.nodes(*tests) if node.op in ORDERINGS]


def has_switches(dynamics: Dynamics, roots: list[Node]) -> bool:
    """Whether the expressions jump as the state moves smoothly."""
    return any(
        node.op in (*STAIRCASES, "mod") and moves_with_the_flow(dynamics, node) for node in dynamics.nodes(*roots)
    )


def has_additive_noise(dynamics: Dynamics) -> bool:
    return not dynamics.depends_on(dynamics.noise_factors, "state")


def has_separate_noises(dynamics: Dynamics) -> bool:
    """Whether no factor of a noise depends on a number that another noise moves. Then the noises commute."""
    equations = {equation.row: equation for equation in dynamics.equations}

    def is_moved_only_by(draw: Node, node: Node) -> bool:
        if node.op == "let":
            return not (draw.size and node.number)
        moving = {noise.draw for noise in equations[node.index].noises} if node.op == "state" else set()
        is_this_site = node.size == draw.size and not node.number
        return not moving or (moving == {draw} and (draw.size is None or is_this_site))

    def is_separate(factor: Node, draw: Node) -> bool:
        nodes = list(dynamics.nodes(factor))
        mixes_sites = any(node.op == "@" or (node.args and node.size is None and node.args[0].size) for node in nodes)
        picks_a_site = any(node.op == "let" and node.size != dynamics.lets[node.index].size for node in nodes)
        return not (draw.size and (mixes_sites or picks_a_site)) and all(is_moved_only_by(draw, node) for node in nodes)

    return all(is_separate(*noise) for equation in dynamics.equations for noise in equation.noises)


def forcings(dynamics: Dynamics, roots: list[Node]) -> list[Node]:
    """The largest parts of the expressions that depend on time and on nothing else that changes."""
    found: list[Node] = []

    def varies_with(node: Node, args: list[tuple[Node, set[str]]]) -> tuple[Node, set[str]]:
        leaves = {node.op} & {"t", "state", "lag", *DRAWS} | {leaf for _, own in args for leaf in own}
        found.extend(arg for arg, own in args if own == {"t"} != leaves)
        return node, leaves

    whole = [node for node, leaves in _facts(dynamics, roots, varies_with) if leaves == {"t"}]
    return found + whole
