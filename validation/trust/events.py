"""The kinds of problem with events, stored states, running extremes, joined draws, unlike edges and delays that vary.

Each has its numbers, its model with the expression that is observed, and its answer by a way of its own.
"""

import math

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm, solve_banded, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar
from scipy.special import factorial, ndtr

LARGEST_COUNT = 200
NORMALS = np.linspace(-12, 12, 9601)
# Each with a spread of about 1.
LAWS = {
    "gev(0, 0.8, 0.1)": stats.genextreme(-0.1, 0, 0.8),
    "gev(0, 1, -0.05)": stats.genextreme(0.05),
    "generalized_pareto(0, 0.8, 0.15)": stats.genpareto(0.15, 0, 0.8),
    "pareto(12, 10)": stats.pareto(12, 0, 10),
    "20*beta(2, 25)": stats.beta(2, 25, 0, 20),
    "gumbel(mean=2, sd=1)": stats.gumbel_r(2 - np.euler_gamma * math.sqrt(6) / math.pi, math.sqrt(6) / math.pi),
    "lognormal(mean=4, sd=1)": stats.lognorm(math.sqrt(math.log(17 / 16)), 0, 4 / math.sqrt(17 / 16)),
    "truncated(normal(0, 2), 1, inf)": stats.truncnorm(0.5, math.inf, 0, 2),
}


def _typed(value):
    return float(f"{value:.2g}")


def _neuron(rng):
    pull, noise, horizon = (_typed(rng.uniform(*ends)) for ends in ((0.2, 2), (0.4, 0.8), (3, 8)))
    numbers = {"pull": pull, "noise": noise, "horizon": horizon, "bend": _typed(pull * rng.uniform(0.5, 1.2))}
    return numbers | {"threshold": float(round(horizon * (0.6 * pull + 2 * noise) + 1))}


def _neuron_model(problem):
    voltage = {"initial": 0, "drift": f"{problem.bend} - {problem.pull}*v", "noise": problem.noise}
    events = [{"when": "v > 1", "set": {"v": 0, "spikes": "spikes + 1"}}]
    return {"state": {"v": voltage, "spikes": {"initial": 0}}, "events": events}, "spikes"


def spikes_by(horizon, count, drift, noise):
    """The chance of so many intervals within the horizon: their Laplace transform, inverted through its saddle."""
    cell = 1 / 400
    v = np.arange(-4, 1 - cell / 2, cell)
    up, down = (noise**2 / (2 * cell**2) + side * drift(v) / (2 * cell) for side in (1, -1))
    down[0] = 0

    def log_term(s):
        bands = np.array([np.roll(-up, 1), s + up + down, np.roll(-down, -1)])
        transform = solve_banded((1, 1), bands, up * (v == v[-1]) + 0j)[round(4 / cell)]
        return s * horizon + count * np.log(transform) - np.log(s)

    saddle = minimize_scalar(lambda s: log_term(s).real, bounds=(1e-3, 300), method="bounded").x
    peak = log_term(saddle).real
    return (
        math.exp(peak) * quad(lambda y: np.exp(log_term(saddle + 1j * y) - peak).real, 0, 200, limit=400)[0] / math.pi
    )


def _of_a_neuron(problem):
    return spikes_by(problem.horizon, problem.threshold, lambda v: problem.bend - problem.pull * v, problem.noise)


def _division(rng):
    period, births = _typed(rng.uniform(0.5, 3)), int(rng.integers(2, 10))
    shock = {"shock_rate": _typed(10 ** rng.uniform(-9, -5))} if rng.uniform() < 0.3 else {}
    mean = 1.5 * births * period
    numbers = {"noise": float(births), "pull": _typed(rng.uniform(0.01, 0.3)), "period": period}
    numbers |= {"threshold": float(round(mean + 5 * math.sqrt(mean))), "shock_size": float(round(3 * mean + 10))}
    return numbers | shock | {"horizon": round(period * rng.uniform(1.5, 6), 1)}


def _division_model(problem):
    jumps = [{"rate": problem.noise, "change": {"n": 1}}, {"rate": f"{problem.pull}*n", "change": {"n": -1}}]
    jumps += [{"rate": problem.shock_rate, "set": {"n": problem.shock_size}}] * bool(problem.shock_rate)
    events = [{"every": problem.period, "set": {"n": "binomial(n, 0.5)"}}]
    return {"state": {"n": {"initial": 0}}, "jumps": jumps, "events": events}, "n"


def _multiples(problem):
    return problem.period * np.arange(1, math.floor(problem.horizon / problem.period + 1e-9) + 1)


def _of_a_division(problem):
    n = np.arange(LARGEST_COUNT)
    is_free = (n < problem.threshold) | (problem.question != "maximum")
    rates = np.diag(np.full(len(n) - 1, problem.noise), 1) + np.diag(problem.pull * n[1:], -1)
    rates[:, int(problem.shock_size)] += problem.shock_rate
    generator = (rates - np.diag(rates.sum(axis=1))) * is_free[:, None]
    halving = np.where(is_free[:, None], stats.binom.pmf(n, n[:, None], 0.5), np.eye(len(n)))
    times = _multiples(problem)
    law = np.linalg.matrix_power(expm(generator * problem.period) @ halving, len(times))[0]
    return (law @ expm(generator * max(problem.horizon - times[-1], 0)))[n >= problem.threshold].sum()


def _doses(rng):
    pull = _typed(rng.uniform(0.3, 2))
    members = rng.normal(size=int(rng.choice([3, 30, 1000]))).round(3) * (rng.uniform() < 0.6)
    numbers = {"pull": pull, "noise": _typed(math.sqrt(2 * pull)), "horizon": _typed(rng.uniform(0.5, 3) / pull)}
    numbers |= {
        "members": tuple(members.tolist()) * bool(members.any()),
        "uncertain": _typed(pull * rng.choice([0, 1])),
    }
    numbers |= {"period": _typed(numbers["horizon"] / rng.uniform(1.2, 5)), "dose": float(rng.choice([0, 0.5]))}
    return numbers | {"bend": float(rng.choice([0, 0.3])), "threshold": round(rng.uniform(4.5, 6.5), 1)}


def _doses_model(problem):
    """`bend` is the spread of a dose."""
    drift = f"-{problem.pull}*y" + " + c" * bool(problem.uncertain)
    model = {"state": {"y": {"drift": drift, "noise": problem.noise} | ({} if problem.members else {"initial": 0})}}
    model |= {"ensemble": {"y": list(problem.members)}} if problem.members else {}
    if problem.uncertain:
        model["state"]["c"] = {"initial": f"truncated(normal(0, {problem.uncertain}), -inf, {problem.uncertain})"}
    dose = f"normal({problem.dose}, {problem.bend})" if problem.bend else problem.dose
    return model | ({"events": [{"every": problem.period, "change": {"y": dose}}]} if problem.dose else {}), "y"


def _of_doses(problem):
    kept = math.exp(-problem.pull * problem.horizon)
    left = np.exp(-problem.pull * (problem.horizon - _multiples(problem))) * bool(problem.dose)
    spread = math.sqrt(problem.noise**2 * (1 - kept**2) / (2 * problem.pull) + problem.bend**2 * np.square(left).sum())
    short = kept * np.array(problem.members or [0.0]) + problem.dose * left.sum() - problem.threshold

    def given(z):
        return ndtr((short + problem.uncertain * z * (1 - kept) / problem.pull) / spread).mean() * stats.norm.pdf(z)

    return quad(given, -10, 1, epsabs=0)[0] / ndtr(1)


def _drawdown(rng):
    horizon = _typed(rng.uniform(1, 10))
    numbers = {"pull": _typed(rng.uniform(0.1, 1)), "noise": 1.0, "horizon": horizon}
    return numbers | {"threshold": round(min(4 * math.sqrt(horizon), 6 / numbers["pull"]), 1)}


def _drawdown_model(problem):
    return {"state": {"y": {"initial": 0, "drift": problem.pull, "noise": 1}}}, "(running_max(y) - y)"


def drawdown_by(horizon, depth, drift):
    """Of the deepest. A drawdown is a Brownian motion that is reflected at 0, solved here on two grids."""

    def on_a_grid(cells):
        cell = depth / cells
        up, down = (np.full(cells, 1 / (2 * cell**2) - side * drift / (2 * cell)) for side in (1, -1))
        up[0], down[0] = 1 / cell**2, 0
        rates = np.diag(up, 1) + np.diag(np.append(down[1:], 0), -1)
        return expm((rates - np.diag(rates.sum(axis=1))) * horizon)[0, -1]

    return (4 * on_a_grid(300) - on_a_grid(150)) / 3


def _of_a_drawdown(problem):
    depth, horizon, drift = problem.threshold, problem.horizon, problem.pull
    if problem.question == "maximum":
        return drawdown_by(horizon, depth, drift)
    below, above = ((-depth + side * drift * horizon) / math.sqrt(horizon) for side in (-1, 1))
    return ndtr(below) + math.exp(-2 * drift * depth) * ndtr(above)


def _loads(rng):
    laws = tuple(str(law) for law in rng.choice(list(LAWS), 2))
    threshold = round(float(sum(LAWS[law].isf(10 ** rng.uniform(-6, -2)) for law in laws)), 1)
    return {"laws": laws, "bend": float(rng.choice([-0.4, 0.3, 0.7])), "threshold": threshold, "horizon": 1.0}


def _loads_model(problem):
    state = {name: {"initial": law} for name, law in zip("ab", problem.laws, strict=True)}
    return {"state": state, "copula": {"variables": ["a", "b"], "correlation": problem.bend}}, "(a + b)"


def _of_loads(problem):
    first, second = (LAWS[law] for law in problem.laws)
    tail = ndtr(-np.abs(NORMALS))
    with np.errstate(all="ignore"):
        needed = problem.threshold - np.where(NORMALS > 0, first.isf(np.maximum(tail, 1e-16)), first.ppf(tail))
        given = ndtr((problem.bend * NORMALS - stats.norm.isf(second.sf(needed))) / math.sqrt(1 - problem.bend**2))
    return np.trapezoid(given * stats.norm.pdf(NORMALS), NORMALS)


def _rod(rng):
    edges = tuple(rng.permutation(np.array(["no_flux", int(rng.integers(3))], object)).tolist())
    numbers = {"edges": edges, "pull": _typed(rng.uniform(0.5, 3)), "bend": float(rng.integers(3, 10))}
    return numbers | {"horizon": _typed(rng.uniform(1, 4)), "threshold": round(rng.uniform(3.5, 5), 1)}


def _rod_model(problem):
    """`bend` is the number of sites."""
    rod = {"size": int(problem.bend), "boundary": list(problem.edges), "initial": 0, "noise": 1}
    return {"state": {"u": rod | {"drift": f"{problem.pull}*(u[i-1] - 2*u + u[i+1])"}}}, "u[0]"


def _of_a_rod(problem):
    sites = int(problem.bend)
    matrix, push = np.eye(sites, k=1) + np.eye(sites, k=-1) - 2 * np.eye(sites), np.zeros(sites)
    for site, edge in zip((0, -1), problem.edges, strict=True):
        matrix[site, site] += edge == "no_flux"
        push[site] = 0 if edge == "no_flux" else edge
    kept = expm(problem.pull * matrix * problem.horizon)
    steady = solve_continuous_lyapunov(problem.pull * matrix, -np.eye(sites))
    mean = np.linalg.solve(matrix, (kept - np.eye(sites)) @ push)[0]
    return ndtr((mean - problem.threshold) / math.sqrt((steady - kept @ steady @ kept.T)[0, 0]))


def _delay(rng):
    numbers = {"pull": _typed(rng.uniform(0.4, 1)), "horizon": float(rng.integers(3, 8))}
    return numbers | {"threshold": round(rng.uniform(4, 6), 1)}


def _delay_model(problem):
    delayed = {"initial": 0, "drift": f"-{problem.pull}*lag(y, delay, 1)", "noise": 1}
    return {"state": {"y": delayed, "delay": {"initial": "uniform(0.2, 1)"}}}, "y"


def _of_a_delay(problem):
    """Given the delay, the path is Gaussian, and its response to a push is a polynomial between multiples of that."""
    times = (np.arange(2000) + 0.5) * problem.horizon / 2000
    k = np.arange(40)[:, None]
    places, weights = np.polynomial.legendre.leggauss(24)
    terms = ((-problem.pull * np.maximum(times - k * delay, 0)) ** k / factorial(k) for delay in 0.6 + 0.4 * places)
    spreads = np.sqrt([np.square(each.sum(axis=0)).mean() * problem.horizon for each in terms])
    return weights @ ndtr(-problem.threshold / spreads) / 2


# Its numbers, its model, its answer, and the questions that this can answer.
KINDS = {
    "neuron": (_neuron, _neuron_model, _of_a_neuron, ("final value", "maximum")),
    "division": (_division, _division_model, _of_a_division, ("final value", "maximum")),
    "doses": (_doses, _doses_model, _of_doses, ("final value", "level")),
    "drawdown": (_drawdown, _drawdown_model, _of_a_drawdown, ("final value", "maximum", "level")),
    "joined loads": (_loads, _loads_model, _of_loads, ("final value", "level")),
    "unlike edges": (_rod, _rod_model, _of_a_rod, ("final value",)),
    "varying delay": (_delay, _delay_model, _of_a_delay, ("final value",)),
}
KIND_SHARES = (0.17, 0.17, 0.24, 0.12, 0.18, 0.06, 0.06)


def model_of(problem, scale):
    model, observed = KINDS[problem.kind][1](problem)
    return model | {"let": {"x": f"{scale!r}*{observed}"}}


def answer(problem):
    return float(KINDS[problem.kind][2](problem))
