"""The expressions that a score is learned from: low powers of the whole state, averaged around large rings."""

from itertools import combinations, combinations_with_replacement

from raretail_engine.problem import Problem
from raretail_engine.spec.method import MAX_FEATURES

SMALL_STATE = 8  # Up to this many numbers, every product of two is a feature.
LONGEST_PAIR = 16
LONGEST_TRIPLE = 4
MAX_LISTED_SITES = 128


def state_as_scalars(problem: Problem) -> list[str] | None:
    """A small state's numbers, in the order of its rows."""
    variables = dict(problem.system.variables)
    if problem.source.python:
        del variables["observed"]
    if sum(node.rows for node in variables.values()) > 2 * SMALL_STATE:
        return None
    return [f"{name}[{site}]" if node.size else name for name, node in variables.items() for site in range(node.rows)]


def _products(names: list[str]) -> list[str]:
    if len(names) > SMALL_STATE:
        return [f"{name}*{name}" for name in names]
    degrees = (2, 3) if len(names) <= 2 else (2,)
    return ["*".join(factors) for degree in degrees for factors in combinations_with_replacement(names, degree)]


def _moments(ring: str, size: int, reach: int) -> list[str]:
    """The pairs span the ring's Fourier powers."""
    pairs = [f"{ring}*{ring}[i+{a}]" for a in range(min(size // 2, LONGEST_PAIR // reach) + 1)]
    offsets = combinations_with_replacement(range(min(size // 2, LONGEST_TRIPLE // reach) + 1), 2)
    triples = [f"{ring}*{ring}[i+{a}]*{ring}[i+{b}]" for a, b in offsets]
    return [f"mean({product})" for product in (*pairs, *triples, f"{ring}**4")]


def _singled_out_sites(problem: Problem, ring: str) -> list[str]:
    """Where sites are not all alike, averages are not enough."""
    dynamics = problem.system.dynamics
    place = problem.system.variables[ring]
    nodes = list(dynamics.nodes(problem.observable, *dynamics.step_roots))
    picked = [
        int(node.number)
        for node in nodes
        if node.size is None
        and ((node.op, node.index) == ("state", place.index) or (node.op == "let" and dynamics.lets[node.index].size))
    ]
    if not (picked or problem.source.python or any(node.op == "i" for node in nodes)):
        return []
    if place.rows <= MAX_LISTED_SITES:
        return [f"{ring}[{site}]" for site in range(place.rows)]
    return [f"{ring}[{(site + offset) % place.rows}]" for site in picked[:4] for offset in range(-8, 9)]


def choose_features(problem: Problem, hint: str | None) -> tuple[list[str], int]:
    """Single numbers, the observable first; and how many come before the products of variables."""
    variables = problem.system.variables
    features = [problem.spec.observable.expression or ""]
    features += ["so_far"] * (problem.spec.observable.over == "mean") + [hint or ""]
    scalars = state_as_scalars(problem)
    rings = {} if scalars else {name: node.rows for name, node in variables.items() if node.size}
    scalars = scalars or [name for name in variables if name not in rings]
    products = _products(scalars)
    features += scalars
    for ring, size in rings.items():
        features += [f"mean({ring})", *_singled_out_sites(problem, ring)]
        products += _moments(ring, size, len(rings))
    for a, b in combinations(rings, 2):
        products += [f"mean({a}*{b}[i+{offset}])" for offset in (-1, 0, 1) if rings[a] == rings[b]]
    plain = list(dict.fromkeys(filter(None, features)))[: MAX_FEATURES - 64]
    return list(dict.fromkeys(plain + products))[:MAX_FEATURES], len(plain)
