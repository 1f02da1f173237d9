"""The schemes, and a model's step in the form that is compiled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from raretail_engine.equations.algebra import Algebra
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.domains import bounds_of, kept_within
from raretail_engine.equations.schemes.implicit import Resolvent, implicit_step
from raretail_engine.equations.schemes.stability import Rates, jacobian
from raretail_engine.equations.schemes.start import initial_state
from raretail_engine.equations.schemes.until import Until, watched
from raretail_engine.equations.schemes.watching import Watch, watch_of
from raretail_engine.equations.schemes.weak2 import Increments, weak2_step
from raretail_engine.equations.scope import parameter
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import DT, Dynamics, Node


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
    has_bounds: bool = False
    until: Until | None = None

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
    bounds = [(equation, bound) for equation in dynamics.equations for bound in bounds_of(system, equation, initial)]
    for equation, bound in bounds:
        value = system.scope.lift(parameter(bound.value))
        new[equation.row] = kept_within(algebra, equation, new[equation.row], value, bound.side)
    equations = tuple(replace(e, change=new[e.row].node, noises=()) for e in dynamics.equations)
    as_map = replace(dynamics, equations=equations, scheme="map", uniforms=parts.uniforms)
    return Stepping(as_map, resolvent=resolvent, has_bounds=bool(bounds))


def stepping_of(system: System, start_time: float, followed: Node | None) -> Stepping:
    """Adds what it needs to the system's constants. `followed` is an observable to follow between steps."""
    algebra = Algebra(system.dynamics)
    is_built = system.dynamics.scheme in ("weak2", "implicit")
    stepping = _as_a_map(system, algebra, start_time) if is_built else Stepping(system.dynamics)
    watch = watch_of(algebra, followed) if followed else None
    return replace(stepping, dynamics=replace(stepping.dynamics, lets=tuple(algebra.lets)), watch=watch)


def with_until(stepping: Stepping, system: System, test: Node, observable: Node, is_continuous: bool) -> Stepping:
    algebra = Algebra(replace(system.dynamics, lets=stepping.dynamics.lets))
    until = watched(algebra, test, observable) if is_continuous else Until(test)
    return replace(stepping, dynamics=replace(stepping.dynamics, lets=tuple(algebra.lets)), until=until)
