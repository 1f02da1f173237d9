"""What may set an event off, and yet be too rare to be sampled: a jump, a branch on a draw, or a first draw.

Each can be exaggerated, which gives a model in which it is common.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from raretail_engine.equations.algebra import Algebra, Term, where
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.start import initial_state, interpreter_at
from raretail_engine.equations.scope import parameter
from raretail_engine.equations.structure import ORDERINGS
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import DRAWS, DT, HORIZON, Dynamics, Node
from raretail_engine.errors import printable
from raretail_engine.spec.model import Model, field_of

START = "a first draw far out in its tail"
MOST_FIRST_DRAWS = 16  # Among more, one that is far out seldom decides anything.
TIMES = 16
RARE_CAUSE = 0.01  # The chance that a usual path has it.


class Cause(NamedTuple):
    name: str
    rate: float = 0.0  # In a unit of time, at most, near the initial state.
    jump: int | None = None
    test: Node | None = None
    is_low: bool = False  # The rare side of the test is that of small draws.


def _near_the_start(system: System, start: float, node: Node) -> Array:
    """By site, state and time. The states are the initial one, and those with one variable or all higher by 1."""
    dynamics = system.dynamics
    rows = np.arange(dynamics.rows)
    steps = [0 * rows, 0 * rows + 1, *((rows >= e.row) & (rows < e.row + e.rows) for e in dynamics.equations)]
    states = initial_state(system, start)[:, None] + np.transpose(steps)
    times = (np.arange(TIMES) + 0.5) / TIMES * system.constants[HORIZON]
    values = interpreter_at(system, np.repeat(states, TIMES, axis=1), np.tile(times, len(steps)))(node)[0]
    everywhere: Array = np.broadcast_to(values, (len(values), len(steps) * TIMES))
    return np.nan_to_num(everywhere).reshape(-1, len(steps), TIMES)


def _draw_and_bound(dynamics: Dynamics, test: Node) -> tuple[Node, Node] | None:
    """Of a comparison between a bare draw and something that is not random."""
    sides = [dynamics.lets[arg.index] if arg.op == "let" else arg for arg in test.args]
    for draw, bound in ((sides[0], test.args[1]), (sides[1], test.args[0])):
        if draw.op in DRAWS and not dynamics.depends_on([bound], *DRAWS):
            return draw, bound
    return None


def _branches(system: System, start: float) -> Iterator[Cause]:
    dynamics = system.dynamics
    tests = dict.fromkeys(node for node in dynamics.nodes(*dynamics.step_roots) if node.op in ORDERINGS)
    for number, test in enumerate(tests):
        if not (sides := _draw_and_bound(dynamics, test)):
            continue
        bounds = _near_the_start(system, start, sides[1])
        below, above = (ndtr(bounds), ndtr(-bounds)) if sides[0].op == "normal" else (bounds, 1 - bounds)
        low, high = (float(side.clip(0, 1).mean(axis=(0, 2)).max()) for side in (below, above))
        field = next((field for field, root in system.fields.items() if test in dynamics.nodes(root)), "a step")
        rate = min(low, high) * test.rows / system.constants[DT]
        yield Cause(
            f"a branch of {field}" + f" (its test {number + 1})" * (len(tests) > 1), rate, test=test, is_low=low < high
        )


def causes_of(model: Model, system: System, start: float) -> list[Cause]:
    dynamics = system.dynamics
    rates = dynamics.jumps.rates if dynamics.jumps else ()
    causes = [
        Cause(
            field_of("jumps", k, jump),
            float(_near_the_start(system, start, rate).clip(0).sum(axis=0).mean(axis=1).max()),
            k,
        )
        for k, (jump, rate) in enumerate(zip(model.jumps or [], rates, strict=True))
    ]
    has_few_first_draws = 0 < sum(draw.rows for draw in first_draws(dynamics)) <= MOST_FIRST_DRAWS
    return [*causes, *_branches(system, start), *[Cause(START)] * has_few_first_draws]


class JumpRoutes(NamedTuple):
    """A path's route is its rarest jump. Route 0 has none that is rare, and later routes are ever rarer."""

    names: list[str]  # Empty if no jump is rare.
    ranks: list[int]  # The route of each jump.


def jump_routes_of(model: Model, causes: list[Cause], duration: float) -> JumpRoutes:
    """`duration` is that of a usual path."""
    jumps = model.jumps or []
    rare = [cause for cause in causes if cause.jump is not None and 0 < cause.rate * duration < RARE_CAUSE]
    order = [cause.jump for cause in sorted(rare, key=lambda cause: -cause.rate) if cause.jump is not None]
    names = [printable(jumps[k].name or f"model.jumps[{k}]", 80) for k in order]
    ranks = [order.index(k) + 1 if k in order else 0 for k in range(len(jumps))]
    return JumpRoutes(["the ordinary jumps", *names] if names else [], ranks)


def with_a_higher_rate(model: Model, cause: Cause, factor: float) -> Model:
    """The rate grows no further than the start shows, so that one which rises with the state cannot run away."""
    jumps = list(model.jumps or [])
    assert cause.jump is not None
    rate = jumps[cause.jump].rate
    raised = f"maximum({rate}, minimum({factor!r}*({rate}), {factor * cause.rate!r}))"
    jumps[cause.jump] = jumps[cause.jump].model_copy(update={"rate": raised})
    return model.model_copy(update={"jumps": jumps})


def first_draws(dynamics: Dynamics) -> tuple[Node, ...]:
    return dynamics.draws_in([equation.initial for equation in dynamics.equations])


def with_a_likelier_branch(system: System, cause: Cause, factor: float) -> System:
    test = cause.test
    assert test
    draw, bound = _draw_and_bound(system.dynamics, test) or test.args
    chance = cause.rate * system.constants[DT] / test.rows
    if draw.op == "normal":
        shift = float(ndtri(factor * chance) - ndtri(chance)) * (1 if cause.is_low else -1)
        moved = Term(bound) + system.scope.lift(parameter(shift))
    else:
        scale = Term(system.scope.lift(parameter(factor)))
        moved = scale * bound if cause.is_low else 1 - scale * (1 - Term(bound))
    likelier = replace(test, args=tuple(moved.node if arg == bound else arg for arg in test.args))
    algebra = Algebra(system.dynamics)
    rewrite = algebra.rewriter(lambda node: likelier if node == test else node)
    equations = tuple(replace(e, change=rewrite(e.change).node) for e in system.dynamics.equations)
    return replace(system, dynamics=replace(system.dynamics, equations=equations, lets=tuple(algebra.lets)))


def with_a_far_start(system: System, depth: float, only: int | None) -> System:
    """About one first draw of each path lies so many standard deviations out, on either side.

    Or else `only` the draw of that number does, in every path, and on the side of the depth's sign.
    """
    draws = first_draws(system.dynamics)
    share = 0.5 / sum(draw.rows for draw in draws)

    def far_out(node: Node) -> Node:
        if only is not None and node == draws[only]:
            return system.scope.lift(parameter(depth if node.op == "normal" else ndtr(depth)))
        if only is not None or node not in draws:
            return node
        edges = np.array([ndtr(-depth), share, 1 - share, ndtr(depth)])
        edges = ndtri(edges) if node.op == "normal" else edges
        lowest, low, high, highest = (Term(system.scope.lift(parameter(edge))) for edge in edges)
        return where(Term(node) <= low, lowest, where(Term(node) >= high, highest, Term(node))).node

    algebra = Algebra(system.dynamics)
    rewrite = algebra.rewriter(far_out)
    equations = tuple(replace(e, initial=rewrite(e.initial).node) for e in system.dynamics.equations)
    return replace(system, dynamics=replace(system.dynamics, equations=equations, lets=tuple(algebra.lets)))
