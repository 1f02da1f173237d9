"""A model's names: its parameters, the sizes and boundaries of its variables, and its lets."""

import math

import numpy as np

from raretail_engine.equations.checking import check
from raretail_engine.equations.indexing import AXES
from raretail_engine.equations.parameters import declare_parameters, in_order, known_value
from raretail_engine.equations.scope import KNOWN, Scope, parameter
from raretail_engine.equations.sites import PERIODIC, Boundary, Edge, Extent
from raretail_engine.equations.syntax import KEYWORDS, Syntax, names_in
from raretail_engine.equations.tree import Node
from raretail_engine.errors import quoted, refusal
from raretail_engine.spec.model import Model, Variable

MAX_SITES = 1_000_000
MAX_LET_CHAIN = 50
RESERVED = ("t", "dt", "so_far", *KEYWORDS)


def finished(scope: Scope, syntax: Syntax, node: Node) -> Node:
    pending = [node]
    while pending:
        part = pending.pop()
        if part.op in KNOWN and not scope.is_finite(part):
            raise syntax.fault(syntax.root, "with these parameter values, part of this is not a finite number")
        pending.extend(() if part.op == "where" else part.args)
    return scope.lift(node)


def _side(scope: Scope, model: Model, given: int | str, field: str) -> int:
    value: float = given if isinstance(given, int) else 0
    if isinstance(given, str):
        if given not in model.parameters or scope.names[given].size:
            raise refusal(field, f"{quoted(given)} is not a parameter that is a single number")
        value = scope.names[given].number
        field = f"model.parameters.{given}"
    if value % 1 or not 1 <= value <= MAX_SITES:
        raise refusal(field, f"a ring's size is a whole number from 1 to {MAX_SITES:,}, not {value:g}")
    return int(value)


def _extent(scope: Scope, model: Model, name: str, variable: Variable) -> Extent:
    """Without a size, that of the list or the member that it starts from."""
    field = f"model.state.{name}"
    initial = variable.initial
    listed: tuple[int, ...] = ()
    if members := (model.ensemble or {}).get(name):
        listed = np.shape(members[0])
    elif isinstance(initial, list):
        if len({np.size(row) for row in initial}) > 1:
            raise refusal(f"{field}.initial", "its rows must be equally long")
        listed = np.shape(initial)
    elif initial and initial.strip() in model.parameters and variable.size is None:
        listed = Extent.of(scope.names[initial.strip()]).sides
    given = variable.size if isinstance(variable.size, list) else [variable.size] if variable.size else []
    sides = tuple(_side(scope, model, side, f"{field}.size") for side in given) or listed
    if not sides:
        return Extent()
    extent = Extent(math.prod(sides), sides[-1] * (len(sides) > 1))
    if math.prod(sides) > MAX_SITES:
        raise refusal(f"{field}.size", f"a grid has at most {MAX_SITES:,} sites, not {extent}")
    if members and listed not in (sides, (extent.size,)):
        raise refusal(f"model.ensemble.{name}", f"each member needs a row of {extent} numbers, one for each site")
    if listed not in ((), sides) and not members:
        raise refusal(f"{field}.initial", f"has {' x '.join(map(str, listed))} numbers for {extent} sites")
    return extent


def _edge(scope: Scope, model: Model, text: str, field: str) -> Edge:
    if text == "periodic":
        return "periodic"
    if text == "no_flux":
        return "no_flux"
    if not names_in(text) <= {*model.parameters, "pi"}:
        raise refusal(field, "is periodic, no_flux, or the value beyond the edge: a number or a parameter")
    return parameter(known_value(scope, scope.parse(text, field), is_single=True).number)


def _boundary(scope: Scope, model: Model, name: str, extent: Extent) -> Boundary:
    field = f"model.state.{name}.boundary"
    given = model.state[name].boundary or "periodic"
    is_by_axis = isinstance(given, list) and any(isinstance(each, list) for each in given)
    if isinstance(given, list) and is_by_axis != bool(extent.columns):
        form = "a pair for each axis, as in [[0, 1], ['no_flux', 'no_flux']]" if extent.columns else "[low, high]"
        raise refusal(field, f"a {'grid' if extent.columns else 'line'} takes one boundary for all edges, or {form}")
    axes = []
    for axis in given if is_by_axis else [given] * len(extent.sides):
        low, high = (_edge(scope, model, str(text), field) for text in (axis if isinstance(axis, list) else [axis] * 2))
        if (low == "periodic") != (high == "periodic"):
            raise refusal(field, "periodic joins the two edges of an axis, so it must be given for both")
        axes.append((low, high))
    return (*axes, *PERIODIC)[:2]


def declare(model: Model, dt: float, horizon: float) -> Scope:
    seen: dict[str, str] = {}
    for table in ("parameters", "state", "let"):
        for name in getattr(model, table):
            if name in RESERVED or name in seen:
                reason = f"is also under model.{seen[name]}" if name in seen else "is reserved"
                raise refusal(f"model.{table}.{name}", f"the name {quoted(name)} {reason}; choose another")
            seen[name] = table
    built_in = {"t": Node("t"), "so_far": Node("so_far"), "i": AXES[0]}
    built_in |= {"dt": parameter(dt), "horizon": parameter(horizon)}
    scope = Scope({name: node for name, node in built_in.items() if name not in seen}, [dt, horizon], set(seen))
    declare_parameters(model.parameters, scope)
    row = 0
    for name, variable in model.state.items():
        extent = _extent(scope, model, name, variable)
        scope.names[name] = Node("state", size=extent.size, index=row, columns=extent.columns)
        if extent.size:
            scope.boundaries[row] = extent, _boundary(scope, model, name, extent)
        elif variable.boundary:
            raise refusal(f"model.state.{name}.boundary", f"{name} is a single number, with no edge; give it a size")
        row += extent.size or 1
    axes = max((len(extent.sides) for extent, _ in scope.boundaries.values()), default=0)
    for name, axis, kind in list(zip("ij", AXES, ("ring", "grid"), strict=True))[:axes]:
        if name in seen:
            message = f"in a model with a {kind}, {name} is the site's index; choose another name"
            raise refusal(f"model.{seen[name]}.{name}", message)
        scope.names[name] = axis
    return scope


def declare_lets(model: Model, scope: Scope) -> tuple[Node, ...]:
    scope.lets = {name: scope.parse(text, f"model.let.{name}") for name, text in model.let.items()}
    lets: list[Node] = []
    chain: dict[str, int] = {}
    for name, needs in in_order({name: [syntax] for name, syntax in scope.lets.items()}, "lets").items():
        syntax = scope.lets[name]
        chain[name] = 1 + max((chain[used] for used in needs), default=0)
        if chain[name] > MAX_LET_CHAIN:
            raise refusal(f"model.let.{name}", f"lets build on each other more than {MAX_LET_CHAIN} deep")
        node = check(scope, syntax)
        if node.uses("so_far"):
            raise syntax.fault(syntax.root, "so_far belongs directly in a score, a potential or paths")
        if node.op in KNOWN:
            scope.names[name] = node
        else:
            scope.names[name] = Node("let", size=node.size, index=len(lets), columns=node.columns)
            lets.append(finished(scope, syntax, node))
    return tuple(lets)
