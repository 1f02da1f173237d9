"""Which expression gave a number that is not finite, and by what operation."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from raretail_engine.equations.functions import PARTS_OF_LAWS
from raretail_engine.equations.interpreter import Array, Interpreter
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node


class Cause(Enum):
    ROOT = auto()
    POWER = auto()
    LOG = auto()
    ZERO_OVER_ZERO = auto()
    DIVISION = auto()
    DOMAIN = auto()
    LAW = auto()
    DELAY = auto()
    OVERFLOW = auto()


@dataclass(frozen=True)
class Diagnosis:
    field: str
    cause: Cause
    operation: str
    arguments: list[float]
    point: int


def _cause(op: str, arguments: list[float]) -> Cause:
    first, last = arguments[0], arguments[-1]
    if op == "/" and last == 0:
        return Cause.DIVISION if first else Cause.ZERO_OVER_ZERO
    if op == "delay":
        return Cause.DELAY
    if op == "**" and first <= 0:
        return Cause.POWER
    if op in PARTS_OF_LAWS and op != "between" and abs(last) < math.inf:
        return Cause.LAW
    if op in ("asin", "acos", "acosh", "atanh", "log1p"):
        return Cause.DOMAIN
    if op == "mod" and last == 0:
        return Cause.DIVISION
    return Cause.ROOT if op == "sqrt" else Cause.LOG if op in ("log", "log10", "log2") else Cause.OVERFLOW


def diagnose(system: System, fields: dict[str, Node], evaluate: Interpreter, largest: float) -> Diagnosis | None:
    """The first fault among the fields, at any of the interpreter's points. Numbers beyond `largest` overflow."""
    let_fields = {node.index: field for field, node in system.fields.items() if field.startswith("model.let.")}

    def is_bad(node: Node) -> Array:
        bad: Array = ~(np.abs(evaluate(node)[0]) <= largest)
        return bad

    def at(node: Node, site: int, point: int) -> float:
        values = evaluate(node)[0]
        return float(values[site % len(values), point % values.shape[1]])

    def trace(field: str, node: Node, site: int, point: int) -> Diagnosis:
        if node.op == "let":
            let = system.dynamics.lets[node.index]
            there = (site * bool(node.size) + int(node.number)) % let.rows
            return trace(let_fields.get(node.index, field), let, there, point)
        suspects = [node.args[1 if at(node.args[0], site, point) else 2]] if node.op == "where" else node.args
        for arg in suspects:
            for there in range(arg.rows) if arg.size and not node.size else [site]:
                if not abs(at(arg, there, point)) <= largest:
                    return trace(field, arg, there, point)
        arguments = [at(arg, site, point) for arg in node.args] or [at(node, site, point)]
        return Diagnosis(field, _cause(node.op, arguments), node.op, arguments, point)

    for field, node in fields.items():
        if len(places := np.argwhere(is_bad(node))):
            return trace(field, node, *map(int, places[0]))
    return None
