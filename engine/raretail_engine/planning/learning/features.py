"""The expressions that a score is learned from: low powers of the whole state, averaged around large rings."""

from dataclasses import dataclass, field
from itertools import combinations, combinations_with_replacement
from typing import Any

from raretail_engine.equations.sites import PERIODIC, Extent
from raretail_engine.models.problem import Problem
from raretail_engine.spec.rules import MAX_FEATURES

# Up to so many numbers in the state: products of three are features, products of two are, and each number is.
TINY_STATE = 2
SMALL_STATE = 8
LISTED_STATE = 16
# How far apart on a ring the sites of a product may lie.
LONGEST_PAIR = 16
LONGEST_TRIPLE = 4
MAX_LISTED_SITES = 128
# In a larger ring: the sites that the equations single out, and their neighbours on each side.
MAX_SINGLED_OUT = 4
NEIGHBOURS = 8
GRID_NEIGHBOURS = 3
ROOM_FOR_PRODUCTS = 64
LAGS = 8  # Evenly spaced over the longest delay.
MOST_LAGS = 48
CONSTANT = "1"


@dataclass(frozen=True)
class Units:
    """The origin and the scale of those variables whose powers would be useless as they are, such as 9e9 ± 1."""

    of_variables: dict[str, tuple[float, float]] = field(default_factory=dict)

    def _of(self, name: str) -> tuple[float, float] | None:
        return self.of_variables.get(name.partition("[")[0])

    def standard(self, name: str) -> str:
        """Of a variable, or of one of its sites."""
        units = self._of(name)
        return f"(({name} - {units[0]!r})/{units[1]!r})" if units else name

    def scale(self, name: str) -> float:
        return (self._of(name) or (0.0, 1.0))[1]

    def undone(self, name: str, values: Any) -> Any:
        origin, scale = self._of(name) or (0.0, 1.0)
        return origin + scale * values


def state_as_scalars(problem: Problem) -> list[str] | None:
    """A small state's numbers, in the order of its rows."""
    variables = problem.traits.state
    if sum(node.rows for node in variables.values()) > LISTED_STATE:
        return None
    return [problem.system.site_of(name, site) for name, node in variables.items() for site in range(node.rows)]


def lags(problem: Problem, units: Units) -> list[str]:
    """With a delay, the recent past is part of the state."""
    system = problem.system
    texts = []
    for name, delay in system.memories.items():
        rows = system.variables[name].rows
        listed = [system.site_of(name, site) for site in range(rows)] if rows <= TINY_STATE else []
        for text in map(units.standard, listed) if listed else [mean_of_product(name, units)]:
            texts += [f"lag({text}, {delay * (k / LAGS)!r})" for k in range(1, LAGS + 1)]
    return texts[:MOST_LAGS]


def _products(names: list[str]) -> list[str]:
    if len(names) > SMALL_STATE:
        return [f"{name}*{name}" for name in names]
    pairs = combinations_with_replacement(names, r=2)
    triples = combinations_with_replacement(names, r=3) if len(names) <= TINY_STATE else ()
    return ["*".join(factors) for factors in (*pairs, *triples)]


def mean_of_product(ring: str, units: Units, *offsets: int) -> str:
    return "mean({})".format("*".join(map(units.standard, (ring, *(f"{ring}[i+{offset}]" for offset in offsets)))))


def _beside(problem: Problem, name: str, rows: int, columns: int = 0) -> str:
    return f"{name}[i+{rows}, j+{columns}]" if problem.system.variables[name].columns else f"{name}[i+{rows}]"


def mean_square(ring: str, units: Units, problem: Problem) -> str:
    return f"mean({units.standard(ring)}*{units.standard(_beside(problem, ring, 0))})"


def _moments(problem: Problem, ring: str, rings: int, units: Units) -> list[str]:
    """The pairs span the ring's Fourier powers. A grid, or a line with edges, has only those of near neighbours."""
    place = problem.system.variables[ring]
    size = place.rows
    if place.columns or problem.system.scope.boundaries[place.index][1] != PERIODIC:
        neighbours = dict.fromkeys(_beside(problem, ring, *way) for way in ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2)))
        own = units.standard(ring)
        return [*(f"mean({own}*{units.standard(other)})" for other in neighbours), f"mean({own}**3)", f"mean({own}**4)"]
    pairs = [(a,) for a in range(min(size // 2, LONGEST_PAIR // rings) + 1)]
    triples = combinations_with_replacement(range(min(size // 2, LONGEST_TRIPLE // rings) + 1), 2)
    return [
        *(mean_of_product(ring, units, *offsets) for offsets in (*pairs, *triples)),
        f"mean({units.standard(ring)}**4)",
    ]


def _singled_out_sites(problem: Problem, ring: str) -> list[str]:
    """Where sites are not all alike, averages are not enough."""
    dynamics = problem.system.dynamics
    place = problem.system.variables[ring]
    nodes = list(dynamics.nodes(problem.observable, *dynamics.step_roots, *dynamics.event_roots))
    picked = [
        int(node.number)
        for node in nodes
        if node.size is None
        and ((node.op, node.index) == ("state", place.index) or (node.op == "let" and dynamics.lets[node.index].size))
    ]
    if problem.traits.has_alike_sites and not picked:
        return []
    if place.rows <= MAX_LISTED_SITES:
        return [problem.system.site_of(ring, site) for site in range(place.rows)]
    near = range(-GRID_NEIGHBOURS, GRID_NEIGHBOURS + 1)
    ways = [a * place.columns + b for a in near for b in near] if place.columns else range(-NEIGHBOURS, NEIGHBOURS + 1)
    sites = ((site + offset) % place.rows for site in picked[:MAX_SINGLED_OUT] for offset in ways)
    return [problem.system.site_of(ring, site) for site in sites]


def choose_features(problem: Problem, hint: str | None, units: Units) -> tuple[list[str], int]:
    """Single numbers, the observable first; and how many come before the products of variables."""
    variables = problem.system.variables
    features = [problem.spec.observable.expression or ""]
    features += ["so_far"] * problem.accumulates + [hint or ""]
    scalars = state_as_scalars(problem)
    rings = {} if scalars else {name: Extent.of(node) for name, node in variables.items() if node.size}
    scalars = list(map(units.standard, scalars or [name for name in variables if name not in rings]))
    products = _products(scalars)
    features += scalars + lags(problem, units)
    for ring in rings:
        features += [mean_of_product(ring, units), *map(units.standard, _singled_out_sites(problem, ring))]
        products += _moments(problem, ring, len(rings), units)
    for a, b in combinations(rings, 2):
        neighbours = [units.standard(_beside(problem, b, offset)) for offset in (-1, 0, 1) if rings[a] == rings[b]]
        products += [f"mean({units.standard(a)}*{neighbour})" for neighbour in neighbours]
    plain = list(
        dict.fromkeys([*list(dict.fromkeys(filter(None, features)))[: MAX_FEATURES - ROOM_FOR_PRODUCTS], CONSTANT])
    )
    return list(dict.fromkeys(plain + products))[:MAX_FEATURES], len(plain)
