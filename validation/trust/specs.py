"""A `Problem` as a spec, and the same question written in ways that cannot change its answer."""

import math

import numpy as np

from validation.trust import causes, events
from validation.trust.problems import BUDGETS
from validation.trust.solver import forcing

OUT_OF_REACH = 1000.0
OVER = {"maximum": "max", "which comes first": "max", "average": "mean"}


def rewrites_of(problem):
    """Those that suit it."""
    always = ["an idle variable", "other units", "a mirrored sign"]
    idle_until = ["an idle until"] * bool(problem.horizon)
    further = ["further thresholds"] * (problem.question != "level")
    unlisted = ["no listing"] * (3 * (problem.is_counted and problem.kind not in events.KINDS))
    return always + idle_until + further + ["in Python"] * (problem.kind == "map") + unlisted


def scale_of(rewrite):
    """The spec's variable is the problem's times this. A power of two keeps counts exact."""
    return {"other units": 2.0**-12, "a mirrored sign": -1.0}.get(rewrite, 1.0)


def _forcing(problem, parameters, state):
    terms = []
    if problem.season:
        parameters |= {"season": problem.season, "period": problem.period}
        terms.append("season*sin(2*pi*t/period)")
    if problem.pulse:
        times = [problem.pulse_time + side * problem.pulse_width for side in (-1, 0, 1)]
        parameters |= {"times": times, "rain": [0, problem.pulse / problem.pulse_width, 0]}
        terms.append("interp(t, times, rain)")
    if problem.uncertain:
        parameters["doubt"] = problem.uncertain
        state["c"] = {"initial": "normal(0, doubt)"}
        terms.append("c")
    return terms


def _model(problem, scale):
    """`{x}` stands for the variable in the problem's own units, and `{unit}` for the way back."""
    if problem.kind in causes.MODELS:
        return causes.model_of(problem, scale)
    if problem.kind in events.KINDS:
        return events.model_of(problem, scale)
    parameters = {"pull": problem.pull, "sigma": problem.noise, "start": problem.start * scale}
    state = {}
    pushes = _forcing(problem, parameters, state)
    own = {"initial": "start"}
    jumps = []
    if problem.shock_rate:
        parameters |= {"shock_rate": problem.shock_rate, "shock": problem.shock_size * scale}
        jumps = [{"rate": "shock_rate", "change": {"x": "shock"}}]
    if problem.kind == "counts":
        arrivals = f"sigma*exp({' + '.join(pushes)})" if pushes else "sigma"
        departures = "pull*{x}" if problem.bend else "pull*({x} > 0)"
        jumps = [{"rate": arrivals, "change": {"x": scale}}, {"rate": departures, "change": {"x": -scale}}, *jumps]
    elif problem.kind == "map":
        branch = " + where(uniform() < shock_rate, shock, 0)" * bool(jumps)
        own["step"] = "{unit}(" + " + ".join(["(1 - pull)*{x}", *pushes, "sigma*normal()"]) + ")" + branch
        jumps = []
    else:
        parameters |= {name: value for name in ("bend", "media") if (value := getattr(problem, name))}
        own["drift"] = "{unit}(" + " + ".join(["-pull*{x}" + " - bend*{x}^3" * bool(problem.bend), *pushes]) + ")"
        factor = "*sqrt(max({x}, 0))" if problem.kind == "edge" else "*where({x} > 0, 1, media)" * bool(problem.media)
        own["noise"] = "{unit}sigma" + factor
    words = {"x": "x", "unit": ""} if scale == 1 else {"x": "(x/unit)", "unit": "unit*"}
    parameters |= {} if scale == 1 else {"unit": scale}
    state["x"] = {key: text.format(**words) for key, text in own.items()}
    jumps = [jump | {"rate": jump["rate"].format(**words)} for jump in jumps]
    return {"parameters": parameters, "state": state} | ({"jumps": jumps} if jumps else {})


class MapInPython:
    dimension = 2
    dt = 1

    def __init__(self, problem):
        self.problem = problem

    def initial(self, count, rng):
        return np.column_stack([np.full(count, self.problem.start), self.problem.uncertain * rng.normal(size=count)])

    def advance(self, states, t0, t1, rng):
        problem = self.problem
        x, constant = states.T
        shocks = problem.shock_size * (rng.random(len(x)) < problem.shock_rate)
        noise = problem.noise * rng.standard_normal(len(x))
        return np.column_stack([(1 - problem.pull) * x + forcing(problem, t0) + constant + noise + shocks, constant])

    def observe(self, states):
        return states[:, 0]


def spec_of(problem, truth, rewrite=None):
    """The point that is judged is the first."""
    scale = scale_of(rewrite)
    x = "observed" if rewrite == "in Python" else "x"
    over = OVER.get(problem.question, "final")
    spec = {
        "model": MapInPython(problem) if rewrite == "in Python" else _model(problem, scale),
        "observable": {"expression": x, "over": "min" if over == "max" and scale < 0 else over},
        "method": dict(BUDGETS[problem.budget]),
    }
    spec |= {"tail": "lower"} if scale < 0 else {}
    spec |= {"horizon": problem.horizon} if problem.horizon else {}
    spec |= {"inclusive": True} if problem.is_counted else {}
    spec |= {"long_run": True} if problem.question == "long run" else {}
    spec["method"] |= {"max_states": 0} if rewrite == "no listing" else {}
    spec |= {"passage_time": True} if problem.question == "passage time" else {}
    if problem.question == "which comes first":
        spec["until"] = f"{x} {'>=' if scale < 0 else '<='} {problem.floor * scale!r}"
    if problem.question == "level":
        spec["probabilities"] = [truth]
    else:
        further = [math.ceil(problem.threshold / 2 + 1) if problem.kind != "plant" else 0.6, OUT_OF_REACH] * (
            rewrite == "further thresholds"
        )
        spec["thresholds"] = [problem.threshold * scale, *further]
    if rewrite == "an idle until":
        spec["until"] = f"x < {-OUT_OF_REACH}"
    if rewrite == "an idle variable":
        is_a_map = any("step" in variable for variable in spec["model"]["state"].values())
        moves = {"step": "idle/2 + normal()"} if is_a_map else {"drift": "-idle", "noise": 1}
        spec["model"]["state"]["idle"] = {"initial": 0} | moves
    if rewrite == "in Python" and problem.budget == "ample":
        spec["method"]["max_model_steps"] //= 10
    return spec
