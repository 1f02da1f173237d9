"""The kinds of problem that a rare cause or a large draw decides: their models, and their answers.

Each chain is written twice, as a spec and as plain Python, and is solved on all its states by dense linear algebra.
"""

import itertools
import math

import numpy as np
from scipy import stats
from scipy.linalg import expm

LONGEST_QUEUE = 120


def _plant_model(problem):
    """x is the highest share of one kind of part that has failed. The shock fails every part of the first kind."""
    names = [f"down{k}" for k in range(len(problem.parts))]
    jumps = []
    for name, (count, failure, repair) in zip(names, problem.parts, strict=True):
        jumps += [(f"{failure}*({count} - {name})", {name: 1}), (f"{repair}*({name} > 0)", {name: -1})]
    jumps += [(problem.shock_rate, {"down0": f"{problem.parts[0][0]} - down0"})] * bool(problem.shock_rate)
    state = {name: {"initial": int(name == "down0" and problem.question == "which comes first")} for name in names}
    shares = ", ".join(f"{name}/{count}" for name, (count, *_) in zip(names, problem.parts, strict=True))
    return state, jumps, f"max({shares})"


def _plant_chain(problem):
    def moves(state):
        for k, (count, failure, repair) in enumerate(problem.parts):
            for change, rate in ((1, failure * (count - state[k])), (-1, repair * (state[k] > 0))):
                yield (*state[:k], state[k] + change, *state[k + 1 :]), rate
        yield (problem.parts[0][0], *state[1:]), problem.shock_rate

    states = list(itertools.product(*(range(count + 1) for count, *_ in problem.parts)))
    start = (int(problem.question == "which comes first"),) + (0,) * (len(problem.parts) - 1)
    return states, start, moves, lambda state: max(n / part[0] for n, part in zip(state, problem.parts, strict=True))


def _storm_model(problem):
    """A queue whose customers come in batches, and `shock_size` times as often during a storm."""
    jumps = [
        (f"{problem.noise}*where(storm, {problem.shock_size}, 1)", {"q": problem.batch}),
        (f"{problem.pull}*(q > 0)", {"q": -1}),
        (f"{problem.shock_rate}*(1 - storm)", {"storm": 1}),
        (f"{problem.bend}*storm", {"storm": -1}),
    ]
    return {"q": {"initial": 1}, "storm": {"initial": 0}}, jumps, "q"


def _storm_chain(problem):
    longest = LONGEST_QUEUE * (3 if problem.question in ("final value", "long run") else 1)

    def moves(state):
        queue, storm = state
        yield (min(queue + problem.batch, longest), storm), problem.noise * (problem.shock_size if storm else 1)
        yield (queue - 1, storm), problem.pull * (queue > 0)
        yield (queue, 1 - storm), problem.bend if storm else problem.shock_rate

    return list(itertools.product(range(longest + 1), (0, 1))), (1, 0), moves, lambda state: state[0]


def _claims_model(problem):
    """The sum of gamma claims: one in each step, or with `bend` at that rate. Without a horizon a premium comes in."""
    claim = f"gamma({problem.noise}, 1)"
    if not problem.horizon:
        return {"paid": {"initial": 0, "drift": -problem.pull}}, [(1, {"paid": "exponential()"})], "paid"
    if problem.bend:
        return {"paid": {"initial": 0}}, [(problem.bend, {"paid": claim})], "paid"
    return {"paid": {"initial": 0, "step": f"paid + {claim}"}}, [], "paid"


def _of_claims(problem):
    if not problem.horizon:  # exp(rate x) is a martingale, and what a claim overshoots by is exponential.
        rate = 1 - 1 / problem.pull
        at_the_floor = math.exp(rate * problem.floor)
        return (1 - at_the_floor) / (math.exp(rate * problem.threshold) / (1 - rate) - at_the_floor)
    counts = np.arange(1, 400)
    chances = stats.poisson.pmf(counts, problem.bend * problem.horizon) if problem.bend else counts == problem.horizon
    return float((chances * stats.gamma.sf(problem.threshold, counts * problem.noise)).sum())


def solved_chain(problem, states, start, moves, observed):
    number = {state: k for k, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for state in states:
        for target, rate in moves(state):
            if rate and target != state:
                generator[number[state], number[target]] += rate
                generator[number[state], number[state]] -= rate
    x = np.array([observed(state) for state in states])
    is_beyond = x >= problem.threshold
    if problem.question == "long run":
        return steady_state(generator, number[start])[is_beyond].sum()
    is_free = np.ones(len(x), bool) if problem.question == "final value" else ~is_beyond
    is_free &= x > (problem.floor if problem.question == "which comes first" else -1)
    generator *= is_free[:, None]
    if problem.horizon:
        return expm(generator * problem.horizon)[number[start], is_beyond].sum()
    given = is_free if problem.question == "passage time" else is_beyond
    return np.linalg.solve(np.diag(1.0 * ~is_free) - generator, 1.0 * given)[number[start]]


def steady_state(generator, common):
    """With the weight of a common state held at 1, which keeps the small ones accurate."""
    others = np.arange(len(generator)) != common
    weights = np.ones(len(generator))
    weights[others] = np.linalg.solve(-generator[others][:, others].T, generator[common, others])
    return weights / weights.sum()


MODELS = {"plant": _plant_model, "storm": _storm_model, "claims": _claims_model}


def model_of(problem, scale):
    state, jumps, observed = MODELS[problem.kind](problem)
    model = {"state": state, "let": {"x": f"{scale!r}*{observed}"}}
    return model | ({"jumps": [{"rate": rate, "change": change} for rate, change in jumps]} if jumps else {})


def answer(problem):
    if problem.kind == "claims":
        return _of_claims(problem)
    return float(solved_chain(problem, *(_plant_chain if problem.kind == "plant" else _storm_chain)(problem)))
