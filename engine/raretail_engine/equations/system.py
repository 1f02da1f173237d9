"""A model's equations, checked as a whole."""

import math
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from raretail_engine.equations.checking import SITE_INDEX, Scope, parameter
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.syntax import KEYWORDS, Syntax, parse
from raretail_engine.equations.tree import DRAWS, Dynamics, Equation, Node, apply
from raretail_engine.errors import quoted, refusal, suggestion
from raretail_engine.spec.model import Model, Variable

MAX_SITES = 1_000_000
MAX_NODES = 5000
MAX_LET_CHAIN = 50
RESERVED = ("t", "dt", "so_far", *KEYWORDS)
# The first constants of every run.
DT = 0
HORIZON = 1


@dataclass(frozen=True)
class System:
    """The dynamics, with the names and constants that further expressions of the state are checked against."""

    dynamics: Dynamics
    scope: Scope

    @property
    def constants(self) -> Array:
        return np.array(self.scope.constants)

    @property
    def variables(self) -> dict[str, Node]:
        return {name: node for name, node in self.scope.names.items() if node.op == "state"}

    def fork(self) -> "System":
        """A copy whose further expressions add no constants to this one."""
        return replace(
            self, scope=replace(self.scope, constants=list(self.scope.constants), drawn={**self.scope.drawn})
        )

    def expression(self, text: str, field: str, *, ring: bool = False, so_far: bool = True) -> Node:
        """An expression of the state and time: an observable, a score or a feature."""
        syntax = parse(text, field)
        node = self.scope.check(syntax)
        if node.size and not ring:
            raise syntax.fault(syntax.root, "this has a value at each site; reduce it, as in mean(x), or pick x[0]")
        _forbid(self.dynamics, syntax, node, (*DRAWS, *(() if so_far else ("so_far",))))
        return _finished(self.scope, syntax, node)


def _forbid(dynamics: Dynamics, syntax: Syntax, node: Node, ops: tuple[str, ...]) -> None:
    reasons = {
        **dict.fromkeys(DRAWS, "random draws belong in initial and step, or a let they use; a drift has `noise`"),
        "so_far": "so_far is the observable up to now, which only scores, potentials and paths can use",
        "state": "an initial value cannot depend on the state",
    }
    for used in dynamics.nodes(node):
        if used.op in ops:
            raise syntax.fault(syntax.root, reasons[used.op])


def _finished(scope: Scope, syntax: Syntax, node: Node) -> Node:
    pending = [node]
    while pending:
        part = pending.pop()
        if part.op == "parameter" and not math.isfinite(part.number):
            raise syntax.fault(syntax.root, "with these parameter values, part of this is not a finite number")
        pending.extend(() if part.op == "where" else part.args)
    return scope.lift(node)


def _size(model: Model, name: str, variable: Variable) -> int | None:
    field = f"model.state.{name}.size"
    size = variable.size
    if size is None:
        return len(variable.initial) if isinstance(variable.initial, list) else None
    if isinstance(size, str) and size not in model.parameters:
        raise refusal(field, f"unknown parameter {quoted(size)}; {suggestion(size, model.parameters)}")
    value = model.parameters[size] if isinstance(size, str) else size
    if not isinstance(value, int) or not 1 <= value <= MAX_SITES:
        field = f"model.parameters.{size}" if isinstance(size, str) else field
        raise refusal(field, f"a ring's size is a whole number from 1 to {MAX_SITES:,}, not {value:g}")
    if isinstance(variable.initial, list) and len(variable.initial) != value:
        raise refusal(f"model.state.{name}.initial", f"has {len(variable.initial)} numbers for {value} sites")
    return value


def _declare(model: Model, dt: float, horizon: float) -> Scope:
    seen: dict[str, str] = {}
    for table in ("parameters", "state", "let"):
        for name in getattr(model, table):
            if name in RESERVED or name in seen:
                reason = f"is also under model.{seen[name]}" if name in seen else "is reserved"
                raise refusal(f"model.{table}.{name}", f"the name {quoted(name)} {reason}; choose another")
            seen[name] = table
    pi = Node("number", number=math.pi)
    names = {"t": Node("t"), "so_far": Node("so_far"), "i": SITE_INDEX, "pi": pi, "π": pi}
    names |= {name: parameter(value) for name, value in {"dt": dt, "horizon": horizon, **model.parameters}.items()}
    scope = Scope(names, [dt, horizon])
    row = 0
    for name, variable in model.state.items():
        names[name] = node = Node("state", size=_size(model, name, variable), index=row)
        row += node.rows
        scope.ring_sizes |= {node.size} if node.size else set()
    if scope.ring_sizes and "i" in seen:
        raise refusal(f"model.{seen['i']}.i", "in a model with a ring, i is the site's index; choose another name")
    return scope


def _lets(model: Model, scope: Scope) -> tuple[Node, ...]:
    parsed = {name: parse(text, f"model.let.{name}") for name, text in model.let.items()}
    needs = {name: {used: at for used, at in syntax.names() if used in parsed} for name, syntax in parsed.items()}
    try:
        order = list(TopologicalSorter({name: sorted(needs[name]) for name in sorted(needs)}).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        message = f"these lets are circular: {' -> '.join(circle)}; write one without the others"
        raise parsed[circle[0]].fault(needs[circle[0]][circle[1]], message) from None
    lets: list[Node] = []
    chain: dict[str, int] = {}
    scope.names.update(dict.fromkeys(order, Node("let")))  # Known early, to be suggested for a misspelling.
    for name in order:
        chain[name] = 1 + max((chain[used] for used in needs[name]), default=0)
        if chain[name] > MAX_LET_CHAIN:
            raise refusal(f"model.let.{name}", f"lets build on each other more than {MAX_LET_CHAIN} deep")
        node = scope.check(parsed[name])
        if node.uses("so_far"):
            raise parsed[name].fault(parsed[name].root, "so_far belongs directly in a score, a potential or paths")
        if node.op in ("number", "parameter"):
            scope.names[name] = node
        else:
            scope.names[name] = Node("let", size=node.size, index=len(lets))
            lets.append(_finished(scope, parsed[name], node))
    return tuple(lets)


def is_discrete(model: Model) -> bool:
    return any(variable.step is not None for variable in model.state.values())


def _scheme(model: Model) -> str:
    discrete = is_discrete(model)
    for name, variable in model.state.items():
        if (variable.drift is None) == (variable.step is None):
            raise refusal(f"model.state.{name}", "give either drift or step")
        if discrete and variable.step is None:
            raise refusal(f"model.state.{name}.drift", "other variables have step; a model uses only one of the two")
        if discrete and variable.noise is not None:
            raise refusal(f"model.state.{name}.noise", "goes with drift; inside step, write normal()")
    noisy = any(variable.noise is not None for variable in model.state.values())
    if discrete and model.scheme:
        raise refusal("model.scheme", "a model that is written with step has no scheme")
    if noisy and model.scheme == "rk4":
        raise refusal("model.scheme", "rk4 is for models without noise; choose euler or heun")
    return "map" if discrete else model.scheme or ("euler" if noisy else "rk4")


def _equations(model: Model, scope: Scope, partial: Dynamics) -> tuple[Equation, ...]:
    def checked(name: str, key: str, *forbidden: str) -> Node:
        size = scope.names[name].size
        syntax = parse(getattr(model.state[name], key), f"model.state.{name}.{key}")
        node = scope.check(syntax, size)
        if node.size not in (None, size):
            has = f"has {size}" if size else "is a single number; reduce with sum or mean, or pick a site"
            raise syntax.fault(syntax.root, f"this has {node.size} sites, but {name} {has}")
        _forbid(partial, syntax, node, ("so_far", *forbidden))
        return _finished(scope, syntax, node)

    def noise(name: str) -> Node | None:
        if model.state[name].noise is None or (factor := checked(name, "noise", *DRAWS)) == Node("number"):
            return None
        if partial.scheme == "heun" and any(node.op == "state" for node in partial.nodes(factor)):
            raise refusal(f"model.state.{name}.noise", "heun needs noise that is free of the state; choose euler")
        return apply("*", factor, scope.draw("normal", scope.names[name].size))

    def initial(name: str) -> Node:
        given = model.state[name].initial
        return scope.table(given) if isinstance(given, list) else checked(name, "initial", "state")

    changes = {
        name: (checked(name, "step") if partial.scheme == "map" else checked(name, "drift", *DRAWS), noise(name))
        for name in model.state
    }
    return tuple(
        Equation(scope.names[name].index, scope.names[name].size, initial(name), *changes[name]) for name in model.state
    )


def build_system(model: Model, dt: float, horizon: float) -> System:
    # Variables go in order of name, so that no result depends on the order of a table's keys.
    model = model.model_copy(update={"state": dict(sorted(model.state.items()))})
    scheme = _scheme(model)
    scope = _declare(model, dt, horizon)
    partial = Dynamics((), _lets(model, scope), scheme, 0, 0)
    equations = _equations(model, scope, partial)
    dynamics = replace(partial, equations=equations, normals=scope.drawn["normal"], uniforms=scope.drawn["uniform"])
    if sum(1 for _ in dynamics.nodes(*dynamics.step_roots, *(e.initial for e in equations))) > MAX_NODES:
        raise refusal("model", f"the equations have more than {MAX_NODES:,} terms; use rings, or a Python model")
    if max(dynamics.rows, dynamics.normals, dynamics.uniforms) > 10 * MAX_SITES:
        raise refusal("model", f"the model has more than {10 * MAX_SITES:,} variables or draws")
    return System(dynamics, scope)
