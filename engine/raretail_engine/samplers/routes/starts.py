"""Where the search for routes starts: on each branch of the observable, and along variables and draws."""

from itertools import islice

import numpy as np

from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.tree import Node
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.routes.design_points import Floats, unit
from raretail_engine.samplers.routes.shooter import Shooter

BRANCHING = ("maximum", "minimum", "where", "abs", "max", "min", "*", "**", "<", "<=", ">", ">=")
MAX_BRANCHES = 128
MAX_LISTED_ROWS = 512  # Beyond these, a direction for each would take too much memory.
MAX_COORDINATES = 16
RANDOM_DIRECTIONS = 4
MAX_PUSHED_DRAWS = 4
WINDOWS = ((0, 1), (0, 0.25), (0.4, 0.6))  # Shares of the time during which a start pushes one draw.
EVEN_TIMES = 6


def _distinct(directions: Floats) -> Floats:
    directions = unit(np.nan_to_num(directions, posinf=0, neginf=0))
    directions = directions[:, directions.any(axis=0)]
    return directions[:, np.sort(np.unique(directions.round(6), axis=1, return_index=True)[1])]


def _branches(problem: Problem, state: Floats) -> Floats:
    """The gradients of the parts of the observable that take turns to decide it."""
    dynamics = problem.system.dynamics
    parts: list[Node] = [
        arg for node in dynamics.nodes(problem.observable) if node.op in BRANCHING for arg in node.args
    ]
    evaluate = interpreter_at(problem.system, state[:, None], problem.horizon, np.eye(len(state)))
    slopes = (slope[:, :, 0] for part in islice(parts, 4 * MAX_BRANCHES) if (slope := evaluate(part)[1]) is not None)
    return _distinct(np.hstack([np.empty((len(state), 0)), *slopes]))[:, :MAX_BRANCHES]


def has_too_many_branches(problem: Problem, most_starts: int) -> bool:
    """Whether the observable is the extreme of more sites than can each have a start, in both directions."""
    dynamics = problem.system.dynamics
    sites = sum(node.args[0].rows for node in dynamics.nodes(problem.observable) if node.op in ("max", "min"))
    return sites > min(MAX_BRANCHES, most_starts // 2) or (sites > 0 and dynamics.rows > MAX_LISTED_ROWS)


def state_directions(problem: Problem, state: Floats, is_symmetric: bool) -> Floats:
    """Columns in the state to push along, both ways. In a ring whose sites are alike, one site stands for all."""
    rows = len(state)
    rng = np.random.default_rng(0)
    firsts = [equation.row for equation in problem.system.dynamics.equations]
    picked = (
        firsts if is_symmetric else np.unique(np.linspace(0, rows - 1, min(rows, MAX_COORDINATES)).round().astype(int))
    )
    coordinates = (np.arange(rows)[:, None] == np.array(picked)).astype(float)
    columns = [coordinates, rng.normal(size=(rows, RANDOM_DIRECTIONS * (rows > 1)))]
    if is_symmetric:  # A bump of each width, from a few sites to the whole ring.
        sites = np.arange(rows)[:, None]
        columns.insert(0, 1.0 * (sites < 2 ** np.arange(1, rows.bit_length() + 1)))
    elif rows <= MAX_LISTED_ROWS:
        columns.insert(0, _branches(problem, state))
    directions = _distinct(np.hstack(columns))
    return _distinct(np.stack([directions, -directions], axis=2).reshape(rows, -1))


def stepped_draws(problem: Problem) -> list[int]:
    dynamics = problem.system.dynamics
    uniforms = range(dynamics.normals, dynamics.normals + dynamics.step_draws("uniform"))
    return [*range(dynamics.step_draws("normal")), *uniforms]


def steady_pushes(shooter: Shooter) -> Floats:
    """Of one draw during a part of the time, and of each initial draw. They find what no tangent points to."""
    stepped = stepped_draws(shooter.problem)
    initial = sorted(set(range(shooter.width)) - set(stepped))[:MAX_COORDINATES]
    places = [(slice(0, 1), draw) for draw in initial] + [
        (slice(1 + int(begin * shooter.steps), 2 + int(end * shooter.steps)), draw)
        for draw in stepped[:MAX_PUSHED_DRAWS]
        for begin, end in WINDOWS
    ]
    pushes = np.zeros((shooter.steps + 1, shooter.width, len(places)))
    for column, (moments, draw) in enumerate(places):
        pushes[moments, draw, column] = 1
    columns = unit(pushes.reshape(shooter.size, -1))
    return np.hstack([columns, -columns])


def candidate_steps(first: int, last: int) -> list[int]:
    """In descending order, from `last` to `first`: evenly spaced, and closer together near both ends."""
    span = last - first
    near = [int(gap) for gap in 3.0 ** np.arange(20) if gap < span / EVEN_TIMES]
    offsets = {
        0,
        *near,
        *(span - gap for gap in near[-2:]),
        *np.linspace(0, span, EVEN_TIMES + 1).round().astype(int).tolist(),
    }
    return [last - offset for offset in sorted(offsets)]
