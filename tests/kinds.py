"""One small job for each way in which `auto` can run."""

from tests.specs import jumping, one_variable

HIGHEST = {"observable": {"over": "max"}}
COARSE_OU = {"model": "ornstein_uhlenbeck", "horizon": 2, "dt": 0.125}
RED_NOISE = {"model": one_variable(step="0.8*x + 0.6*normal()")}
QUEUE = {"model": jumping({"n": 0}, (1, {"n": 1}), ("3*(n > 0)", {"n": -1})), "inclusive": True}
TWO_WAYS = {name: {"initial": 0, "step": f"{kept}*{name} + normal()/4"} for name, kept in (("x", 1), ("y", 0.99))}
TWO_WAYS["x"]["step"] += " + 0*lag(x, 1)"  # A delay keeps the search for shifts away.


def ring(size):
    model = {"name": "lorenz96", "parameters": {"size": size, "forcing": 8, "initial_spread": 3}}
    return {"model": model, "spin_up": 1, "horizon": 2, "dt": 0.05}


_KINDS = {
    "brute force": COARSE_OU | {"thresholds": [1]},
    "alike sites": ring(12) | {"observable": {"expression": "x[0]", "over": "max"}, "thresholds": [14]},
    "shifted draws": {"model": one_variable(drift="-x", noise=1), "horizon": 2, "thresholds": [2, 4]},
    "boosted jumps": {"model": jumping({"n": 0}, (1e-4, {"n": 1})), "horizon": 1, "thresholds": [1.5]},
    "selection": {"model": "double_well", "horizon": 5, "dt": 0.05, "thresholds": [-0.2]} | HIGHEST,
    "selection along routes": {"model": {"state": TWO_WAYS}, "horizon": 8, "observable": "maximum(x, y)"}
    | {"thresholds": [2.8]},
    "clone noise": ring(12) | {"horizon": 4, "observable": {"expression": "energy", "over": "mean"}}
    | {"thresholds": [13.2]},
    "a look ahead": ring(20) | {"observable": "energy", "thresholds": [15]},
    "few trajectories": RED_NOISE | {"horizon": 30, "observable": {"over": "mean"}, "thresholds": [1]}
    | {"method": {"max_trajectories": 500}},
    "splitting": {"model": one_variable(initial=0.1, drift=-2, noise=1), "until": "x < 0", "thresholds": [2]} | HIGHEST,
    "passage times": RED_NOISE | {"passage_time": True, "thresholds": [1, 4]},
    "splitting after selection": QUEUE | {"horizon": 40, "dt": 40 / 2, "thresholds": [20]} | HIGHEST,
    "levels": RED_NOISE | {"horizon": 10, "probabilities": [1e-4]},
}  # fmt: skip
KINDS = {name: spec | {"name": name, "seed": 1} for name, spec in _KINDS.items()}
