"""Families of systems with exact answers. Each is made afresh from its number."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.linalg import block_diag, expm

from tests import exact

PYTHON_BUDGET = 40_000_000  # The default would let one job in five run for minutes.


class Generated(NamedTuple):
    kind: str
    spec: dict
    truth: float


def short(values):
    """As a person would type them. Answers are for these rounded numbers."""
    return np.vectorize(lambda value: float(f"{value:.4g}"))(values)[()]


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def combination(factors, names):
    terms = (f"{float(factor)!r}*{name}" for factor, name in zip(factors, names, strict=True) if factor)
    return " + ".join(term.removeprefix("1.0*") for term in terms) or "0"


def _modes(rng, size):
    """A drift with rates from 0.1 to 100, some in oscillating pairs, in a skew basis."""
    blocks = []
    while (left := size - sum(map(len, blocks))) > 0:
        rate, frequency = log_uniform(rng, 0.1, 100), log_uniform(rng, 0.5, 20)
        blocks.append([[-rate, frequency], [-frequency, -rate]] if left > 1 and rng.uniform() < 0.4 else [[-rate]])
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.uniform() < 0.6 else np.eye(size)
    basis = basis @ (np.eye(size) + np.diag(rng.uniform(-0.5, 0.5, size - 1), 1))
    return short(basis @ block_diag(*blocks) @ np.linalg.inv(basis))


def _linear(rng, probability):
    size = int(rng.integers(1, 21))
    names = [f"x{k}" for k in range(size)]
    horizon = short(log_uniform(rng, 1, 10))
    matrix = _modes(rng, size)
    # In half of them a fast variable is as large as a slow one.
    noise = np.diag(short(log_uniform(rng, 0.3, 3, size) * np.abs(matrix.diagonal()) ** rng.choice([0, 0.5])))
    shared = short(rng.normal(size=size)) * (rng.uniform() < 0.3)
    start = short(rng.normal(size=size)) * (rng.uniform() < 0.5)
    direction = short(rng.normal(size=size)) if rng.uniform() < 0.5 else np.eye(size)[rng.integers(size)]
    state = {
        name: {
            "initial": start[k],
            "drift": combination(matrix[k], names),
            "noise": {f"w{k}": noise[k, k], "shared": shared[k]} if shared.any() else noise[k, k],
        }
        for k, name in enumerate(names)
    }
    over = "mean" if rng.uniform() < 0.15 else "final"
    # One more variable integrates the observable.
    whole = np.block([[matrix, np.zeros((size, 1))], [direction / horizon, 0]])
    read = np.eye(size + 1)[-1] if over == "mean" else np.append(direction, 0)
    covariance = exact.continuous_covariance(whole, np.pad(np.column_stack([noise, shared]), ((0, 1), (0, 0))), horizon)
    law = stats.norm(read @ expm(whole * horizon) @ np.append(start, 0), math.sqrt(read @ covariance @ read))
    spec = {"model": {"state": state}, "observable": {"expression": combination(direction, names), "over": over}}
    return _either_tail(rng, spec | {"horizon": horizon}, law, probability)


def _either_tail(rng, spec, law, probability):
    if rng.uniform() < 0.7:
        return spec | {"thresholds": [float(law.isf(probability))]}, probability
    return spec | {"thresholds": [float(law.ppf(probability))], "tail": "lower"}, probability


def _geometric(rng, probability):
    growth, sigma, start, horizon = short(
        [rng.uniform(-0.5, 0.5), rng.uniform(0.1, 0.8), log_uniform(rng, 0.1, 100), log_uniform(rng, 0.5, 4)]
    )
    calculus = rng.choice(["ito", "stratonovich"], p=[0.7, 0.3])
    law = stats.lognorm(
        sigma * math.sqrt(horizon), scale=start * math.exp((growth - sigma**2 / 2 * (calculus == "ito")) * horizon)
    )
    model = {
        "state": {"s": {"initial": start, "drift": f"{growth}*s", "noise": f"{sigma}*s"}},
        "calculus": str(calculus),
    }
    return _either_tail(rng, {"model": model, "horizon": horizon}, law, probability)


def _square_root(rng, probability):
    """From 1 to 40 degrees of freedom. Below 2 the process touches zero; a lower tail is asked for from 12."""
    rate, mean, horizon = short([log_uniform(rng, 0.3, 5), log_uniform(rng, 0.02, 10), log_uniform(rng, 0.5, 4)])
    freedom = log_uniform(rng, 1, 40)
    sigma, start = short([math.sqrt(4 * rate * mean / freedom), mean * rng.uniform(0.3, 2)])
    law = exact.square_root_law(rate, mean, sigma, start, horizon)
    model = {"state": {"v": {"initial": start, "drift": f"{rate}*({mean} - v)", "noise": f"{sigma}*sqrt(v)"}}}
    spec = {"model": model, "horizon": horizon}
    if freedom < 12:
        return spec | {"thresholds": [float(law.isf(probability))]}, probability
    return _either_tail(rng, spec, law, probability)


def _brownian_maximum(rng, probability, steps):
    sigma, horizon = short([log_uniform(rng, 0.1, 10), log_uniform(rng, 0.5, 10)])
    spread = sigma * math.sqrt(horizon)
    drift = short(rng.uniform(-4, 2) * spread / horizon)

    def log_tail(level):
        reflected = 2 * drift * level / sigma**2 + stats.norm.logsf((level + drift * horizon) / spread)
        return np.logaddexp(stats.norm.logsf((level - drift * horizon) / spread), reflected)

    level = optimize.brentq(lambda level: log_tail(level) - math.log(probability), 0, 20 * spread)
    if steps:  # On given steps, that is what is asked.
        probability = exact.chain_maximum(
            1, drift * horizon / steps, spread / math.sqrt(steps), steps, level, -4 * spread
        )
    model = {"state": {"x": {"initial": 0, "drift": drift, "noise": sigma}}}
    return {"model": model, "horizon": horizon, "observable": {"over": "max"}, "thresholds": [level]}, probability


def continuous(number, is_careless=False):
    """A careless dt divides the horizon into 10 to 500 steps, whatever the equations are."""
    rng = np.random.default_rng([12, number])
    probability = float(log_uniform(rng, 1e-12, 1e-4))
    steps = int(log_uniform(rng, 10, 500)) * is_careless
    kinds = {
        "Linear": _linear,
        "Geometric": _geometric,
        "Square root": _square_root,
        "Brownian maximum": lambda rng, probability: _brownian_maximum(rng, probability, steps),
    }
    kind = str(rng.choice(list(kinds), p=[0.55, 0.15, 0.15, 0.15]))
    spec, truth = kinds[kind](rng, probability)
    return Generated(kind, spec | ({"dt": spec["horizon"] / steps} if steps else {}), truth)


class Block(NamedTuple):
    """One route: variables of its own, and a sum of them that passes `level` with `probability`."""

    state: dict
    reading: dict
    level: float
    spread: float
    probability: float
    matrix: np.ndarray | None = None
    noise: np.ndarray | None = None


def _gaussian_block(rng, letter, size, steps, probability, over):
    """A cascade of variables that forget in 1.5 to 200 steps."""
    names = [f"{letter}{k}" for k in range(size)]
    speed = log_uniform(rng, 0.005, 0.66)
    matrix = short(
        np.diag(1 - speed * rng.uniform(0.7, 1.3, size)) + np.diag(speed * rng.uniform(-0.8, 0.8, size - 1), -1)
    )
    noise = short(log_uniform(rng, 0.5, 2, size) * math.sqrt(speed))
    reading = short(rng.normal(size=size)) if size > 1 else np.ones(1)
    spread = exact.euler_deviation(matrix - np.eye(size), noise, 1, steps, reading)
    level = spread * stats.norm.isf(probability)
    if over == "max":
        level = spread * stats.norm.isf(probability / (1 + speed * steps))
        probability = exact.chain_maximum(matrix[0, 0], 0, noise[0], steps, level, -5 * spread)
    state = {
        name: {"initial": 0, "step": f"{combination(matrix[k], names)} + {noise[k]}*normal()"}
        for k, name in enumerate(names)
    }
    return Block(state, dict(zip(names, reading, strict=True)), level, spread, probability, matrix, noise)


def _heavy_block(rng, letter, steps, probability):
    """A sum of lognormal or Pareto claims."""
    sigma, power = short([rng.uniform(0.9, 1.5), rng.uniform(2.5, 5)])
    law, claim = (stats.lognorm(sigma), f"exp({sigma}*normal())")
    if rng.uniform() < 0.5:
        law, claim = stats.pareto(power), f"uniform()^(-1/{power})"
    level = steps * law.mean() + law.isf(probability / steps)
    cells = int(min(max(4000, 8 * level), 20_000))
    coarse, fine = (exact.sum_tail(law, steps, level, count) for count in (cells // 2, cells))
    state = {f"{letter}0": {"initial": 0, "step": f"{letter}0 + {claim}"}}
    return Block(state, {f"{letter}0": 1}, level, (level - steps * law.mean()) / 6, fine + (fine - coarse) / 3)


def _rare_block(rng, letter, steps, probability):
    """A rare shock on a slow variable. Two shocks are too rare to count."""
    factor, size, chance = short([1 - log_uniform(rng, 0.003, 0.1), rng.uniform(5, 10), 10 * probability / steps])
    decay = factor ** np.arange(steps)
    noise = short(1 / np.linalg.norm(decay))
    variance = noise**2 * np.square(decay).sum()
    level = size + rng.uniform(0, 2.5)
    shocked = stats.norm.sf(level, size * decay, np.sqrt(variance + decay**2)).sum()
    name = f"{letter}0"
    step = f"{factor}*{name} + {noise}*normal() + where(uniform() < {chance}, {size} + normal(), 0)"
    return Block(
        {name: {"initial": 0, "step": step}},
        {name: 1},
        level,
        1.0,
        chance * shocked + stats.norm.sf(level / variance**0.5),
    )


class LinearPython:
    """The Gaussian blocks as a black box."""

    dt = 1

    def __init__(self, blocks, scales, offsets):
        self.matrix = block_diag(*(block.matrix for block in blocks))
        self.noise = np.concatenate([block.noise for block in blocks])
        self.readings = block_diag(
            *(scale * np.array([*block.reading.values()]) for block, scale in zip(blocks, scales, strict=True))
        )
        self.offsets = offsets
        self.dimension = len(self.noise)

    def initial(self, count, rng):
        return np.zeros((count, self.dimension))

    def advance(self, states, t0, t1, rng):
        return states @ self.matrix.T + self.noise * rng.standard_normal(states.shape)

    def observe(self, states):
        return (states @ self.readings.T + self.offsets).max(axis=1)


def routes(number, in_python=False):
    """The observable is the largest of two to four independent readings, whose probabilities differ up to 30-fold.

    Half of the readings are scaled so that they are seldom the largest in ordinary paths.
    """
    rng = np.random.default_rng([13, number])
    count = int(rng.integers(2, 5))
    steps = int(log_uniform(rng, 20, 150))
    kind = str(rng.choice(["Gaussian", "First passage", "Heavy tails", "Rare shocks"], p=[0.45, 0.15, 0.2, 0.2]))
    if in_python and kind not in ("Gaussian", "First passage"):
        kind = "Gaussian"
    over = "max" if kind == "First passage" else "final"
    probabilities = log_uniform(rng, 1e-10, 1e-6) * log_uniform(rng, 1 / 30, 1, count)
    sizes = 1 + rng.multinomial(int(log_uniform(rng, count, 41)) - count, np.full(count, 1 / count)) * (over == "final")
    blocks = [_gaussian_block(rng, "abcd"[k], sizes[k], steps, probabilities[k], over) for k in range(count)]
    if kind in ("Heavy tails", "Rare shocks"):
        blocks[0] = (_heavy_block if kind == "Heavy tails" else _rare_block)(rng, "a", steps, probabilities[0])
    scales = [rng.choice([1, log_uniform(rng, 1, 4)]) / block.spread for block in blocks]
    offsets = np.array([5 - scale * block.level for block, scale in zip(blocks, scales, strict=True)])
    readings = [
        f"{combination(scale * np.array([*block.reading.values()]), block.reading)} + {offset:.17g}"
        for block, scale, offset in zip(blocks, scales, offsets, strict=True)
    ]
    observable = readings[0]
    for reading in readings[1:]:
        observable = f"maximum({observable}, {reading})"
    model = {"state": {name: variable for block in blocks for name, variable in block.state.items()}}
    spec = {"model": model, "observable": {"expression": observable, "over": over}}
    if in_python:
        spec = {"model": LinearPython(blocks, scales, offsets), "observable": {"over": over}}
        spec["method"] = {"max_model_steps": PYTHON_BUDGET}
    truth = -math.expm1(sum(math.log1p(-block.probability) for block in blocks))
    return Generated(kind, spec | {"horizon": steps, "thresholds": [5]}, truth)
