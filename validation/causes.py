"""Events that a rare cause sets off. Each answer is a closed form, or comes from the trust suite's dense solver."""

import math
from types import SimpleNamespace

import numpy as np
from scipy import sparse, stats
from scipy.integrate import quad, solve_ivp

from tests.specs import jumping
from validation.cases import Case
from validation.trust.causes import solved_chain

MOST_DOWN = 4  # In a plant of many kinds of part. More at once add less than 1e-12 to any answer here.
RELAXING = {"initial": 0, "drift": "-x", "noise": 1}


def _reachable(start, moves, is_last):
    states, waiting = {start: None}, [start]
    while waiting:
        state = waiting.pop()
        new = [target for target, rate in moves(state) if rate and target not in states]
        states |= dict.fromkeys(new)
        waiting += [target for target in new if not is_last(target)]
    return list(states)


def _of_a_chain(question, start, moves, observed, threshold, horizon=0.0, most=math.inf):
    """`observed` is below 0 where `until` holds. No state has a count above `most`."""

    def is_last(state):
        return question != "final value" and not 0 <= observed(state) < threshold

    def within(state):
        return [] if is_last(state) else [(target, rate) for target, rate in moves(state) if max(target) <= most]

    asked = SimpleNamespace(question=question, threshold=threshold, horizon=horizon, floor=-1)
    return float(solved_chain(asked, _reachable(start, within, is_last), start, within, observed))


def _moved(state, place, by):
    return (*state[:place], state[place] + by, *state[place + 1 :])


def _plant(parts, observable, threshold, common_rate=0):
    """Does it fail before all is mended? Each part is a count and the rate at which one fails. A repair takes 1."""
    names = [f"part{k}" for k in range(len(parts))]
    jumps = [(common_rate, {"part0": f"{parts[0][0]} - part0"})] * bool(common_rate)
    for name, (count, failure) in zip(names, parts, strict=True):
        jumps += [(f"{failure}*({count} - {name})", {name: 1}), (name, {name: -1})]
    model = jumping(dict.fromkeys([*names, "begun"], 0), *((rate, by | {"begun": "1 - begun"}) for rate, by in jumps))
    shares = ", ".join(f"{name}/{scale}" for name, scale in zip(names, observable, strict=True))
    spec = {"model": model, "observable": {"expression": f"max({shares})", "over": "max"}, "inclusive": True}

    def moves(state):
        begun = (*state[:-1], 1)
        yield (parts[0][0], *begun[1:]), common_rate
        for k, (count, failure) in enumerate(parts):
            yield from ((_moved(begun, k, 1), failure * (count - state[k])), (_moved(begun, k, -1), state[k]))

    def observed(state):
        return -1 if state[-1] and not any(state[:-1]) else max(np.divide(state[:-1], observable))

    def likely_moves(state):
        return [(target, rate) for target, rate in moves(state) if len(parts) < 5 or sum(target[:-1]) <= MOST_DOWN]

    def truths():
        return [_of_a_chain("which comes first", (0,) * (len(parts) + 1), likely_moves, observed, threshold)]

    return Case(spec | {"until": f"begun == 1 and {' + '.join(names)} == 0", "thresholds": [threshold]}, truths)


def _in_a_storm(state):
    queue, storm = state
    yield from (((queue + 1, storm), 3.6 if storm else 0.48), ((queue - 1, storm), queue > 0))
    yield (queue, 1 - storm), 0.234 if storm else 1.66e-6


def _under_repair(state):
    pumps, valves = state
    yield from (((pumps + 1, valves), 0.00139 * (4 - pumps)), ((pumps - 1, valves), 2.5 * (pumps > 0)))
    yield from (((pumps, valves + 1), 3.07e-5 * (2 - valves)), ((pumps, valves - 1), 0.163 * (valves > 0)))


def _in_batches(state):
    return ((state[0] + 5,), 1), ((state[0] - 1,), 0.2 * state[0])


def _of_a_wild_regime():
    after = quad(lambda time: stats.norm.sf(5.762 / math.sqrt(time + 4 * (1 - time))), 0, 1)[0]
    return [stats.norm.sf(5.762) + 9.31e-6 * after]


def _of_a_fading_rate():
    mean = quad(lambda t: 10 * (math.exp(-0.3 * t) - math.exp(-2 * t)) * math.exp(-0.1 * (10 - t)), 0, 10)[0]
    return stats.poisson.sf([25, 35], mean).tolist()


def _of_heavy_ruin():
    """The formula of Pollaczek and Khinchine, on cells of 0.01. Ruin from 3000 on is a thousandth as likely."""
    cell, load = 0.01, 0.5
    above = (1 + (np.arange(10_001) + 0.5) * cell) ** -2.0  # A ladder height's tail.
    masses = -np.diff(above, prepend=1.0)
    ruin = np.zeros(len(above))
    for k in range(len(ruin)):
        ruin[k] = load * (above[k] + masses[1 : k + 1] @ ruin[:k][::-1]) / (1 - load * masses[0])
    return [ruin[-1] - 3001.0**-2]


def _of_a_rough_well():
    """The backward equation on 3,000 cells."""
    x, cell = np.linspace(-3.5, 2.45, 3001, retstep=True)
    drift = -x - 0.25 * x**3 + 0.55 * np.sin(2.16 * x)
    up, down = (0.73**2 / 2 / cell**2 + side * drift[:-1] / 2 / cell for side in (1, -1))
    down[0] = 0
    generator = sparse.diags_array([down[1:], -up - down, up[:-1]], offsets=[-1, 0, 1]).tocsc()
    passing = np.append(np.zeros(len(up) - 1), up[-1])
    solved = solve_ivp(
        lambda _, u: generator @ u + passing, (0, 16.4), 0 * up, "BDF", jac=generator, rtol=1e-7, atol=1e-16
    )
    return [float(np.interp(0, x[:-1], solved.y[:, -1]))]


STORM = jumping(
    {"q": 0, "storm": 0},
    *(("where(storm, 3.6, 0.48)", {"q": 1}), ("q > 0", {"q": -1})),
    *(("1.66e-6*(1 - storm)", {"storm": 1}), ("0.234*storm", {"storm": -1})),
)
PLANT = jumping(
    {"pumps": 0, "valves": 0},
    *(("0.00139*(4 - pumps)", {"pumps": 1}), ("2.5*(pumps > 0)", {"pumps": -1})),
    *(("3.07e-5*(2 - valves)", {"valves": 1}), ("0.163*(valves > 0)", {"valves": -1})),
)
PAUSING = jumping({"n": 0, "off": 0}, ("1 - off", {"n": 1}), ("1e-5*(1 - off)", {"off": 1}), ("1e-7*off", {"off": -1}))
WILD = jumping({"x": {"initial": 0, "noise": "where(wild, 2, 1)"}, "wild": 0}, ("9.31e-6*(1 - wild)", {"wild": 1}))
SPARES = [(2, 5e-5)] * 2 + [(2, 2e-5)] * 2 + [(4, 2e-5)] * 6


def _highest(expression, over="max"):
    return {"observable": {"expression": expression, "over": over}}


# fmt: off
LISTABLE = {
    "Arrivals in batches": Case(
        {"model": jumping({"x": 0}, (1, {"x": 5}), ("0.2*x", {"x": -1})), "horizon": 50, "thresholds": [90.5]},
        lambda: [_of_a_chain("final value", (0,), _in_batches, max, 91, 50, most=250)],
    ),
    "A common cause": _plant([(6, 0.01), (6, 0.015), (6, 2e-4)], [1, 1, 1], 5, common_rate=1e-7),
    "Many spares": _plant(SPARES, [1] * 10, 2),
    "Unlike parts": _plant([(4, 0.01), (2, 1e-4)], [4, 2], 1),
    "A plant's time to failure": Case(
        {"model": PLANT, "passage_time": True, "observable": "max(pumps/4, valves/2)", "thresholds": [0.99]},
        lambda: [_of_a_chain("passage time", (0, 0), _under_repair, lambda s: max(s[0] / 4, s[1] / 2), 1)],
    ),
    "A queue in a storm": Case(
        {"model": STORM, "horizon": 21.4, "thresholds": [15.5]} | _highest("q"),
        lambda: [_of_a_chain("maximum", (0, 0), _in_a_storm, lambda state: state[0], 16, 21.4)],
    ),
    "A rare, long pause": Case(
        {"model": PAUSING, "passage_time": True, "observable": "n", "thresholds": [5], "inclusive": True},
        lambda: [5 * (1 + 1e-5 * 1e7)],
    ),
}
SAMPLED = {
    "A rate that fades": Case(
        {"model": jumping({"m": 0}, ("10*(exp(-0.3*t) - exp(-2*t))", {"m": 1}), ("0.1*m", {"m": -1}))}
        | {"horizon": 10, "thresholds": [25.5, 35.5]},
        _of_a_fading_rate,
    ),
    "An uncertain rate": Case(
        {"model": jumping({"r": "gamma(4.82, 1.33)", "n": 0}, ("r", {"n": 1}))}
        | {"horizon": 1, "observable": "n", "thresholds": [46.5]},
        lambda: [stats.nbinom.sf(46, 4.82, 1 / 2.33)],
    ),
    "A wild regime": Case(
        {"model": WILD, "horizon": 1, "observable": "x", "thresholds": [5.762]},
        _of_a_wild_regime,
    ),
    "A walk that is reset": Case(
        {"model": jumping({"x": {"initial": 0, "noise": 1}}, (1, {"x": "-x"}))}
        | {"passage_time": True, "thresholds": [3, 8]},
        lambda: np.expm1(math.sqrt(2) * np.array([3, 8])).tolist(),
    ),
    "A rough well": Case(
        {"model": {"state": {"x": {"initial": 0, "drift": "-x - 0.25*x^3 + 0.55*sin(2.16*x)", "noise": 0.73}}}}
        | {"horizon": 16.4, "thresholds": [2.45]} | _highest("x"),
        _of_a_rough_well,
    ),
    "The wrong bound first": Case(
        {"model": {"state": {"x": {"initial": 0, "drift": 5, "noise": 1}}}, "until": "abs(x) > 1"}
        | {"tail": "lower", "thresholds": [0]},
        lambda: [1 / (1 + math.exp(10))],
    ),
    # Noise alone passes 5 at the rate 3.9e-11, and adds 1.2e-10 within a time of 5.
    "The time until a shock": Case(
        {"model": jumping({"x": RELAXING}, (1e-8, {"x": 20})), "passage_time": True, "thresholds": [5]},
        lambda: [1 / (1e-8 + 3.9e-11)],
    ),
    "A shock, with an idle until": Case(
        {"model": jumping({"x": RELAXING}, (1e-8, {"x": 20})), "horizon": 5, "until": "x < -100", "thresholds": [5]}
        | _highest("x"),
        lambda: [5e-8 + 1.2e-10],
    ),
    "A shock, with 19,999 trajectories": Case(
        {"model": jumping({"x": RELAXING}, (1e-7, {"x": 20})), "horizon": 1, "dt": 0.02, "thresholds": [4]}
        | {"method": {"max_trajectories": 19_999}},
        lambda: [1e-7 + stats.norm.sf(4 / math.sqrt(-math.expm1(-2) / 2))],
    ),
    "Ruin by claims with a heavy tail": Case(
        {"model": jumping({"u": {"initial": 100, "drift": 1}}, (1, {"u": "1 - uniform()^(-1/3)"})), "until": "u > 3000"}
        | {"tail": "lower", "thresholds": [0]} | _highest("u", "min"),
        _of_heavy_ruin,
    ),
}
TOO_LARGE = {
    "Thirty queues, each with its storms": Case(
        {"model": jumping(
            {name: {"initial": 0, "size": 30} for name in ("q", "storm")},
            *((jump["rate"], jump["change"]) for jump in STORM["jumps"]),
        ), "horizon": 21.4, "thresholds": [15.5]} | _highest("max(q)"),
        lambda: [1 - (1 - LISTABLE["A queue in a storm"].truths()[0]) ** 30],
    ),
    "Six species with counts near 50": Case(
        {"model": jumping({"n": {"initial": 0, "size": 6}}, ("50 + 0*n", {"n": 1}), ("n", {"n": -1}))}
        | {"horizon": 3, "observable": "sum(n)", "thresholds": [380.5]},
        lambda: [stats.poisson.sf(380, -300 * math.expm1(-3))],
    ),
}
# fmt: on


def sampled(spec):
    method = spec.get("method", {})
    return spec | {"method": method | {"max_states": 0}} if method.get("name", "auto") == "auto" else spec


def without_listing(cases):
    return {name: case._replace(spec=sampled(case.spec)) for name, case in cases.items()}
