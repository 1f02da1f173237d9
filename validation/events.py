"""Events, an ensemble, unlike edges, and truncated and joined draws, each with an answer found another way."""

import math

import numpy as np
from scipy import stats
from scipy.integrate import quad

from tests.specs import jumping
from validation.cases import Case
from validation.models import case
from validation.trust import events
from validation.trust.problems import Problem

STORED = {"x": [0.2, -0.4, 1.1, 0.7, -1.3], "y": [1.0, 0.3, -0.2, 0.9, 0.1]}
SPIKING = {
    "state": {"v": {"initial": 0, "drift": 0.5, "noise": 0.5}, "spikes": {"initial": 0}},
    "events": [{"when": "v > 1", "set": {"v": 0, "spikes": "spikes + 1"}}],
}
DIVIDING = jumping({"n": 0}, (10, {"n": 1}), events=[{"at": [2, 4, 6, 8], "set": {"n": "binomial(n, 0.5)"}}])
JOINED = {
    "state": {"strength": {"initial": "weibull(10, 10)"}, "load": {"initial": "gumbel(3, 0.4)"}},
    "copula": {"variables": ["strength", "load"], "correlation": 0.5},
}
ROD = Problem("unlike edges", "final value", "ample", 1.0, 1.0, 5.5, horizon=4.0, bend=8, edges=("no_flux", 0))


def chance_of_spikes(count):
    """With a reset to 0 at 1, as many come as a drifting Brownian motion passes whole numbers."""
    return stats.invgauss.cdf(5, 0.5 / count, scale=4 * count**2)


def load_beyond_strength():
    def given(z):
        needed = 2 + stats.weibull_min.ppf(stats.norm.cdf(z), 10, scale=10)
        return stats.norm.pdf(z) * stats.norm.sf(stats.norm.isf(stats.gumbel_r.sf(needed, 3, 0.4)), z / 2, 0.75**0.5)

    return quad(given, -12, 6, epsabs=0)[0]


def _strength_below_load():
    strength = stats.lognorm(math.sqrt(math.log(1.01)), scale=300 / math.sqrt(1.01))
    return quad(lambda load: strength.cdf(load) * stats.norm.pdf(load, 180, 15), 100, 330, epsabs=0)[0]


def _from_stored_states():
    return stats.norm.sf(6, np.add(*STORED.values()) / math.e, math.sqrt(1 - math.exp(-2))).mean()


def _with_a_truncated_drift():
    return quad(lambda k: stats.norm.sf(7 - k) * stats.truncnorm.pdf(k, -2, 2, 1, 0.5), 0, 2, epsabs=0)[0]


_RELAXING = {name: {"drift": f"-{name}", "noise": 1} for name in STORED}
_UNCERTAIN = {"k": {"initial": "truncated(normal(1, 0.5), 0, 2)"}, "x": {"initial": 0, "drift": "k", "noise": 1}}
_ENGINEERED = {"strength": {"initial": "lognormal(mean=300, sd=30)"}, "load": {"initial": "normal(180, 15)"}}
EVENTS = {
    "A neuron's spikes": Case(
        {"model": SPIKING, "horizon": 5, "observable": "spikes", "thresholds": [5, 7], "inclusive": True},
        lambda: [chance_of_spikes(5), chance_of_spikes(7)],
    ),
    "Cells that divide": case(DIVIDING, 10, 75, lambda: stats.poisson.sf(75, 38.75)),
    "Stored states": case({"ensemble": STORED, "state": _RELAXING}, 1, 6, _from_stored_states, observable="x + y"),
    "A truncated parameter": case({"state": _UNCERTAIN}, 1, 7, _with_a_truncated_drift, observable="x"),
    "Unlike edges": case(events.model_of(ROD, 1), 4, 5.5, lambda: events.answer(ROD), observable="x"),
    "A lognormal by its mean": case(
        {"state": _ENGINEERED}, 1, 0, _strength_below_load, observable="strength - load", tail="lower"
    ),
    "Joined inputs": case(JOINED, 1, 2, load_beyond_strength, observable="load - strength"),
}
