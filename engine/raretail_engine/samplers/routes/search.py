"""The search for routes in the space of all draws."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp

from raretail_engine.equations.schemes.forcing import GOLDEN_FRACTION
from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.structure import is_linear
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.routes.design_points import Evaluate, Flags, Floats, Search, drawn_in, lengths, unit
from raretail_engine.samplers.routes.shooter import Shooter
from raretail_engine.samplers.routes.starts import (
    candidate_steps,
    has_too_many_branches,
    state_directions,
    steady_pushes,
    stepped_draws,
)
from raretail_engine.samplers.shift_table import ring_size, turns
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.shifts import MAX_KICKS, MAX_SHIFTS

RAY = 14.0  # In standard deviations: how far out a start may lie.
KICK = 8.0  # And a single draw; a uniform is then 6e-16 from its end.
ITERATIONS = 40
ITERATING_SHARE = 0.5  # Of the budget. After that, points stay as near as they have come.
MAX_NUMBERS = 6_000_000  # In all the starts together.
MAX_ROUTES = 128
LOG_DISPENSABLE = math.log(0.01)  # The share of the probability that routes beyond those may have.
MAX_KICKED_DRAWS = 64
LARGE_KICK = 4.0  # A draw's effect is this many times its tangent's, for it to count as one large event.
LOG_NEGLIGIBLE = math.log(1e-4)  # Of the likeliest route. Curvature may make a route far likelier than it looks.
SAME_BY_A_TURN = 2.0  # In standard deviations.
TIMES_TRIED = 256
MOST_STRETCHES = 1200
LOG_UNSEEN_SHARE = math.log(1e-3)  # Of the probability, that the steps which get no stretch of their own may have.
PLAIN_PATHS = 16
CHAOTIC = 30.0  # The gradient's length over the outcome's spread.


class TooManyRoutesError(Exception):
    pass


@dataclass(frozen=True)
class Route:
    """A design point. It stands for `copies` of itself, each a step earlier: of its kick, or else of all of it."""

    point: Floats
    end: int  # The step at which its outcome is read.
    kick: int | None = None  # The coordinate of a single large draw.
    is_pinned: bool = False  # That draw takes a branch, and so has no gradient.
    kicks: int = 1  # It has that draw this many times, in the steps up to that one.
    copies: int = 1
    turns: int = 1
    origin: int = 0  # Routes that were carried to other times and levels from one start share this.

    @property
    def log_probability(self) -> float:
        """To first order, of one copy."""
        pinned = abs(self.point[self.kick or 0]) * self.is_pinned
        rest = math.sqrt(max(np.square(self.point).sum() - self.kicks * pinned**2, 0))
        return float(log_ndtr(-rest) + self.is_pinned * self.kicks * log_ndtr(-pinned))

    @property
    def variants(self) -> int:
        return math.comb(self.copies, self.kicks) * self.turns


def has_symmetric_rings(problem: Problem) -> bool:
    dynamics = problem.system.dynamics
    roots = [problem.observable, *dynamics.step_roots, *(equation.initial for equation in dynamics.equations)]
    rings = {("state", e.row) for e in dynamics.equations if e.size} | {
        ("let", k) for k, let in enumerate(dynamics.lets) if let.size
    }
    is_special = (
        node.op in ("i", "table") or (node.size is None and (node.op, node.index) in rings)
        for node in dynamics.nodes(*roots)
    )
    return ring_size(dynamics) > 1 and not any(is_special)


class RouteSearch:
    def __init__(self, problem: Problem, most_steps: int) -> None:
        self.problem = problem
        self.shooter = Shooter(problem, most_steps)
        self.last = self.shooter.steps
        self.most_starts = max(self.shooter.lanes, MAX_NUMBERS // self.shooter.size)
        self.is_symmetric = has_symmetric_rings(problem)
        self.is_linear = is_linear(problem.system.dynamics)
        self.usual = self.shooter.states(np.zeros(self.shooter.size))

    def _evaluator(self, ends: list[int]) -> Evaluate:
        steps = np.array(ends, np.intp)
        return lambda points, starts, with_gradients: self.shooter.outcomes(points, steps[starts], with_gradients)

    def is_chaotic(self) -> bool:
        """Then the tangent of a path says nothing about where a shift would take it."""
        points = np.random.default_rng(0).normal(size=(self.shooter.size, min(PLAIN_PATHS, self.most_starts)))
        with np.errstate(all="ignore"):
            values, gradients = self.shooter.outcomes(points, np.full(points.shape[1], self.last), True)
            slopes = np.einsum("dn,dn->n", unit(gradients), gradients)
            return bool(np.median(slopes) > CHAOTIC * values.std())

    def _directions(self, end: int) -> Floats:
        costates = state_directions(self.problem, np.nan_to_num(self.usual[end]), self.is_symmetric)[
            :, : self.most_starts
        ]
        origin = np.zeros((self.shooter.size, 1))
        columns = [
            np.nan_to_num(self.shooter.outcomes(origin, np.array([end]), True)[1], posinf=0, neginf=0),
            self.shooter.pulled_back(costates, np.full(costates.shape[1], end)),
        ]
        if not self.is_linear:
            columns.append(steady_pushes(self.shooter))
        directions = unit(np.hstack(columns))
        return directions[:, directions.any(axis=0)][:, : self.most_starts]

    def level_at_depth(self, depth: float) -> float:
        """About the level whose likeliest route lies this many standard deviations out."""
        points = depth * self._directions(self.last)
        ends = np.full(points.shape[1], self.last)
        highest = -math.inf
        for _ in range(4):
            values, gradients = self.shooter.outcomes(points, ends, True)
            highest = max(highest, float(values[np.isfinite(values)].max(initial=-np.inf)))
            points = depth * unit(np.nan_to_num(gradients, posinf=0, neginf=0))
        return highest

    def settled(self, routes: list[Route], level: float) -> list[Route]:
        """Each moved to its design point at this level. Those that repeat another, or fail, are left out."""
        if len(routes) > self.most_starts:
            return self.settled(routes[: self.most_starts], level) + self.settled(routes[self.most_starts :], level)
        if not routes:
            return []
        free: Flags | None = None
        if any(route.is_pinned for route in routes):
            free = np.ones((self.shooter.size, len(routes)), bool)
            for column, route in enumerate(routes):
                free[(route.kick or 0) - self.shooter.width * np.arange(route.kicks), column] &= not route.is_pinned
        points = np.stack([route.point for route in routes], axis=1)
        ends = [route.end for route in routes]
        search = Search(self._evaluator(ends), points, level, np.array(ends), free)
        kept = search.run(ITERATIONS, lambda: self.shooter.model_steps < ITERATING_SHARE * self.shooter.most_steps)
        found = [replace(routes[k], point=search.points[:, k].copy()) for k in kept]
        # A kick that has spread out over the other draws is no longer one.
        return [r if r.kick is None or abs(r.point[r.kick]) > 1 else replace(r, kick=None, copies=1) for r in found]

    def _from_rays(self, level: float, end: int) -> list[Route]:
        rays = RAY * self._directions(end)
        starts = np.arange(rays.shape[1])
        with np.errstate(all="ignore"):
            shares = drawn_in(self._evaluator([end] * len(starts)), 0 * rays, rays, level, starts)
        return [
            Route(ray * min(share, 1 if share < 1 else 0.5), end) for ray, share in zip(rays.T, shares, strict=True)
        ]

    def _kicked(self, coordinates: NDArray[np.intp], sizes: Floats) -> Floats:
        points = np.zeros((self.shooter.size, len(sizes)))
        points[coordinates, np.arange(len(sizes))] = sizes
        return points

    def _large_draws(self, steps: NDArray[np.intp], draws: NDArray[np.intp], sizes: Floats) -> list[Route]:
        """Of these single draws, those whose effect is far beyond their tangent's."""
        ends = steps + 1 if self.problem.is_first_passage else np.full(len(steps), self.last)
        evaluate = self._evaluator(ends.tolist())
        starts = np.arange(len(steps))
        coordinates = (steps + 1) * self.shooter.width + draws
        kicks = self._kicked(coordinates, sizes)
        plain = evaluate(0 * kicks, starts, False)[0]
        slightly = evaluate(kicks / KICK, starts, False)[0] - plain
        fully = evaluate(kicks, starts, False)[0] - plain
        (large,) = np.nonzero((fully > LARGE_KICK * KICK * np.abs(slightly)) & (ends >= self.problem.spin_up_steps))
        if not len(large):
            return []
        shares = drawn_in(evaluate, 0 * kicks[:, large], kicks[:, large], (plain + fully / 2)[large], large)
        points = kicks[:, large] * shares
        slopes = evaluate(points, large, True)[1][coordinates[large], np.arange(len(large))]
        return [
            Route(point.copy(), int(ends[k]), int(coordinates[k]), is_pinned=not slope)
            for k, point, slope in zip(large, points.T, slopes, strict=True)
        ]

    def _from_kicks(self) -> list[Route]:
        """Only a model that draws for itself can make much of one draw; a Brownian increment is always small."""
        if self.problem.is_differential or self.is_linear:
            return []
        draws = np.array(stepped_draws(self.problem), np.intp)
        if self.is_symmetric:
            draws = draws[np.array(turns(self.problem.system.dynamics)).min(axis=0)[draws] == draws]
        steps = candidate_steps(0, self.last - 1)
        routes = []
        with np.errstate(all="ignore"):
            for draw in draws[:MAX_KICKED_DRAWS]:
                probes = [
                    (step, draw, size) for step in (steps[0], steps[len(steps) * 2 // 3]) for size in (KICK, -KICK)
                ]
                sizes = {
                    float(np.sign(r.point.sum())) * KICK
                    for r in self._large_draws(*map(np.array, zip(*probes, strict=True)))
                }
                for size in sorted(sizes):
                    found = self._large_draws(np.array(steps), np.full(len(steps), draw), np.full(len(steps), size))
                    gaps = dict(zip(steps, -np.diff(steps, append=-1), strict=True))
                    routes += [
                        replace(
                            r,
                            copies=int(gaps[(r.kick or 0) // self.shooter.width - 1]),
                            origin=-1 - int(2 * draw + (size > 0)),
                        )
                        for r in found
                    ]
        return routes

    def _repeated(self, kicks: list[Route]) -> list[Route]:
        """A rare branch that is taken twice or three times, at any steps."""
        latest = {route.origin: route for route in reversed(kicks) if route.is_pinned}
        routes = []
        for route in latest.values():
            kick = route.kick or 0
            steps = kick // self.shooter.width
            for count in range(2, min(MAX_KICKS, steps) + 1):
                point = route.point.copy()
                point[kick - self.shooter.width * np.arange(count)] = point[kick]
                routes.append(
                    replace(
                        route, point=point, kicks=count, copies=steps, origin=route.origin - count * self.shooter.size
                    )
                )
        return routes

    def _moved_to(self, route: Route, end: int) -> Floats:
        draws = route.point.reshape(self.last + 1, -1)
        moved = np.zeros_like(draws)
        moved[0] = draws[0]
        count = min(end, route.end)
        moved[end - count + 1 : end + 1] = draws[route.end - count + 1 : route.end + 1]
        return moved.ravel()

    def _log_chances_in_time(self, route: Route, level: float, samples: int) -> Floats:
        """That the route leads to the level at each step after the spin-up, to first order.

        The usual path is known at every step. What the route's draws add to it is tried at some, and interpolated.
        """
        problem = self.problem
        steps = np.arange(problem.spin_up_steps, self.last + 1)
        evaluate = interpreter_at(problem.system, self.usual[steps].T, (steps - steps[0]) * problem.dt)
        usual = sign_of(problem.spec) * np.broadcast_to(evaluate(problem.observable)[0][0], len(steps))
        picks = np.unique((np.arange(samples) * GOLDEN_FRACTION % 1 * len(steps)).astype(np.intp))
        points = np.stack([self._moved_to(route, end) for end in steps[picks]], axis=1)
        gains = self.shooter.outcomes(points, steps[picks], False)[0] - usual[picks]
        gain_per_depth = np.interp(steps, steps[picks], gains / lengths(points).clip(1e-9))
        return np.array(log_ndtr(np.nan_to_num((usual - level) / gain_per_depth.clip(1e-300), nan=-np.inf)))

    def _stretches(self, route: Route, level: float, routes: int) -> list[int]:
        """The last step of each stretch of time, in descending order. The route is about as likely all through one.

        Where the model changes with time, each stretch is a way to the event, and none that matters may go without.
        """
        first = self.problem.spin_up_steps
        ends = [
            step for step in candidate_steps(first, self.last) if not 0 < self.last - step < self.problem.steps / 30
        ]
        if self.problem.traits.is_autonomous:
            return ends
        samples = min(TIMES_TRIED, self.most_starts, self.shooter.most_steps // self.last // 10 // routes)
        logs = self._log_chances_in_time(route, level, max(int(samples), 2))
        below = np.minimum(logs.max() - logs, math.log(len(logs)) - LOG_UNSEEN_SHARE)
        for width in 2.0 ** np.arange(8):
            (changes,) = np.nonzero(np.diff(np.nan_to_num(below) // width))
            if len(changes) <= MOST_STRETCHES // routes:
                break
        return sorted(
            {*ends, *(first + changes[:: 1 + len(changes) * routes // MOST_STRETCHES]).tolist()}, reverse=True
        )

    def _at_other_times(self, routes: list[Route], level: float) -> list[Route]:
        """A first passage can come at any step, so each route is tried at the others too."""
        moved = []
        for route in routes:
            ends = self._stretches(route, level, len(routes))
            for end, gap in zip(ends, -np.diff(ends, append=ends[-1] - 1), strict=True):
                moved.append(replace(route, point=self._moved_to(route, end), end=end, copies=int(gap)))
        return self.settled(moved, level)

    def _without_turned_repeats(self, routes: list[Route]) -> list[Route]:
        tables = turns(self.problem.system.dynamics)
        kept: list[Route] = []

        def distances(a: Route, b: Route) -> Floats:
            first, second = (route.point.reshape(self.last + 1, -1) for route in (a, b))
            products = np.einsum("ma,mb->ab", first, second)
            overlaps = np.array([products[table, np.arange(len(table))].sum() for table in tables])
            squares: Floats = np.square(first).sum() + np.square(second).sum() - 2 * overlaps
            return np.sqrt(np.maximum(squares, 0))

        for route in routes:
            if not any(other.end == route.end and distances(route, other).min() < SAME_BY_A_TURN for other in kept):
                kept.append(replace(route, turns=len(tables) if distances(route, route).max() > SAME_BY_A_TURN else 1))
        return kept

    def _worthwhile(self, routes: list[Route], most: int) -> list[Route]:
        routes = sorted(routes, key=lambda route: -route.log_probability)
        routes = self._without_turned_repeats(routes) if self.is_symmetric else routes
        weights = [route.log_probability + math.log(route.variants) for route in routes]
        best = max((route.log_probability for route in routes), default=0)
        return [route for route, weight in zip(routes, weights, strict=True) if weight > best + LOG_NEGLIGIBLE][:most]

    def routes_to(self, levels: list[float]) -> list[list[Route]]:
        """For each level, in ascending order. They are searched for at the last, and followed down from there."""
        if not self.is_symmetric and has_too_many_branches(self.problem, self.most_starts):
            raise TooManyRoutesError
        ends = [self.last]
        if self.problem.is_first_passage and not (self.problem.traits.is_autonomous and self.is_linear):
            ends += [
                (self.last + self.problem.spin_up_steps) // 2,
                self.problem.spin_up_steps + self.problem.steps // 8,
            ]
        smooth = [
            route for end in dict.fromkeys(ends) for route in self.settled(self._from_rays(levels[-1], end), levels[-1])
        ]
        smooth = sorted(smooth, key=lambda route: -route.log_probability)
        smooth = self._without_turned_repeats(smooth) if self.is_symmetric else smooth
        logs = [route.log_probability for route in smooth]
        if len(logs) > MAX_ROUTES and logsumexp(logs[MAX_ROUTES:]) > logsumexp(logs) + LOG_DISPENSABLE:
            raise TooManyRoutesError
        smooth = [replace(route, origin=number) for number, route in enumerate(smooth[:MAX_ROUTES])]
        if self.problem.is_first_passage:
            smooth = self._at_other_times(smooth, levels[-1])
        kicks = self._from_kicks()
        kicks += self._repeated(kicks)
        found: list[list[Route]] = []
        for level in reversed(levels):
            smooth = self.settled(smooth, level) if found else smooth
            kicked = [route for route in self.settled(kicks, level) if route.kick is not None]
            alone = [
                route
                for route in smooth
                if not any(_holds_the_kick(route, other, self.shooter.width) for other in kicked)
            ]
            found.append(self._worthwhile(alone + kicked, MAX_SHIFTS))
        return found[::-1]


def _holds_the_kick(route: Route, kicked: Route, width: int) -> bool:
    """Whether a route that was found from a ray is only one of the times at which a large draw can come."""
    largest = int(np.abs(route.point).argmax())
    is_single = route.point[largest] ** 2 > np.square(route.point).sum() / 2
    return bool(is_single and largest >= width and largest % width == (kicked.kick or 0) % width)
