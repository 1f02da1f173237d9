"""The built-in models. They are equations like any other, and take the same road to machine code."""

from dataclasses import dataclass
from typing import Any

from raretail_engine.spec.model import Model


@dataclass(frozen=True)
class Entry:
    """`dt` is the longest step taken by default, if the model needs one. The fields after it make an example."""

    description: str
    equations: dict[str, Any]
    observable: str
    dt: float | None
    horizon: float
    thresholds: list[float]
    over: str = "final"
    differential: dict[str, Any] | None = None  # The state's equations, where the model is their exact chain.

    @property
    def model(self) -> Model:
        return Model.model_validate(self.equations)

    @property
    def in_continuous_time(self) -> Model:
        return Model.model_validate(
            self.equations | ({"state": self.differential, "let": {}} if self.differential else {})
        )


CATALOGUE = {
    "lorenz96": Entry(
        "Lorenz's 1996 ring of weather-like variables: deterministic and chaotic.",
        {
            "parameters": {"size": 32, "forcing": 256, "initial_spread": 0.1},
            "let": {"energy": "mean(x**2)/2"},
            "state": {
                "x": {
                    "size": "size",
                    "initial": "initial_spread*normal()",
                    "drift": "x[i-1]*(x[i+1] - x[i-2]) - x[i] + forcing",
                }
            },
        },
        observable="energy",
        dt=1.27 / 640,
        horizon=1.27,
        thresholds=[1400, 1600, 1800],
    ),
    "lorenz63": Entry(
        "Lorenz's 1963 model of convection: deterministic and chaotic.",
        {
            "parameters": {"sigma": 10, "rho": 28, "beta": 8 / 3, "initial_spread": 1},
            "state": {
                "x": {"initial": "1 + initial_spread*normal()", "drift": "sigma*(y - x)"},
                "y": {"initial": "1 + initial_spread*normal()", "drift": "x*(rho - z) - y"},
                "z": {"initial": "25 + initial_spread*normal()", "drift": "x*y - beta*z"},
            },
        },
        observable="z",
        dt=0.01,
        horizon=10,
        thresholds=[40, 44, 46],
    ),
    "ornstein_uhlenbeck": Entry(
        "dx = -rate x dt + sigma dW, with exact transitions.",
        {
            "parameters": {"rate": 1, "sigma": 1, "x0": 0},
            "let": {"variance": "where(abs(rate*dt) < 1e-8, dt, (1 - exp(-2*rate*dt))/(2*rate))"},
            "state": {"x": {"initial": "x0", "step": "x*exp(-rate*dt) + sigma*sqrt(variance)*normal()"}},
        },
        observable="x",
        dt=1 / 128,
        horizon=2,
        thresholds=[2, 3, 4],
        differential={"x": {"initial": "x0", "drift": "-rate*x", "noise": "sigma"}},
    ),
    "double_well": Entry(
        "dx = (x - x^3) dt + sqrt(2 eps) dW: two stable states, and rare jumps between them.",
        {
            "parameters": {"eps": 0.025, "x0": -1},
            "state": {"x": {"initial": "x0", "drift": "x - x**3", "noise": "sqrt(2*eps)"}},
        },
        observable="x",
        dt=0.01,
        horizon=10,
        thresholds=[0.9],
        over="max",
    ),
    "gaussian": Entry(
        "A normal variable, built up from independent increments over the horizon.",
        {
            "parameters": {"mean": 0, "sd": 1},
            "state": {"x": {"initial": "mean", "step": "x + sd*sqrt(dt/horizon)*normal()"}},
        },
        observable="x",
        dt=None,
        horizon=1,
        thresholds=[2, 3, 5],
        differential={"x": {"initial": "mean", "noise": "sd/sqrt(horizon)"}},
    ),
}
