"""From design points to the shifts of an `importance` method: few numbers, and a share of the particles for each."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from raretail_engine.models.problem import Problem
from raretail_engine.samplers.routes.design_points import Floats, unit
from raretail_engine.samplers.routes.naming import names_of, signature_of
from raretail_engine.samplers.routes.search import Route, RouteSearch
from raretail_engine.samplers.shift_table import MAX_ENTRIES, MAX_PATTERNS, size_of
from raretail_engine.spec.shifts import MAX_SHIFTS, DrawShift, Move, Push

PLAIN_SHARE = 0.1  # So no weight is above 10.
EVEN_SHARE = 0.25  # Of a level's particles, which go to its routes alike, however likely they look.
RAREST_SHARE = 2  # Times that of each other level...
BETWEEN_SHARE = 0.6  # ...and all the depths between them together.
DEPTH_GAP = 2.0  # In standard deviations.
MOST_DEPTHS = 6
LOG_MINOR = -5.0
MOST_SHORTENED = 8
# Leaving out a part d of a shift multiplies the variance by exp(d . d). Each kind of thinning may leave out this much.
LOST = 0.03
COPY_GAP = 6.0  # The squared distance between neighbouring copies. Half way between them, a quarter of it is lost.
DIGITS = 5
# So many routes of the initial draws, each within this cosine of another, suggest a whole surface of them. A wider
# law covers that.
SURFACE_ROUTES = 4
NEIGHBOURING = 0.35
SURFACE_SHARE = 0.4
ENTRIES_PER_DRAW = 300  # A step's work for the weights, beside its draws.
CHEAP_ENTRIES = 100_000


def _short(number: float) -> float:
    return float(f"{number:.{DIGITS}g}")


def _thinned(draws: Floats) -> Floats:
    """Without the smallest numbers."""
    squares = np.sort(np.square(draws).ravel())
    smallest = squares[min(int(np.searchsorted(np.cumsum(squares), LOST)), len(squares) - 1)]
    return np.where(np.square(draws) >= smallest, draws, 0) if squares.sum() > LOST else 0 * draws


def _knots(values: Floats, allowed: float) -> list[int]:
    """Where straight lines must bend for the squares of what they miss to add up to no more than is allowed."""
    knots = {0, len(values) - 1}
    places = np.arange(len(values))
    while True:
        known = sorted(knots)
        misses = np.square(values - np.interp(places, known, values[known]))
        if misses.sum() <= allowed:
            return known
        knots |= {a + int(misses[a:b].argmax()) for a, b in pairwise(known) if misses[a:b].sum() > allowed / len(known)}


def _pushes(problem: Problem, steps: Floats) -> list[Push]:
    kept = _thinned(steps)
    pushes = []
    for draw in np.flatnonzero(kept.any(axis=0)):
        first, last = np.flatnonzero(kept[:, draw])[[0, -1]]
        values = steps[first : last + 1, draw]
        knots = np.array(_knots(values, LOST * np.square(values).sum() / np.square(steps).sum()))
        # The ends are those of the steps, so that shorter steps are all covered.
        middles = np.concatenate([[-0.5], knots, [len(values) - 0.5]]) + first + 0.5 - problem.spin_up_steps
        rates = np.pad(values[knots], 1, mode="edge") / math.sqrt(problem.dt)
        times = [float(f"{time:.12g}") for time in middles * problem.dt]
        pushes.append(Push(draw=draw, times=times, rates=list(map(_short, rates))))
    return pushes


def _moves(draws: Floats) -> list[Move]:
    return [Move(draw=draw, by=_short(draws[draw])) for draw in np.flatnonzero(_thinned(draws))]


def _spacing(steps: Floats, most: int) -> int:
    """The steps between copies that keeps them within COPY_GAP of each other."""
    spacing = 1
    while spacing < most:
        wider = min(math.ceil(spacing * 1.4), most)
        if (
            np.square(steps[wider:] - steps[:-wider]).sum()
            + np.square(steps[:wider]).sum()
            + np.square(steps[-wider:]).sum()
            > COPY_GAP
        ):
            break
        spacing = wider
    return spacing


def _shift(problem: Problem, route: Route, name: str) -> DrawShift:
    draws = route.point.reshape(problem.trajectory_steps + 1, -1).copy()
    shift = DrawShift(share=1, route=name, initial=_moves(draws[0]), rotations=route.turns > 1)
    spacing = 1
    if route.kick is not None:
        moment = route.kick // draws.shape[1]
        time = (moment - 1 - problem.spin_up_steps) * problem.dt
        shift = shift.model_copy(update={"kick": _moves(draws[moment]), "kick_time": time})
        draws[moment - route.kicks + 1 : moment + 1] = 0
    elif route.copies > 1:
        spacing = _spacing(draws[1 : route.end + 1], min(route.copies, route.end - 1))
    copies = math.ceil(route.copies / spacing)
    changes = {
        "pushes": _pushes(problem, draws[1:]),
        "copies": copies,
        "spacing": route.copies / copies * problem.dt * (copies > 1),
    }
    shift = shift.model_copy(update=changes)
    if route.kicks == 1:
        return shift
    kicked = (route.kick or 0) % draws.shape[1]
    pushes = [push for push in shift.pushes if push.draw != kicked]
    kick = [move for move in shift.kick if move.draw not in {push.draw for push in pushes}]
    return shift.model_copy(update={"kicks": route.kicks, "kick": kick, "pushes": pushes})


def _lie_on_a_surface(routes: list[Route]) -> bool:
    """Routes that are truly apart point in very different directions."""
    directions = unit(np.stack([route.point for route in routes], axis=1))
    cosines = np.tril(np.einsum("dm,dn->mn", directions, directions), -1)
    return bool(np.count_nonzero(cosines.max(axis=1) > NEIGHBOURING) >= SURFACE_ROUTES)


def _of_one_level(problem: Problem, routes: list[Route], names: list[str], share: float) -> list[DrawShift]:
    shifts = [_shift(problem, route, name) for route, name in zip(routes, names, strict=True)]
    logs = np.array(
        [
            r.log_probability + math.log(math.comb(s.copies, s.kicks) * r.turns)
            for r, s in zip(routes, shifts, strict=True)
        ]
    )
    likely = np.exp(logs - logs.max())
    origins = [route.origin for route in routes]
    of_origin = np.array([likely[np.equal(origins, origin)].sum() for origin in origins])
    shares = (1 - EVEN_SHARE) * likely / likely.sum() + EVEN_SHARE * (likely + 1e-300) / (
        of_origin + 1e-300 * len(origins)
    ) / len(set(origins))
    is_of_the_start = [not (shift.pushes or shift.kick) for shift in shifts]
    depth = math.sqrt(np.square(routes[0].point).sum())
    draws = problem.system.dynamics.normals + problem.system.dynamics.uniforms
    if all(is_of_the_start) and _lie_on_a_surface(routes) and depth**2 > draws:
        shifts.append(DrawShift(share=1, initial_scale=min(_short(depth / math.sqrt(draws)), 100)))
        shares = np.append(shares * (1 - SURFACE_SHARE), SURFACE_SHARE)
    return [
        shift.model_copy(update={"share": max(_short(share * part), 1e-12)})
        for shift, part in zip(shifts, shares, strict=True)
    ]


def _on_the_way(by_level: list[list[Route]]) -> list[list[Route]]:
    """Shortened routes for the depths between the levels, so that the whole tail can be read off the job."""
    shortened = []
    reached = 0.0
    for routes in by_level:
        smooth = [
            route
            for route in routes
            if not route.is_pinned and route.log_probability > routes[0].log_probability + LOG_MINOR
        ][:MOST_SHORTENED]
        depth = min((math.sqrt(np.square(route.point).sum()) for route in smooth), default=reached)
        count = min(round((depth - reached) / DEPTH_GAP), MOST_DEPTHS)
        for part in np.linspace(reached, depth, max(count, 1), endpoint=False)[1:] / (depth or 1):
            shortened.append([replace(route, point=route.point * part) for route in smooth])
        reached = max(depth, reached)
    return shortened


def as_shifts(search: RouteSearch, by_level: list[list[Route]]) -> list[DrawShift]:
    """Empty if the rarest level has no route, or if weighing them all would cost far more than the model."""
    problem = search.problem
    if not by_level[-1]:
        return []
    by_level = [routes for routes in by_level if routes]
    # A route is named where it is likeliest, so that it has one name at all times and levels.
    likeliest: dict[int, Route] = {}
    for routes in reversed(by_level):
        for route in routes:
            likeliest.setdefault(route.origin, route)
    names = dict(zip(likeliest, names_of([signature_of(search, route) for route in likeliest.values()]), strict=True))
    between = _on_the_way(by_level)
    parts = np.array([BETWEEN_SHARE / max(len(between), 1)] * len(between) + [1] * (len(by_level) - 1) + [RAREST_SHARE])
    by_level = between + by_level
    shifts = [
        shift
        for routes, part in zip(by_level, (1 - PLAIN_SHARE) * parts / parts.sum(), strict=True)
        for shift in _of_one_level(problem, routes, [names[route.origin] for route in routes], part)
    ]
    if any(shift.initial_scale > 1 for shift in shifts):  # The routes are then mere points of one surface.
        shifts = [shift.model_copy(update={"route": ""}) for shift in shifts]
    patterns, entries = size_of(problem, shifts)
    most_entries = min(MAX_ENTRIES, max(ENTRIES_PER_DRAW * search.shooter.size, CHEAP_ENTRIES))
    return shifts if len(shifts) <= MAX_SHIFTS and patterns <= MAX_PATTERNS and entries <= most_entries else []
