"""Systems made from a number, whose paths end at times of their own, each with an exact answer."""

import math

import numpy as np
from scipy import sparse
from scipy.integrate import quad
from scipy.sparse.linalg import splu

from tests import exact
from tests.specs import jumping, one_variable
from validation.generated import Generated

BUDGET = 10**9


def _well(rng):
    """A potential with its lowest point at 0, and a noise that makes it 8 to 25 deep at 1."""
    a, b, c = rng.uniform(0.5, 2), rng.uniform(-0.3, 0.3), rng.uniform(0.1, 1)
    speed = 10 ** rng.uniform(-2, 2)

    def potential(x):
        return speed * (a * x**2 / 2 + b * x**3 / 3 + c * x**4 / 4)

    noise = math.sqrt(2 * potential(1) / rng.uniform(8, 25))
    return potential, noise, {"parameters": {"a": a, "b": b, "c": c, "k": speed, "s": noise}}


def _diffusion(start):
    return one_variable(initial=start, drift="-k*(a*x + b*x^2 + c*x^3)", noise="s")


def _escape(rng):
    potential, noise, model = _well(rng)
    spec = {"model": model | _diffusion(0), "passage_time": True, "thresholds": [1]}
    return "Time to escape", spec, exact.mean_passage_time(potential, noise, 0, 1, lowest=-3)


def _committor(rng):
    potential, noise, model = _well(rng)
    scale = (quad(lambda x: math.exp(2 * potential(x) / noise**2), 0, end)[0] for end in (0.2, 1))
    spec = {"model": model | _diffusion(0.2), "until": "x < 0", "observable": {"over": "max"}, "thresholds": [1]}
    return "One end before the other", spec, next(scale) / next(scale)


def _red_noise(rng):
    factor = 1 - 10 ** rng.uniform(-1.7, -0.6)
    deviation, level = math.sqrt(1 - factor**2), rng.uniform(3.5, 6)
    model = one_variable(step="r*x + s*normal()") | {"parameters": {"r": factor, "s": deviation}}
    spec = {"model": model, "passage_time": True, "thresholds": [level]}
    return "Time for red noise", spec, exact.chain_passage_time(factor, deviation, level)


def _network(rng, is_timed):
    """Two queues in a row, with feedback. The event is that the second, or both together, are long."""
    first, second, back = rng.uniform(2, 4), rng.uniform(2, 4), rng.uniform(0, 0.5)
    counts_both = int(rng.random() < 0.5)
    room, level = 40, int(rng.integers(12, 22))
    states = [(m, n) for m in range(room + 1) for n in range(level) if counts_both * m + n < level]
    states = [state for state in states if is_timed or any(state)]
    places = {state: k for k, state in enumerate(states)}
    matrix, passes = sparse.lil_array((len(states),) * 2), np.zeros(len(states))
    for row, (m, n) in enumerate(states):
        moves = {(m + 1, n): m < room, (m - 1, n + 1): first * (m > 0), (m, n - 1): second * (n > 0)}
        for target, rate in (moves | {(m + 1, n - 1): back * (n > 0 and m < room)}).items():
            matrix[row, row] += rate
            passes[row] += rate * (counts_both * target[0] + target[1] >= level)
            if target in places:
                matrix[row, places[target]] -= rate
    truth = splu(matrix.tocsc()).solve(np.ones(len(states)) if is_timed else passes)[places[1, 0]]
    jumps = (f"m < {room}", {"m": 1}), ("a*(m > 0)", {"m": -1, "n": 1}), ("b*(n > 0)", {"n": -1})
    jumps += ((f"c*(n > 0 and m < {room})", {"m": 1, "n": -1}),)
    spec = {"model": jumping({"m": 1, "n": 0}, *jumps, parameters={"a": first, "b": second, "c": back})}
    spec |= {"observable": {"expression": "m + n" if counts_both else "n", "over": "max"}, "inclusive": True}
    spec |= {"passage_time": True} if is_timed else {"until": "m + n == 0"}
    return "Time for two queues" if is_timed else "Two queues' overflow", spec | {"thresholds": [level]}, truth


def stopping(number):
    rng = np.random.default_rng(number)
    makers = _escape, _committor, _red_noise, lambda rng: _network(rng, True), lambda rng: _network(rng, False)
    kind, spec, truth = makers[number % len(makers)](rng)
    return Generated(kind, spec | {"method": {"max_model_steps": BUDGET}}, truth)
