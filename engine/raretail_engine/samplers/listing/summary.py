"""A listed chain, solved at each level and cut down to a record."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.estimates.bounds import MOST_FAMILIES
from raretail_engine.estimates.tallies import NEAR_TIE
from raretail_engine.samplers.listing.chain import Chain, Indices
from raretail_engine.samplers.listing.drawing import Drawn, draw, knows_its_jumps, routes_taken
from raretail_engine.samplers.listing.effort import TooDearError
from raretail_engine.samplers.listing.questions import Projection
from raretail_engine.spec.job import DEFAULT_PROBABILITY
from raretail_engine.storage.records import Arrays, Contributions, RunRecord, as_text, narrowed

ROUNDING = 1e-8  # Of the solvers, at most. The bounds are widened by it.
DIGITS = 10  # Later ones may differ between machines.
MOST_LEVELS = 2000
MOST_DRAWN_LEVELS = 8
POINTS = 33  # Of a stored path.
LEAST_EXTRA_SECONDS = 0.1  # For what nobody asked for: the levels between the thresholds.


def _rounded(number: float) -> float:
    return float(f"{number:.{DIGITS}g}")


class _Levels:
    """Rows of: the first and the last level that have one solution, its bounds, and the weight that never passes."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection
        self.edges = np.concatenate([[-math.inf], np.unique(projection.chain.values), [math.inf]])
        self.rows: dict[int, list[float]] = {}
        self.missing: dict[int, float] = {}  # As a share of the answer, before any rounding.

    def at(self, level: float) -> list[float]:
        place = int(np.searchsorted(self.edges, level, "right")) - 1
        if place not in self.rows:
            solution = self.projection.solve(level)
            self.missing[place] = solution.missing / solution.value if 0 < solution.value < math.inf else 0.0
            low = _rounded(solution.value * (1 - ROUNDING))
            high = math.inf if solution.never else _rounded((solution.value + solution.missing) * (1 + ROUNDING))
            high = high if self.projection.spec.passage_time else min(high, 1.0)
            self.rows[place] = [*self.edges[place : place + 2], low, high, solution.never]
        return self.rows[place]

    def fill(self, last: float) -> None:
        """Those up to the last level, coarsely at first, so that any that there is time for are evenly spread."""
        edges = self.edges[:-1][self.edges[:-1] <= last]
        edges = edges[:: 1 + len(edges) // MOST_LEVELS]
        for halving in reversed(range(len(edges).bit_length())):
            for level in edges[:: 2**halving].tolist():
                self.at(level)

    @property
    def table(self) -> Array:
        return np.array([self.rows[place] for place in sorted(self.rows)])


def _contributions(table: Array) -> Contributions:
    """The outcomes that lie between one solved level and the next count as the least of them."""
    weights = -np.diff(np.concatenate([[1.0], table[:, 2], [0.0]]))
    outcomes = np.append(table[0, 0], table[:, 1])
    (kept,) = np.nonzero((weights > 0) & np.isfinite(outcomes))
    return Contributions(outcomes[kept][::-1], np.log(weights[kept])[::-1], np.arange(len(kept), dtype=np.int32))


def values_along(chain: Chain, drawn: Drawn, times: Array) -> tuple[Array, Indices]:
    """The observable and the spec's `paths`, by expression, path and time; and the states."""
    problem = chain.problem
    states = drawn.states_at(times)
    system, nodes = problem.probed({f"paths[{k}]": text for k, text in enumerate(problem.spec.paths)})
    evaluate = interpreter_at(system, chain.states[states.ravel()].T, times.ravel())
    observed = np.broadcast_to(evaluate(problem.observable)[0], (1, times.size)).reshape(times.shape)
    running = {"max": np.maximum, "min": np.minimum}.get(problem.spec.observable.over)
    evaluate.inputs["so_far"] = (running.accumulate(observed, axis=1) if running else observed).reshape(1, -1), None
    listed = [np.broadcast_to(evaluate(node)[0], (1, times.size)).reshape(times.shape) for node in nodes]
    return np.array([observed, *listed]), states


def _paths_to(projection: Projection, level: float, count: int, rng: np.random.Generator) -> Arrays:
    chain = projection.chain
    drawn = draw(projection, level, count, rng)
    times = drawn.end_times[:, None] * np.linspace(0, 1, POINTS)
    values, states = values_along(chain, drawn, times)
    high = chain.values[states[:, -1]]
    if chain.problem.is_survival:
        np.minimum.at(high, drawn.path, chain.values[drawn.state])
    route = routes_taken(drawn, chain.problem.jump_routes.ranks) if knows_its_jumps(drawn) else np.full(count, -1)
    return {"times": times.T, "values": values.swapaxes(1, 2), "high": high, "route": route}


def _paths(solved: _Levels, levels: list[float], count: int) -> Arrays:
    """Those of the rarest level come first, in case there is no time for the others."""
    rng = np.random.default_rng(solved.projection.spec.seed)
    firsts = sorted({solved.at(level)[0] for level in levels if 0 < solved.at(level)[2] < math.inf}, reverse=True)
    firsts = firsts[:: math.ceil(len(firsts) / MOST_DRAWN_LEVELS) or 1]
    count //= math.ceil(math.sqrt(len(firsts))) or 1
    parts = []
    with suppress(TooDearError):
        for first in firsts:
            parts.append(_paths_to(solved.projection, first, count, rng) | {"drawn_for": np.full(count, first)})
    if not parts:
        return {}
    paths = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    paths |= {"times": narrowed(paths["times"].T), "values": narrowed(paths["values"])}
    return paths | {"log_weight": np.zeros(len(paths["high"])), "family": np.arange(len(paths["high"]), dtype=np.int32)}


def _as_tallies(probabilities: Array) -> Array:
    return np.stack([np.log(probabilities), MOST_FAMILIES * (probabilities > 0)], axis=-1)


def _routes(projection: Projection, levels: list[float]) -> Arrays:
    """Barring the rare jumps one after another takes away the paths of each route."""
    routes = projection.chain.problem.jump_routes
    if not (routes.names and levels) or projection.spec.passage_time or projection.spec.long_run:
        return {}
    rarer = ([j for j, own in enumerate(routes.ranks) if own > rank] for rank in range(len(routes.names)))
    barred = (Projection(projection.chain, jumps) for jumps in rarer)
    up_to = np.array([[each.solve(level).value for level in levels] for each in barred])
    shares = np.maximum(np.diff(up_to, axis=0, prepend=0), 0)
    return {"route_tallies": _as_tallies(shares), "route_names": as_text(routes.names)}


def _early(projection: Projection, levels: list[float]) -> Arrays:
    """Return times need passages to come at an even rate."""
    spec = projection.spec
    if not (projection.chain.problem.is_first_passage and spec.horizon and levels) or spec.until:
        return {}
    early = np.array([projection.solve(level, 0.5).value for level in levels])
    return {"early_tallies": _as_tallies(early), "early_fraction": np.array([0.5])}


def summarise(record: RunRecord, chain: Chain, levels: Array, paths: int) -> RunRecord:
    """What the job asked for must fit in the time. Whatever else does not is left out."""
    projection = Projection(chain)
    spec = projection.spec
    solved = _Levels(projection)
    asked: list[float] = levels.tolist()
    tie_width = NEAR_TIE * max(np.abs(levels).max(initial=0), float(np.median(np.abs(chain.values))))
    for level in asked:
        for side in (0, -1, 1):
            solved.at(level + side * tie_width)
    missing = max(solved.missing.values(), default=0.0)
    if not asked:
        solved.fill(math.inf)
    last = max(asked, default=math.inf)
    figures = {"listed_states": np.count_nonzero(chain.is_expanded), "tie_width": tie_width, "missing": missing}
    if spec.until:
        figures |= {"plain_steps": projection.plain_jumps(last), "still_running": projection.still_running(last)}
    kept = {name: np.array([value], float) for name, value in figures.items()}
    kept["ties"] = levels[np.isin(levels, chain.values)]
    table = solved.table
    found = [
        float(table[table[:, 2] >= p, 0].max(initial=-math.inf)) for p in spec.probabilities or [DEFAULT_PROBABILITY]
    ]
    kept |= _paths(solved, asked or found, paths)
    with suppress(TooDearError):
        kept |= _routes(projection, asked)
        kept |= _early(projection, asked)
        chain.effort.cap = min(chain.effort.cap, chain.effort.spent * 1.5 + LEAST_EXTRA_SECONDS)
        solved.fill(-math.inf if spec.passage_time else last if chain.problem.is_first_passage else math.inf)
    summary = None if spec.passage_time else _contributions(solved.table).arrays()
    return replace(record, summary=summary, paths=kept | {"bounds": solved.table})
