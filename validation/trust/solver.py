"""The answer to a `Problem`, from the backward equation on a grid. It shares no code with raretail.

Each answer is found on two grids and extrapolated. An average is Gaussian between shocks, and needs no grid.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import ndtr

from validation.trust import causes, events

COARSE_CELL = 0.05
COARSE_STEPS = 150
LOWEST, ROOM_ABOVE = -7.0, 4.0
LARGEST_COUNT = 80
# The uncertain constant, in standard deviations. The trapezoidal rule is very exact for what falls off like a Gaussian.
CONSTANTS = np.arange(-6, 7.1, 1.0)
FINAL = ("final value", "level", "long run")
FURTHEST_APART = 0.25  # In the logarithm. Two grids that differ by more give no answer.


def forcing(problem, time):
    pulse = np.maximum(1 - np.abs(time - problem.pulse_time) / problem.pulse_width, 0) / problem.pulse_width
    return problem.season * np.sin(2 * np.pi * time / problem.period) + problem.pulse * pulse


def _times(problem, fineness):
    """Closer together in a pulse, and near the horizon, where the answer starts as a step."""
    horizon = problem.horizon
    near_the_end = horizon * (1 - 0.5 ** np.arange(4, 26, 0.5))
    pulse = problem.pulse_time + problem.pulse_width * np.linspace(-1, 1, 41 if problem.pulse else 0)
    knots = np.unique(np.concatenate([np.linspace(0, horizon, COARSE_STEPS + 1), near_the_end, pulse]).round(12))
    return np.interp(np.arange((len(knots) - 1) * fineness + 1) / fineness, np.arange(len(knots)), knots)


def _rates(problem, x, cell, push):
    """Of a move by one cell, up and down."""
    if problem.kind == "counts":
        return problem.noise * np.exp(push) + 0 * x, problem.pull * (x if problem.bend else 1.0 * (x > 0))
    variance = problem.noise**2 * (np.maximum(x, 0) if problem.kind == "edge" else 1 + 0 * x)
    if problem.media:  # On the interface, the harmonic mean keeps the second order.
        below = problem.media**2
        variance = variance * np.where(np.abs(x) < cell / 2, 2 * below / (1 + below), np.where(x < 0, below, 1))
    drift = -problem.pull * x - problem.bend * x**3 + push
    up, down = variance / (2 * cell**2) + drift / (2 * cell), variance / (2 * cell**2) - drift / (2 * cell)
    return up - np.minimum(down, 0) - np.minimum(up, 0), down - np.minimum(up, 0) - np.minimum(down, 0)


def _bounds(problem):
    lowest = 0.0 if problem.kind in ("counts", "edge") else LOWEST
    lowest = problem.floor if problem.question == "which comes first" else lowest
    if problem.question not in FINAL:
        return lowest, problem.threshold
    return lowest, LARGEST_COUNT if problem.kind == "counts" else problem.threshold + ROOM_ABOVE + problem.shock_size


def _in_continuous_time(problem, constant, fineness):
    cell = 1.0 if problem.kind == "counts" else COARSE_CELL / fineness
    low, high = _bounds(problem)
    x = np.arange(round(low / cell), round(high / cell) + 1) * cell
    is_final = problem.question in FINAL
    is_free = np.ones(len(x), bool)
    is_free[[0, -1]] = problem.question != "which comes first", is_final
    shocked = np.minimum(np.arange(len(x)) + round(problem.shock_size / cell), len(x) - 1)
    start = round((problem.start - x[0]) / cell)

    def generator(time):
        """Its three diagonals, as `solve_banded` takes them. Where shocks land is left out."""
        up, down = (rate * is_free for rate in _rates(problem, x, cell, constant + forcing(problem, time)))
        up[-1] = down[0] = 0
        return np.array([np.roll(up, 1), -up - down - problem.shock_rate * is_free, np.roll(down, -1)])

    on_it = np.abs(x - problem.threshold) < cell / 2
    chance = np.where(on_it, 0.5 if is_final and problem.kind != "counts" else 1.0, 1.0 * (x > problem.threshold))
    if not problem.horizon:
        bands = generator(0.0)
        matrix = np.diag(bands[0, 1:], 1) + np.diag(bands[1]) + np.diag(bands[2, :-1], -1) - np.diag(1.0 * ~is_free)
        matrix[np.arange(len(x)), shocked] += problem.shock_rate * is_free
        if problem.question == "long run":
            return causes.steady_state(matrix, start) @ chance
        given = 1.0 * is_free if problem.question == "passage time" else 1.0 * (x == x[-1])
        return np.linalg.solve(-matrix, given)[start]
    times = _times(problem, fineness)
    for earlier, later in zip(times[-2::-1], times[:0:-1], strict=True):  # The implicit midpoint rule.
        half = (later - earlier) / 2
        matrix = -half * generator(earlier + half)
        matrix[1] += 1
        middle = chance
        for _ in range(3 if problem.shock_rate else 1):
            middle = solve_banded((1, 1), matrix, chance + half * problem.shock_rate * is_free * middle[shocked])
        chance = 2 * middle - chance
    return chance[start]


def _of_a_map(problem, constant, fineness):
    """The states are the middles of cells, and then the start. Whatever leaves the cells upward has passed."""
    low, high = _bounds(problem)
    edges = np.linspace(low, high, round((high - low) / (2 * COARSE_CELL)) * fineness + 1)
    x = np.append((edges[1:] + edges[:-1]) / 2, problem.start)

    def step(time):
        mean = ((1 - problem.pull) * x + constant + forcing(problem, time))[:, None]
        laws = ((1 - problem.shock_rate, mean), (problem.shock_rate, mean + problem.shock_size))
        above = sum(share * ndtr((centre - edges) / problem.noise) for share, centre in laws if share)
        moves = np.pad(-np.diff(above, axis=1), ((0, 0), (0, 1)))
        moves[:, 0] += 0 if problem.question == "which comes first" else 1 - above[:, 0]
        return moves, above[:, -1]

    moves, passing = step(0.0)
    if problem.question == "long run":
        moves[:, -2] += passing
        return causes.steady_state(moves - np.eye(len(x)), np.argmin(np.abs(x[:-1]))) @ (x > problem.threshold)
    if not problem.horizon:
        given = np.ones(len(x)) if problem.question == "passage time" else passing
        return np.linalg.solve(np.eye(len(x)) - moves, given)[-1]
    chance = 1.0 * (x > problem.threshold)
    for time in np.arange(problem.horizon)[::-1]:
        if problem.season or problem.pulse:
            moves, passing = step(time)
        chance = moves @ chance + passing * (1 if problem.question == "maximum" else chance[-2])
    return chance[-1]


def _of_an_average(problem):
    """The average is the sum of the pushes, each times its `effect`. Two shocks are too rare to count."""
    horizon = problem.horizon
    if problem.kind == "map":
        times, length = np.arange(horizon), 1.0
        kept = (1 - problem.pull) ** (horizon - times - 1)
        effect = ((1 - kept) / problem.pull + kept / 2) / horizon
    else:
        length = horizon / 200_000
        times = np.arange(length / 2, horizon, length)
        effect = -np.expm1(-problem.pull * (horizon - times)) / problem.pull / horizon
    variance = problem.noise**2 * np.square(effect).sum() * length + (problem.uncertain * effect.sum() * length) ** 2
    short = (forcing(problem, times) * effect).sum() * length - problem.threshold
    plain, shocked = (
        ndtr(short / math.sqrt(variance)),
        ndtr((short + problem.shock_size * effect) / math.sqrt(variance)),
    )
    return plain + problem.shock_rate * length * (shocked - plain).sum()


def answer(problem):
    """The probability, or the mean time. For a level, the probability at its threshold. None if the grids disagree."""
    if problem.kind in causes.MODELS:
        return causes.answer(problem)
    if problem.kind in events.KINDS:
        return events.answer(problem)
    if problem.question == "average":
        return float(_of_an_average(problem))
    solve = _of_a_map if problem.kind == "map" else _in_continuous_time
    draws = CONSTANTS if problem.uncertain else np.zeros(1)
    weights = np.exp(-(draws**2) / 2) / np.exp(-(draws**2) / 2).sum()
    terms = [weights * [solve(problem, problem.uncertain * z, fineness) for z in draws] for fineness in (1, 2)]
    coarse, fine = (each.sum() for each in terms)
    is_cut_short = problem.uncertain and max(terms[1][[0, -1]]) > 1e-3 * fine
    if is_cut_short or min(coarse, fine) <= 0 or abs(math.log(fine / coarse)) > FURTHEST_APART:
        return None
    return float(fine * (fine / coarse) ** (1 / 3))


def log_slope(problem):
    """Of the tail at the threshold."""
    above, below = (answer(replace(problem, threshold=problem.threshold + side * 0.1)) for side in (1, -1))
    return math.log(above / below) / 0.2 if above and below else None
