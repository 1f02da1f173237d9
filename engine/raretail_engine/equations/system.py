"""A model's equations, checked as a whole."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from raretail_engine.equations.calculus import from_stratonovich
from raretail_engine.equations.checking import SITE_INDEX, Scope, parameter
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.syntax import KEYWORDS, Syntax, parse
from raretail_engine.equations.tree import DRAWS, Dynamics, Equation, Node, Noise
from raretail_engine.errors import printable, quoted, refusal, suggestion
from raretail_engine.spec.model import Model, Variable

MAX_SITES = 1_000_000
MAX_NODES = 5000
MAX_LET_CHAIN = 50
RESERVED = ("t", "dt", "so_far", *KEYWORDS)


@dataclass(frozen=True)
class System:
    """The dynamics, with the names and constants that further expressions of the state are checked against."""

    dynamics: Dynamics
    scope: Scope
    fields: dict[str, Node]  # Each let and each part of an equation, by its place in the spec.

    @property
    def constants(self) -> Array:
        return np.array(self.scope.constants)

    @property
    def variables(self) -> dict[str, Node]:
        return {name: node for name, node in self.scope.names.items() if node.op == "state"}

    def name_of(self, row: int) -> str:
        name, node = next(item for item in self.variables.items() if 0 <= row - item[1].index < item[1].rows)
        return f"{name}[{row - node.index}]" if node.size else name

    def with_scheme(self, scheme: str) -> "System":
        return replace(self, dynamics=replace(self.dynamics, scheme=scheme))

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
    return is_static(model) or any(variable.step is not None for variable in model.state.values())


def is_static(model: Model) -> bool:
    return all(variable.drift is variable.noise is variable.step is None for variable in model.state.values())


def _check_form(model: Model) -> None:
    discrete = is_discrete(model)
    for name, variable in model.state.items():
        if variable.drift is not None and variable.step is not None:
            raise refusal(f"model.state.{name}", "give either drift or step")
        if discrete and variable.drift is not None:
            raise refusal(f"model.state.{name}.drift", "other variables have step; a model uses only one of the two")
        if discrete and variable.noise is not None:
            raise refusal(f"model.state.{name}.noise", "goes with drift; inside step, write normal()")
    for key in ("scheme", "calculus"):
        if discrete and getattr(model, key):
            raise refusal(f"model.{key}", f"a model that is written with step has no {key}")


class _Reader:
    """Checks each variable's expressions, and gives its noises their draws."""

    def __init__(self, model: Model, scope: Scope, lets: tuple[Node, ...]) -> None:
        self.model = model
        self.scope = scope
        self.with_lets = Dynamics((), lets, "", 0, 0)
        self.fields = {f"model.let.{name}": node for name, node in scope.names.items() if node.op == "let"}
        self.shared: dict[str, Node] = {}

    def checked(self, name: str, key: str, text: str, *forbidden: str) -> Node:
        size = self.scope.names[name].size
        syntax = parse(text, f"model.state.{name}.{key}")
        node = self.scope.check(syntax, size)
        if node.size not in (None, size):
            has = f"has {size}" if size else "is a single number; reduce with sum or mean, or pick a site"
            raise syntax.fault(syntax.root, f"this has {node.size} sites, but {name} {has}")
        _forbid(self.with_lets, syntax, node, ("so_far", *forbidden))
        self.fields[syntax.field] = _finished(self.scope, syntax, node)
        return self.fields[syntax.field]

    def initial(self, name: str) -> Node:
        given = self.model.state[name].initial
        return self.scope.table(given) if isinstance(given, list) else self.checked(name, "initial", given, "state")

    def change(self, name: str) -> Node:
        variable = self.model.state[name]
        if is_discrete(self.model):
            return self.scope.names[name] if variable.step is None else self.checked(name, "step", variable.step)
        return Node("number") if variable.drift is None else self.checked(name, "drift", variable.drift, *DRAWS)

    def shared_draw(self, name: str, label: str) -> Node:
        """`w` is one noise, wherever it is used. `w[i]` is one for each site, which rings of one size can share."""
        field = f"model.state.{name}.noise.{printable(label, 64)}"
        key = re.sub(r"\s", "", unicodedata.normalize("NFKC", label))
        source = key.removesuffix("[i]")
        size = self.scope.names[name].size if source != key else None
        if not source.isidentifier():
            raise refusal(field, 'a noise is named like a variable, as in {w = 0.5}, or "w[i]" for one at each site')
        if source != key and size is None:
            raise refusal(field, f"{name} is a single number, with no sites; write {source}")
        if source not in self.shared:
            self.shared[source] = self.scope.draw("normal", size)
        if self.shared[source].size != size:
            elsewhere = (
                f"one for each of {self.shared[source].size} sites" if self.shared[source].size else "a single one"
            )
            raise refusal(field, f"elsewhere the noise {source} is {elsewhere}")
        return self.shared[source]

    def noises(self, name: str) -> tuple[Noise, ...]:
        given = self.model.state[name].noise
        if isinstance(given, str):
            factor = self.checked(name, "noise", given, *DRAWS)
            is_none = factor == Node("number")
            return () if is_none else (Noise(factor, self.scope.draw("normal", self.scope.names[name].size)),)
        factors: dict[Node, Node] = {}
        for label, text in sorted((given or {}).items()):
            factor = self.checked(name, f"noise.{printable(label, 64)}", text, *DRAWS)
            if factor != Node("number") and factors.setdefault(self.shared_draw(name, label), factor) is not factor:
                raise refusal(f"model.state.{name}.noise", "two keys are different spellings of one name")
        return tuple(Noise(factor, draw) for draw, factor in factors.items())


def build_system(model: Model, dt: float, horizon: float) -> System:
    """Differential equations get the model's scheme, or else Euler's until one is chosen."""
    # Variables go in order of name, so that no result depends on the order of a table's keys.
    model = model.model_copy(update={"state": dict(sorted(model.state.items()))})
    _check_form(model)
    scope = _declare(model, dt, horizon)
    lets = _lets(model, scope)
    reader = _Reader(model, scope, lets)
    # The draws of a step come before those that only initial values use.
    changes = {name: (reader.change(name), reader.noises(name)) for name in model.state}
    equations = tuple(
        Equation(scope.names[name].index, scope.names[name].size, reader.initial(name), *changes[name])
        for name in model.state
    )
    scheme = "map" if is_discrete(model) else model.scheme or "euler"
    dynamics = Dynamics(equations, lets, scheme, scope.drawn["normal"], scope.drawn["uniform"])
    if sum(1 for _ in dynamics.nodes(*dynamics.step_roots, *(e.initial for e in equations))) > MAX_NODES:
        raise refusal("model", f"the equations have more than {MAX_NODES:,} terms; use rings, or a Python model")
    if max(dynamics.rows, dynamics.normals, dynamics.uniforms) > 10 * MAX_SITES:
        raise refusal("model", f"the model has more than {10 * MAX_SITES:,} variables or draws")
    if model.calculus == "stratonovich":
        dynamics = from_stratonovich(dynamics)
    return System(dynamics, scope, reader.fields)
