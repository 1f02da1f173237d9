"""The schemes, and a model's step in the form that is compiled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from raretail_engine.equations.algebra import Algebra
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.domains import Bound, bounds_of, kept_within, near_an_absorbing_bound
from raretail_engine.equations.schemes.events import EventSteps, event_steps
from raretail_engine.equations.schemes.implicit import Resolvent, implicit_step
from raretail_engine.equations.schemes.interfaces import correction_at, interfaces_of
from raretail_engine.equations.schemes.stability import Rates, jacobian, rates_at
from raretail_engine.equations.schemes.start import initial_state, value_at
from raretail_engine.equations.schemes.until import Until, boundaries_of
from raretail_engine.equations.schemes.watching import Watch, watch_of
from raretail_engine.equations.schemes.weak2 import Increments, weak2_step
from raretail_engine.equations.scope import parameter
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import DT, Dynamics, Node

ON_AN_EDGE = 1e-3  # A boundary's distance from an edge, as a share of its distance from the start.


@dataclass(frozen=True)
class Scheme:
    order: int  # Weak.
    amplification: Callable[[Rates], Rates]  # What a step multiplies x by, for dx = rate x dt, given rate times dt.


def _taylor(order: int) -> Callable[[Rates], Rates]:
    return lambda z: sum((z**k / math.factorial(k) for k in range(1, order + 1)), np.ones_like(z))


SCHEMES = {
    "euler": Scheme(1, _taylor(1)),
    "heun": Scheme(2, _taylor(2)),
    "rk4": Scheme(4, _taylor(4)),
    "weak2": Scheme(2, _taylor(2)),
    "implicit": Scheme(2, lambda z: (2 + z) / (2 - z)),
}


@dataclass(frozen=True)
class Stepping:
    """`dynamics` is a map, or has a scheme of `kernels/runge_kutta.py`. Its lets begin with the model's own."""

    dynamics: Dynamics
    watch: Watch | None = None
    resolvent: Resolvent | None = None
    bounds: tuple[tuple[int, Bound], ...] = ()  # With the first row of the variable.
    has_interfaces: bool = False
    until: Until | None = None
    events: EventSteps | None = None

    def constants_for(self, dt: float, constants: Array) -> Array:
        """With another step. Where the equations themselves mention dt, they keep the value that they had."""
        changed = constants.copy()
        changed[DT] = dt
        if self.resolvent:
            numbers = self.resolvent.numbers(dt)
            changed[self.resolvent.first : self.resolvent.first + len(numbers)] = numbers
        return changed


def _as_a_map(system: System, algebra: Algebra, start_time: float) -> Stepping:
    dynamics = system.dynamics
    constants = system.scope.constants
    initial = initial_state(system, start_time)
    parts = Increments(algebra, dynamics)
    resolvent = None
    if dynamics.scheme == "implicit":
        resolvent = Resolvent(dynamics.equations, jacobian(system, initial, start_time), len(constants))
        constants += resolvent.numbers(constants[DT])
    new = implicit_step(parts, resolvent) if resolvent else weak2_step(parts)
    uniforms = parts.uniforms
    for equation, test in interfaces_of(dynamics):
        uniform = Node("uniform", index=uniforms)
        new[equation.row] += correction_at(algebra, equation, test, parts.noise[equation.row], uniform)
        uniforms += 1
    bounds = [(equation, bound) for equation in dynamics.equations for bound in bounds_of(system, equation, initial)]
    for equation, bound in bounds:
        value = system.scope.lift(parameter(bound.value))
        if bound.absorbs:
            noise = parts.noise[equation.row]
            new[equation.row] = near_an_absorbing_bound(algebra, equation, new[equation.row], noise, value, bound.side)
        new[equation.row] = kept_within(algebra, equation, new[equation.row], value, bound.side)
    equations = tuple(replace(e, change=new[e.row].node, noises=()) for e in dynamics.equations)
    as_map = replace(dynamics, equations=equations, scheme="map", uniforms=uniforms)
    by_row = tuple((equation.row, bound) for equation, bound in bounds)
    return Stepping(as_map, resolvent=resolvent, bounds=by_row, has_interfaces=parts.noise_jumps)


def stepping_of(system: System, start_time: float, followed: Node | None, is_continuous: bool) -> Stepping:
    """Adds what it needs to the system's constants. `followed` is an observable to follow between steps."""
    algebra = Algebra(system.dynamics)
    is_built = system.dynamics.scheme in ("weak2", "implicit")
    stepping = _as_a_map(system, algebra, start_time) if is_built else Stepping(system.dynamics)
    watch = watch_of(algebra, followed) if followed else None
    events = None
    if system.dynamics.has_events:
        rates = rates_at(system, initial_state(system, start_time), start_time) if stepping.resolvent else np.zeros(1)
        is_stiff = bool(np.abs(rates).max() * system.scope.constants[DT] > 1)
        events = event_steps(system, algebra, stepping.bounds, is_continuous, is_stiff)
    return replace(stepping, dynamics=replace(stepping.dynamics, lets=tuple(algebra.lets)), watch=watch, events=events)


def with_until(stepping: Stepping, system: System, test: Node, observable: Node, is_continuous: bool) -> Stepping:
    algebra = Algebra(replace(system.dynamics, lets=stepping.dynamics.lets))
    start = initial_state(system, 0.0)

    def is_on_an_edge(margin: Node) -> bool:
        with_margins = replace(system, dynamics=replace(system.dynamics, lets=tuple(algebra.lets)))
        rows = np.arange(len(start))
        edges = (np.where(rows == row, bound.value, start) for row, bound in stepping.bounds if bound.absorbs)
        at_the_start, *on_edges = (abs(value_at(with_margins, margin, state, 0.0)) for state in (start, *edges))
        return any(distance < ON_AN_EDGE * at_the_start for distance in on_edges)

    until = Until(test, boundaries_of(algebra, test, observable, is_on_an_edge) if is_continuous else ())
    return replace(stepping, dynamics=replace(stepping.dynamics, lets=tuple(algebra.lets)), until=until)
