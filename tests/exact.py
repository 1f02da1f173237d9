"""Answers that owe nothing to raretail: closed forms, transition kernels on a grid, and brute force in C."""

import math

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import ncx2, norm

OU = {"model": {"name": "ornstein_uhlenbeck"}, "horizon": 2}
OU_EQUATIONS = {"scheme": "euler", "state": {"x": {"initial": 0, "drift": "-x", "noise": "1"}}}
MAXIMUM = {"expression": "x", "over": "max"}
AVERAGE = {"expression": "x", "over": "mean"}

LORENZ96 = {"model": {"name": "lorenz96"}, "horizon": 1.27}
# Threshold: probability, and its relative error. Brute force in C with RK4 at 640 steps and no noise after the
# start: 4e7 trajectories in float64 and 2e8 in float32, which agree.
LORENZ96_TAIL = {
    1400: (0.02408, 0.00042),
    1600: (0.002296, 0.0013),
    1785: (0.0001639, 0.005),
    1800: (0.0001297, 0.0057),
    2000: (4.5e-06, 0.03),
    2200: (1.25e-07, 0.18),
}
# From the Euler-Maruyama kernel at dt = 0.01 on 4000 cells, to about 1e-3. Horizon 10.
DOUBLE_WELL_CROSSING = {0.04: 0.002162, 0.025: 4.525e-05, 0.01: 1.024e-11}
OU_MAXIMUM = {3: 0.001282, 4: 1.42e-06}


def ou_deviation(horizon=2.0):
    return math.sqrt(-math.expm1(-2 * horizon) / 2)


def ou_tail(threshold, horizon=2.0):
    return norm.sf(threshold / ou_deviation(horizon))


def ou_mean_path(times, threshold, horizon=2.0):
    deviation = ou_deviation(horizon)
    final = deviation * norm.pdf(threshold / deviation) / norm.sf(threshold / deviation)
    return np.sinh(times) / math.sinh(horizon) * final


def ou_average_variance(horizon):
    return (horizon + 2 * math.expm1(-horizon) - math.expm1(-2 * horizon) / 2) / horizon**2


def ou_average_tail(threshold, horizon=20.0):
    return norm.sf(threshold / math.sqrt(ou_average_variance(horizon)))


def double_well(eps):
    model = {"parameters": {"eps": eps}, "state": {"x": {"initial": -1, "drift": "x - x**3", "noise": "sqrt(2*eps)"}}}
    return {"model": model | {"scheme": "euler"}, "horizon": 10, "dt": 0.01, "observable": MAXIMUM, "thresholds": [0.9]}


def euler_deviation(matrix, noise, dt, steps, direction):
    """Of direction . x after Euler-Maruyama steps of dx = matrix x dt + diag(noise) dW, from 0."""
    step, covariance = np.eye(len(noise)) + dt * np.array(matrix), np.zeros((len(noise), len(noise)))
    for _ in range(steps):
        covariance = step @ covariance @ step.T + dt * np.diag(np.square(noise))
    return math.sqrt(np.array(direction) @ covariance @ np.array(direction))


def continuous_covariance(matrix, noise, time):
    """Of dx = matrix x dt + noise dW from a fixed start: Van Loan's integral over a short time, doubled up."""
    matrix, noise = np.array(matrix, float), np.array(noise, float)
    size = len(matrix)
    doublings = max(0, math.ceil(math.log2(1e-9 + np.abs(matrix).sum(axis=1).max() * time)))
    blocks = expm(np.block([[-matrix, noise @ noise.T], [np.zeros_like(matrix), matrix.T]]) * time / 2**doublings)
    flow = blocks[size:, size:].T
    covariance = flow @ blocks[:size, size:]
    for _ in range(doublings):
        covariance = flow @ covariance @ flow.T + covariance
        flow = flow @ flow
    return covariance


def second_moments(matrix, noises, start, time):
    """E[x x^T] for dx = matrix x dt + sum of noises[k] x dW_k."""
    unit = np.eye(len(start))
    generator = np.kron(matrix, unit) + np.kron(unit, matrix) + sum(np.kron(noise, noise) for noise in noises)
    return (expm(generator * time) @ np.outer(start, start).ravel()).reshape(unit.shape)


def square_root_law(rate, mean, sigma, start, time):
    """Of dx = rate (mean - x) dt + sigma sqrt(x) dW: a scaled noncentral chi-square."""
    scale = -(sigma**2) * math.expm1(-rate * time) / (4 * rate)
    return ncx2(4 * rate * mean / sigma**2, start * math.exp(-rate * time) / scale, scale=scale)


def linear_flow(matrix, start, time):
    return expm(np.array(matrix) * time) @ start


def on_a_grid(drift, noise, start, dt, steps, low, high, event, cells=1500):
    """A probability for one Euler-Maruyama variable, by backward recursion on cells from `low` to `high`.

    `event` is "exit" (passes `high` at some step), "stay" (never leaves the range), or a function of the final x.
    """
    edges = np.linspace(low, high, cells + 1)
    points = np.append((edges[1:] + edges[:-1]) / 2, start)
    above = norm.sf((edges - (points + dt * drift(points))[:, None]) / (noise * math.sqrt(dt)))
    kernel = above[:, :-1] - above[:, 1:]
    chance = (
        {"exit": np.zeros(cells + 1), "stay": np.ones(cells + 1)}[event] if isinstance(event, str) else event(points)
    )
    for _ in range(steps):
        chance = kernel @ chance[:-1] + (event == "exit") * above[:, -1]
    return float(chance[-1])


def chain_maximum(factor, shift, deviation, steps, level, lowest):
    """P(x passes `level` at some step), for x' = factor x + shift + deviation z from 0. By Gauss-Legendre panels."""
    edges = np.linspace(lowest, level, math.ceil((level - lowest) / deviation / 2.5) + 1)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = (edges[1] - edges[0]) / 2
    points = (edges[:-1, None] + half * (1 + nodes)).ravel()
    means = factor * np.append(points, 0) + shift
    kernel = norm.pdf(points, means[:, None], deviation) * np.tile(half * weights, len(edges) - 1)
    at_once = norm.sf(level, means, deviation)
    passes = at_once
    for _ in range(steps - 1):
        passes = at_once + kernel @ passes[:-1]
    return float(passes[-1])


def master_equation(start, jumps, horizon, is_event, is_kept=lambda state: True):
    """Of a first passage. `jumps` are pairs of a rate, as a function of the state, and a change."""
    states, places, entries = [tuple(start)], {tuple(start): 0}, []
    for source, state in enumerate(states):
        for rate, change in jumps if is_kept(state) and not is_event(state) else ():
            if (value := rate(*state)) > 0:
                target = tuple(a + b for a, b in zip(state, change, strict=True))
                if places.setdefault(target, len(states)) == len(states):
                    states.append(target)
                entries += [(value, places[target], source), (-value, source, source)]
    values, rows, columns = zip(*entries, strict=True)
    generator = sparse.csr_array((np.array(values, float), (rows, columns)), shape=(len(states),) * 2)
    chances = expm_multiply(generator * horizon, np.eye(1, len(states))[0])
    return chances[[bool(is_event(state)) for state in states]].sum()


def compound_poisson_tail(mean_count, law, level, cells=20_000):
    """Panjer's recursion, for sizes rounded to the nearest cell. The level lies on a cell's edge."""
    width = level / (cells + 0.5)
    beyond = law.sf((np.arange(cells + 1) + 0.5) * width)
    sizes = -np.diff(beyond, prepend=1)
    chances = np.zeros(cells + 1)
    chances[0] = math.exp(-mean_count * beyond[0])
    weighted = mean_count * np.arange(cells + 1) * sizes
    for k in range(1, cells + 1):
        chances[k] = weighted[k:0:-1] @ chances[:k] / k
    return 1 - chances.sum()


def delay_deviation(rate, feedback, delay, horizon, steps=20_000):
    """Of dx = (rate x + feedback x(t - delay)) dt + dW, from its response to one impulse."""
    dt = horizon / steps
    back = round(delay / dt)
    response = np.zeros(back + steps + 1)
    response[back] = 1
    for k in range(back, back + steps):
        delayed = (response[k - back] + response[k - back + 1]) / 2 if k >= 2 * back else 0.0
        response[k + 1] = (response[k] * (1 + rate * dt / 2) + feedback * delayed * dt) / (1 - rate * dt / 2)
    return math.sqrt(np.trapezoid(response[back:] ** 2, dx=dt))


def second_differences(sites, boundary):
    """Along one axis. A boundary that is a number counts as 0."""
    matrix = np.eye(sites, k=1) + np.eye(sites, k=-1) - 2 * np.eye(sites)
    if boundary == "no_flux":
        matrix[[0, -1], [0, -1]] += 1
    if boundary == "periodic":
        matrix[[0, -1], [-1, 0]] += 1
    return matrix


def sum_tail(law, count, level, cells=4000):
    """P(the sum of `count` positive draws is above `level`), adding only positive terms."""
    edges = np.linspace(0, level, cells + 1)
    beyond = law.sf(edges)
    masses = -np.diff(beyond)
    tail = beyond
    for _ in range(count - 1):
        tail = beyond + np.append(0, np.convolve(masses, (tail[1:] + tail[:-1]) / 2)[:cells])
    return float(tail[-1])


def continuous_passage(drift, noise, start, horizon, low, level, cells=600):
    """P(x reaches `level` within the horizon), from the backward equation on a grid that reflects at `low`."""
    x, width = np.linspace(low, level, cells + 1, retstep=True)
    up, down = (noise**2 / (2 * width**2) + side * drift(x) / (2 * width) for side in (1, -1))
    up[-1] = down[-1] = down[0] = 0
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return float(np.exp(np.interp(start, x, np.log(expm(generator * horizon)[:, -1]))))


def mean_passage_time(potential, noise, start, level, lowest, cells=200_000):
    """For dx = -potential'(x) dt + noise dW: the double integral of Pontryagin, by the trapezoidal rule."""
    x = np.linspace(lowest, level, cells + 1)
    exponent = 2 * potential(x) / noise**2
    inner = cumulative_trapezoid(np.exp(-exponent), x, initial=0)
    outer = cumulative_trapezoid((np.exp(np.where(x >= start, exponent, -np.inf)) * inner), x, initial=0)
    return float(2 / noise**2 * outer[-1])


def chain_passage_time(factor, deviation, level):
    """The mean steps until x' = factor x + deviation z passes the level, from 0. By Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    half = (level + 10 * deviation / math.sqrt(1 - factor**2)) / 2
    points = level - half * (1 + nodes)
    kernel = norm.pdf(points, factor * np.append(points, 0)[:, None], deviation) * half * weights
    return float(1 + kernel[-1] @ np.linalg.solve(np.eye(len(points)) - kernel[:-1], np.ones(len(points))))
