"""A model's equations, checked as a whole."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raretail_engine.equations.algebra import with_named_operands
from raretail_engine.equations.calculus import from_stratonovich
from raretail_engine.equations.checking import MAX_NODES, check
from raretail_engine.equations.declarations import MAX_SITES, declare, declare_lets, finished
from raretail_engine.equations.events import Trigger, trigger_of, with_events
from raretail_engine.equations.extremes import extreme_of, running_extremes_in, with_extremes, with_their_variables
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.jumps import Reaction, with_jumps
from raretail_engine.equations.reading import Reader, forbid
from raretail_engine.equations.scope import Scope
from raretail_engine.equations.sites import Extent
from raretail_engine.equations.starts import initial_values
from raretail_engine.equations.tree import DRAWS, DT, Dynamics, Equation, History, Node
from raretail_engine.errors import refusal
from raretail_engine.spec.model import Model

SLOTS_AT_A_TIME = 8  # So that a slightly different delay compiles nothing.


@dataclass(frozen=True)
class System:
    """The dynamics, with the names and constants that further expressions of the state are checked against."""

    dynamics: Dynamics
    scope: Scope
    fields: dict[str, Node]  # Each let and each part of an equation, by its place in the spec.

    @property
    def constants(self) -> Array:
        return np.array(self.scope.constants, float)

    @property
    def variables(self) -> dict[str, Node]:
        return {name: node for name, node in self.scope.names.items() if node.op == "state"}

    @property
    def memories(self) -> dict[str, float]:
        """The longest delay of each variable that has one."""
        longest = dict(sorted(self.scope.delays))
        return {name: longest[node.index] for name, node in self.variables.items() if node.index in longest}

    def site_of(self, name: str, site: int) -> str:
        """As an expression."""
        return name + Extent.of(self.scope.names[name]).index_of(site)

    def name_of(self, row: int) -> str:
        name, node = next(item for item in self.variables.items() if 0 <= row - item[1].index < item[1].rows)
        return self.site_of(name, row - node.index)

    def with_scheme(self, scheme: str) -> "System":
        return replace(self, dynamics=replace(self.dynamics, scheme=scheme))

    def fork(self) -> "System":
        """A copy whose further expressions add no constants to this one."""
        return replace(self, scope=self.scope.fork())

    def _checked(self, text: str, field: str, ring: bool, so_far: bool) -> Node:
        syntax = self.scope.parse(text, field)
        node = check(self.scope, syntax)
        if node.size and not ring:
            site = Extent.of(node).index_of(0)
            raise syntax.fault(syntax.root, f"this has a value at each site; reduce it, as in mean(x), or pick x{site}")
        forbid(self.dynamics, syntax, node, (*DRAWS, *(() if so_far else ("so_far",))))
        return finished(self.scope, syntax, node)

    def expression(self, text: str, field: str, *, ring: bool = False, so_far: bool = True) -> Node:
        """An expression of the state and time: a score, a feature, or one to follow along paths."""
        before = self.memories
        node = self._checked(text, field, ring, so_far)
        if self.memories != before:
            raise refusal(field, "lag can look back only as far as the equations or the observable do")
        return node

    def with_observable(self, text: str) -> tuple["System", Node]:
        """Only with it is it known how much of the past must be kept."""
        observable = self._checked(text, "observable", ring=False, so_far=False)
        dt = self.scope.constants[DT]
        histories = []
        for name, delay in self.memories.items():
            slots = SLOTS_AT_A_TIME * math.ceil((min(delay / dt, 1e15) + 2) / SLOTS_AT_A_TIME)
            histories.append(History(self.variables[name].index, self.variables[name].rows, slots))
        if histories and self.dynamics.jumps:
            raise refusal("model.jumps", "jumps and lag cannot be combined; write a delay as a chain of stages")
        return replace(self, dynamics=replace(self.dynamics, histories=tuple(histories))), observable


def is_discrete(model: Model) -> bool:
    return is_static(model) or any(variable.step is not None for variable in model.state.values())


def is_static(model: Model) -> bool:
    variables = model.state.values()
    return not (model.jumps or model.events) and all(
        variable.drift is variable.noise is variable.step is None for variable in variables
    )


def _check_form(model: Model) -> None:
    discrete = is_discrete(model)
    for name, variable in model.state.items():
        if variable.drift is not None and variable.step is not None:
            raise refusal(f"model.state.{name}", "give either drift or step")
        if discrete and variable.drift is not None:
            raise refusal(f"model.state.{name}.drift", "other variables have step; a model uses only one of the two")
        if discrete and variable.noise is not None:
            raise refusal(f"model.state.{name}.noise", "goes with drift; inside step, write normal()")
    for key in ("scheme", "calculus", "jumps"):
        if discrete and getattr(model, key):
            raise refusal(f"model.{key}", f"a model that is written with step has no {key}")


def has_a_matrix_in_its_noise(dynamics: Dynamics) -> bool:
    """In the factor of a noise that each site has for itself. Its derivative by that site alone is not known."""
    factors = [noise.factor for equation in dynamics.equations for noise in equation.noises if noise.draw.size]
    return any(node.op == "@" and node.size for node in dynamics.nodes(*factors))


def build_system(model: Model, dt: float, horizon: float, questions: dict[str, str]) -> System:
    """Differential equations get the model's scheme, or else Euler's until one is chosen.

    `questions` are the expressions outside the model whose running extremes it has to keep, by their fields.
    """
    running = running_extremes_in(model, questions)
    model = with_their_variables(model, running)
    # Variables go in order of name, so that no result depends on the order of a table's keys.
    model = model.model_copy(update={"state": dict(sorted(model.state.items()))})
    _check_form(model)
    scope = declare(model, dt, horizon)
    scope.is_discrete = is_discrete(model)
    scope.extremes = {spelling: each.variable for spelling, each in running.items()}
    lets = declare_lets(model, scope)
    reader = Reader(model, scope, lets)
    # The draws of a step come before those that only jumps or initial values use.
    changes = {name: (reader.change(name, is_discrete(model)), reader.noises(name)) for name in model.state}
    reactions = [reader.reaction(*pair) for pair in enumerate(model.jumps or [])]
    triggers = [trigger_of(reader, *pair) for pair in enumerate(model.events or [])]
    extremes = [extreme_of(reader, each) for each in running.values()]
    initial = initial_values(reader)
    equations = tuple(
        Equation(scope.names[name].index, scope.names[name].size, initial[name], *changes[name]) for name in model.state
    )
    scheme = "map" if is_discrete(model) else model.scheme or "euler"
    dynamics = Dynamics(equations, lets, scheme, scope.drawn["normal"], scope.drawn["uniform"])
    roots = [*dynamics.step_roots, *initial.values(), *(each.rate for each in reactions), *(e.level for e in triggers)]
    causes: list[Reaction | Trigger] = [*reactions, *triggers]
    roots += [change.amount for each in causes for change in each.changes]
    if sum(1 for _ in dynamics.nodes(*roots)) > MAX_NODES:
        raise refusal("model", f"the equations have more than {MAX_NODES:,} terms; use rings, or a Python model")
    if max(dynamics.rows, dynamics.normals, dynamics.uniforms, sum(r.rate.rows for r in reactions)) > 10 * MAX_SITES:
        raise refusal("model", f"the model has more than {10 * MAX_SITES:,} variables, draws or jumps")
    if model.calculus == "stratonovich":
        if has_a_matrix_in_its_noise(dynamics):
            raise refusal("model.calculus", "with @ in a noise, write the equations in Ito's sense")
        dynamics = from_stratonovich(dynamics)
    dynamics = with_named_operands(dynamics)
    dynamics = with_extremes(dynamics, extremes) if extremes else dynamics
    dynamics = with_events(dynamics, triggers, 0 in scope.event_times) if triggers else dynamics
    return System(with_jumps(dynamics, reactions) if reactions else dynamics, scope, reader.fields)
