"""Names for routes, from the variables that carry the observable over its threshold and the draws that drive them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.tree import DRAWS
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.routes.design_points import Floats
from raretail_engine.samplers.routes.search import Route, RouteSearch

LEADING_SHARE = 0.4  # Of the largest part, for a variable to be named beside it.
MOST_NAMED = 3
MAX_DIFFERENTIATED_ROWS = 512


class Signature(NamedTuple):
    """What tells a route from others. Only as much of it is said as that takes."""

    variables: str
    kicks: int = 0
    direction: str = ""
    driver: str = ""

    def in_words(self, detail: int) -> str:
        words = ("", "one large draw in ", "two large draws in ", "three large draws in ")[self.kicks] + self.variables
        words += f" {self.direction}" if detail > 0 and self.direction else ""
        return words + (f", driven by {self.driver}" if detail > 1 and self.driver else "")


def _listed(names: list[str]) -> str:
    if len(names) > MOST_NAMED:
        names = [*names[: MOST_NAMED - 1], f"{len(names) - MOST_NAMED + 1} others"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def of_displacement(problem: Problem, moved: Floats, slopes: Floats, by_site: bool = True) -> Signature:
    """From how far each number of the state has moved, and the observable's derivative by it."""
    parts = np.nan_to_num(np.abs(moved * slopes))
    parts = parts if parts.any() else np.nan_to_num(np.abs(moved))
    (leading,) = np.nonzero(parts >= LEADING_SHARE * parts.max())
    names = [problem.system.name_of(int(row)) for row in leading]
    rings = list(dict.fromkeys(name.partition("[")[0] for name in names))
    is_whole = len(leading) == sum(problem.system.variables[ring].rows for ring in rings)
    if is_whole or not by_site:
        names = [ring if is_whole or not problem.system.variables[ring].size else f"a part of {ring}" for ring in rings]
    words = ["up" if moved[row] > 0 else "down" for row in leading]
    if len(set(words)) == 1:
        return Signature(_listed(names), direction=f"going {words[0]}")
    rising = [problem.system.name_of(int(row)) for row in leading if moved[row] > 0]
    return Signature(_listed(names), direction=f"with only {_listed(rising)} going up")


def _driver(problem: Problem, point: Floats) -> str:
    dynamics = problem.system.dynamics
    actions = np.square(point.reshape(problem.trajectory_steps + 1, -1)).sum(axis=0)
    shares: Counter[str] = Counter()
    for equation in dynamics.equations:
        name = problem.system.name_of(equation.row).partition("[")[0]
        for words, roots in ((f"the start of {name}", [equation.initial]), (f"the noise in {name}", equation.parts)):
            for node in {node for node in dynamics.nodes(*roots) if node.op in DRAWS}:
                first = node.index + dynamics.normals * (node.op == "uniform")
                shares[words] += actions[first : first + node.rows].sum()
    return max(sorted(shares), key=shares.__getitem__, default="")


def signature_of(search: RouteSearch, route: Route) -> Signature:
    problem = search.problem
    states = search.shooter.states(route.point)
    moved = states - search.usual
    end = int(np.abs(np.nan_to_num(moved)).sum(axis=1).argmax()) if problem.accumulates else route.end
    slopes = np.ones(len(states[end]))
    if len(slopes) <= MAX_DIFFERENTIATED_ROWS:
        time = (end - problem.spin_up_steps) * problem.dt
        found = interpreter_at(problem.system, states[end][:, None], time, np.eye(len(slopes)))(problem.observable)[1]
        slopes = slopes if found is None else found[:, 0, 0]
    signature = of_displacement(problem, moved[end], slopes, by_site=route.turns == 1)
    return signature._replace(kicks=route.kicks * (route.kick is not None), driver=_driver(problem, route.point))


def names_of(signatures: list[Signature]) -> list[str]:
    def name(signature: Signature) -> str:
        alike = {other for other in signatures if other[:2] == signature[:2]}
        needs_direction = len({other.direction for other in alike}) > 1
        needs_driver = len({other for other in alike if other.direction == signature.direction}) > 1
        said = signature if needs_direction else signature._replace(direction="")
        return said.in_words(1 + needs_driver)[:200]

    return [name(signature) for signature in signatures]
