"""Large chaotic systems on which no constant was chosen. Each truth is from 2e7 to 5e7 plain trajectories."""

from typing import NamedTuple


class Chaotic(NamedTuple):
    spec: dict
    truth: float
    relative_error: float  # Of the truth.
    seeds: int = 10


def _lorenz96(size, forcing):
    return {"name": "lorenz96", "parameters": {"size": size, "forcing": forcing, "initial_spread": 3}}


def _spec(model, spin_up, horizon, observable, threshold, **more):
    times = {"spin_up": spin_up, "horizon": horizon}
    return {"model": model, **times, "observable": observable, "thresholds": [threshold], **more}


_FLAME = {
    "size": 24,
    "initial": "normal()",
    "drift": "-(u[i+1] + u + u[i-1])*(u[i+1] - u[i-1])/6 - (u[i+2] - 3*u[i+1] + 4*u - 3*u[i-1] + u[i-2])",
}
_LATTICE = {"size": 32, "initial": "2*uniform() - 1", "step": "1 - 1.9*(0.6*x^2 + 0.2*x[i-1]^2 + 0.2*x[i+1]^2)"}
_CHAIN = {
    "x": {"size": 10, "initial": "normal()", "drift": "v"},
    "v": {
        "size": 10,
        "initial": "normal()/2",
        "drift": "x - x^3 - 0.25*v + 0.1*(x[i-1] - 2*x + x[i+1]) + 0.4*cos(t)",
    },
}
FURTHER_CHAOS = {
    "Lorenz '96 with 24 sites: a low energy": Chaotic(
        _spec(_lorenz96(24, 10), 1.6, 2.4, "energy", 6.3, dt=0.04, tail="lower"), 2.50e-5, 0.032
    ),
    "Lorenz '96 with weak forcing, in float32: a high mean": Chaotic(
        _spec(_lorenz96(36, 6), 3, 5, "mean(x)", 3.19, dt=0.05, precision="float32"), 2.07e-5, 0.035
    ),
    "A lattice of 32 logistic maps": Chaotic(
        _spec({"state": {"x": _LATTICE}}, 30, 50, "mean(x)", 0.835), 1.865e-5, 0.037
    ),
    "A driven chain of 10 Duffing oscillators": Chaotic(
        _spec({"state": _CHAIN}, 10, 30, "mean(v^2)", 0.767, dt=0.2), 2.526e-5, 0.028
    ),
    "Kuramoto-Sivashinsky on 24 points": Chaotic(
        _spec({"state": {"u": _FLAME}, "scheme": "rk4"}, 20, 40, "mean(u^2)", 3.96, dt=0.2), 2.57e-5, 0.044, seeds=4
    ),
}
