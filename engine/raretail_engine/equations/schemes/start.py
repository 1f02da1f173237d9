"""The equations at their initial state, with every random draw at its median."""

import numpy as np

from raretail_engine.equations.interpreter import Array, Dual, Interpreter
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node


def interpreter_at(system: System, states: Array, time: float | Array, slopes: Array | None = None) -> Interpreter:
    """`states` has a column for each point, and `slopes` a row for each direction to differentiate along."""
    dynamics = system.dynamics
    inputs: dict[str, Dual] = {
        "state": (states, None if slopes is None else slopes[:, :, None]),
        "normal": (np.zeros((dynamics.normals, 1)), None),
        "uniform": (np.full((dynamics.uniforms, 1), 0.5), None),
        "t": (np.atleast_2d(time), None),
    }
    return Interpreter(dynamics.lets, system.constants, inputs)


def initial_state(system: System, time: float) -> Array:
    equations = system.dynamics.equations
    evaluate = interpreter_at(system, np.zeros((system.dynamics.rows, 1)), time)
    return np.concatenate([np.broadcast_to(evaluate(e.initial)[0][:, 0], e.rows) for e in equations])


def value_at(system: System, node: Node, state: Array, time: float) -> float:
    return float(interpreter_at(system, state[:, None], time)(node)[0].item())


def initial_rates(system: System, time: float) -> list[Array]:
    """Of each jump, at each of its sites."""
    jumps = system.dynamics.jumps
    evaluate = interpreter_at(system, initial_state(system, time)[:, None], time) if jumps else None
    return [evaluate(rate)[0][:, 0] for rate in jumps.rates] if jumps and evaluate else []


def usual_rate_of_jumps(system: System) -> float:
    """A guess, from the start."""
    return float(sum(np.nan_to_num(rates, posinf=0).clip(0, 1e100).sum() for rates in initial_rates(system, 0.0)))
