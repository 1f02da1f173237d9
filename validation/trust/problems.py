"""Composes a model, a question and a budget from a seed. A `Problem` holds numbers, and knows nothing of raretail."""

import math
from dataclasses import dataclass, replace

import numpy as np

from validation.trust import events

QUESTIONS = ("final value", "maximum", "average", "which comes first", "passage time", "level", "long run")
BUDGETS = {
    "ample": {"max_model_steps": 400_000_000},
    "100,000 trajectories": {"max_trajectories": 100_000},
    "10,000 trajectories": {"max_trajectories": 10_000},
}
BUDGET_SHARES = (0.8, 0.1, 0.1)
EVENTS_SHARE = 0.2


@dataclass(frozen=True)
class Problem:
    """One variable x, which starts at `start`. A feature that is 0 is absent.

    diffusion: dx = (-pull x - bend x^3 + forcing) dt + noise dW. Below 0 the noise is `media` times as large.
    edge:      dx = -pull x dt + noise sqrt(x) dW, so that 0 absorbs.
    map:       x' = (1 - pull) x + forcing + noise normal().
    counts:    one arrives at the rate noise exp(forcing), and one leaves at the rate pull, or pull x with `bend`.

    The forcing is the sum of a season, a triangular pulse from data, and a constant that is uncertain. A shock adds its
    size to x, at its rate or with that chance in each step of a map. `causes.py` and `events.py` have the other kinds.
    """

    kind: str
    question: str
    budget: str
    pull: float
    noise: float
    threshold: float
    start: float = 0.0
    horizon: float = 0.0
    floor: float = -math.inf  # Where "which comes first" ends.
    bend: float = 0.0
    media: float = 0.0
    season: float = 0.0
    period: float = 1.0
    pulse: float = 0.0  # Its integral.
    pulse_time: float = 0.0
    pulse_width: float = 1.0
    uncertain: float = 0.0  # The constant's standard deviation.
    shock_rate: float = 0.0
    shock_size: float = 0.0
    parts: tuple = ()  # Of a plant. For each kind: their number, the rate at which one fails, and that of repair.
    batch: int = 1
    dose: float = 0.0
    members: tuple = ()
    laws: tuple = ()
    edges: tuple = ()

    @property
    def is_counted(self):
        return self.kind in ("counts", "plant", "storm", "neuron", "division")

    @property
    def features(self):
        shock = "rare branch" if self.kind == "map" else "rare jump" if self.shock_rate < 0.01 else "jumps"
        named = {
            shock: self.shock_rate,
            "two media": self.media,
            "season": self.season,
            "data": self.pulse,
            "uncertain parameter": self.uncertain,
            "batches": self.batch > 1,
            "an ensemble": self.members,
        }
        return [name for name, value in named.items() if value]

    def simpler(self):
        """Each with one feature fewer, or with the ample budget."""
        for name in ("shock_rate", "media", "season", "pulse", "uncertain", "bend"):
            if getattr(self, name) and self.kind != "storm":
                yield replace(self, **{name: 0.0})
        if self.budget != "ample":
            yield replace(self, budget="ample")


def _between(rng, low, high):
    """Evenly in the logarithm, and with the two digits that a person would type."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.2g}")


def _diffusion(rng, question):
    pull = _between(rng, 0.3, 3)
    is_linear = question == "average"
    return {
        "pull": pull,
        "noise": round(math.sqrt(2 * pull), 2),
        "threshold": round(rng.uniform(3, 5), 1),
        "horizon": float(f"{_between(rng, 1, 10) / pull:.2g}"),
        "floor": -0.5,
        "bend": 0.0 if is_linear or rng.uniform() < 0.6 else _between(rng, 0.02, 0.1) * pull,
        "media": 0.0 if is_linear or rng.uniform() < 0.85 else _between(rng, 0.3, 0.7),
    }


def _edge(rng, question):
    return {
        "pull": _between(rng, 0.5, 1.5),
        "noise": 1.0,
        "start": float(rng.choice([0.05, 0.1, 0.5])),
        "threshold": round(rng.uniform(3, 6), 1),
        "horizon": _between(rng, 1, 4),
        "floor": 0.0,
    }


def _map(rng, question):
    pull = float(rng.choice([0.1, 0.2, 0.4, 0.7]))
    return {
        "pull": pull,
        "noise": round(math.sqrt(1 - (1 - pull) ** 2), 2),
        "threshold": round(rng.uniform(3.2, 5.2), 1),
        "horizon": float(rng.integers(15, 90)),
        "floor": -0.5,
    }


def _counts(rng, question):
    in_parallel = rng.uniform() < 0.4
    return {
        "pull": _between(rng, 0.4, 1) if in_parallel else _between(rng, 1.8, 3),
        "noise": 1.0,
        "bend": float(in_parallel),
        "start": 1.0,
        "threshold": float(rng.integers(9, 15)),
        "horizon": float(rng.integers(5, 30)),
        "floor": 0.0,
    }


def _plant(rng, question):
    def part():
        count = int(rng.integers(2, 6))
        repair = _between(rng, 0.1, 3)
        return count, float(f"{repair * _between(rng, 1e-9, 1e-5) ** (1 / count):.2g}"), repair

    shock = {"shock_rate": _between(rng, 1e-9, 1e-6)} if rng.uniform() < 0.5 else {}
    parts = tuple(part() for _ in range(rng.integers(2, 4)))
    fixed = {"pull": 0.0, "noise": 0.0, "threshold": 1.0, "floor": 0.0}
    return fixed | shock | {"parts": parts, "horizon": _between(rng, 5, 100)}


def _storm(rng, question):
    batch = int(rng.choice([1, 1, 3]))
    return {
        "pull": 1.0,
        "noise": float(f"{_between(rng, 0.25, 0.5) / batch:.2g}"),
        "batch": batch,
        "shock_rate": _between(rng, 1e-8, 1e-5),
        "shock_size": _between(rng, 2, 6),
        "bend": _between(rng, 0.2, 1),
        "threshold": float(rng.integers(12, 20) * (1 + (batch > 1))),
        "horizon": _between(rng, 10, 40),
        "floor": 0.0,
    }


def _claims(rng, question):
    shape, horizon = _between(rng, 0.5, 3), float(rng.integers(5, 30))
    premium = _between(rng, 1.3, 2.5)
    rate = _between(rng, 0.3, 1) * (rng.uniform() < 0.5)
    mean = (rate or 1) * horizon * shape
    depth = rng.uniform(8, 20)
    of_a_sum = mean + depth + math.sqrt(2 * depth * mean * (1 + shape * bool(rate)))
    threshold = depth / (1 - 1 / premium) if question == "which comes first" else of_a_sum
    numbers = {"pull": premium, "noise": shape, "bend": rate, "horizon": horizon, "floor": -5.0}
    return numbers | {"threshold": round(threshold, 1)}


KINDS = {
    "diffusion": _diffusion,
    "edge": _edge,
    "map": _map,
    "counts": _counts,
    "plant": _plant,
    "storm": _storm,
    "claims": _claims,
}
KIND_SHARES = (0.32, 0.06, 0.22, 0.16, 0.1, 0.07, 0.07)
# The solver has no answers to these.
UNASKED = {
    "edge": ("average", "passage time", "long run"),
    "claims": ("maximum", "average", "passage time", "long run"),
} | dict.fromkeys(("counts", "plant", "storm"), ("average", "level"))


def _with_features(rng, problem):
    """Forcings are for questions with a horizon. Their sizes move x by about one standard deviation."""
    if problem.kind in ("edge", "plant", "storm", "claims"):
        return problem
    scale = 0.4 if problem.kind == "counts" else problem.pull
    horizon = problem.horizon
    changes = {}
    if horizon and rng.uniform() < 0.3:
        changes |= {"season": _between(rng, 0.5, 1.5) * scale, "period": float(f"{horizon / rng.uniform(0.7, 3):.3g}")}
    if horizon and problem.kind != "counts" and rng.uniform() < 0.2:
        width = 2.0 if problem.kind == "map" else _between(rng, 0.002, 0.1) * horizon
        time = round(rng.uniform(0.3, 0.8) * horizon, 0 if problem.kind == "map" else 3)
        changes |= {"pulse": _between(rng, 0.5, 1.5), "pulse_time": time, "pulse_width": width}
    if rng.uniform() < 0.15:
        changes["uncertain"] = _between(rng, 0.15, 0.5) * scale
    if rng.uniform() < 0.25:
        size = float(rng.integers(4, 12)) if problem.kind == "counts" else round(rng.uniform(2, 7), 1)
        changes |= {"shock_rate": _between(rng, 1e-9, 1e-4), "shock_size": size}
    elif problem.kind == "diffusion" and problem.question != "average" and rng.uniform() < 0.15:
        changes |= {"shock_rate": _between(rng, 0.1, 0.5) * problem.pull, "shock_size": 0.5}
    return replace(problem, **{name: float(f"{value:.4g}") for name, value in changes.items()})


def _with_events(rng):
    kind = str(rng.choice(list(events.KINDS), p=events.KIND_SHARES))
    make, *_, questions = events.KINDS[kind]
    budget = str(rng.choice(list(BUDGETS), p=BUDGET_SHARES))
    return Problem(kind, str(rng.choice(questions)), budget, **{"pull": 0.0, "noise": 0.0} | make(rng))


def compose(seed):
    if (rng := np.random.default_rng([seed, 27])).uniform() < EVENTS_SHARE:
        return _with_events(rng)
    rng = np.random.default_rng([seed, 25])
    kind = str(rng.choice(list(KINDS), p=KIND_SHARES))
    question = str(rng.choice([each for each in QUESTIONS if each not in UNASKED.get(kind, ())]))
    numbers = KINDS[kind](rng, question)
    has_a_horizon = question not in ("which comes first", "passage time", "long run")
    budget = str(rng.choice(list(BUDGETS), p=BUDGET_SHARES)) if has_a_horizon else "ample"
    numbers["horizon"] *= has_a_horizon
    if question == "average":
        numbers["threshold"] = round(
            numbers["threshold"] * min(math.sqrt(2 / numbers["pull"] / numbers["horizon"]), 0.6), 2
        )
    return _with_features(rng, Problem(kind, question, budget, **numbers))
