"""Jumps, delays, grids, matrices, forcing from data and the laws of draws, each with an answer found another way."""

import math

import numpy as np
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from tests import exact
from tests.specs import jumping
from validation.cases import Case

HIGHEST = {"observable": {"over": "max"}, "inclusive": True}


def case(model, horizon, threshold, truth, **spec):
    return Case({"model": model, "horizon": horizon, "thresholds": [threshold], **spec}, lambda: [truth()])


FUTILE_CYCLE = jumping(
    {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0},
    ("S1*S2", {"S1": -1, "S2": -1, "S3": 1}),
    ("S3", {"S1": 1, "S2": 1, "S3": -1}),
    ("0.1*S3", {"S1": 1, "S3": -1, "S5": 1}),
    ("S4*S5", {"S4": -1, "S5": -1, "S6": 1}),
    ("S6", {"S4": 1, "S5": 1, "S6": -1}),
    ("0.1*S6", {"S2": 1, "S4": 1, "S6": -1}),
)


def _futile_cycle():
    names = list(FUTILE_CYCLE["state"])
    rates = [lambda *s: s[0] * s[1], lambda *s: s[2], lambda *s: s[2] / 10]
    rates += [lambda *s: s[3] * s[4], lambda *s: s[5], lambda *s: s[5] / 10]
    changes = [[jump["change"].get(name, 0) for name in names] for jump in FUTILE_CYCLE["jumps"]]
    return exact.master_equation(
        [1, 50, 0, 1, 50, 0], list(zip(rates, changes, strict=True)), 100, lambda s: s[4] <= 25
    )


def _one_count(start, up, down, horizon, level):
    return exact.master_equation([start], [(up, [1]), (down, [-1])], horizon, lambda state: state[0] >= level)


def _jump_diffusion():
    counts = np.arange(80)
    return stats.poisson.pmf(counts, 2) @ stats.norm.sf(12, -1 + 0.5 * counts, np.sqrt(1 + 0.49 * counts))


def _plate(side, boundary, horizon):
    """The covariance of a grid that diffuses and decays."""
    along = exact.second_differences(side, boundary)
    matrix = np.kron(along, np.eye(side)) + np.kron(np.eye(side), along) - np.eye(side**2)
    return exact.continuous_covariance(matrix, np.eye(side**2), horizon)


def plate(side, boundary):
    drift = "u[i-1, j] + u[i+1, j] + u[i, j-1] + u[i, j+1] - 5*u"
    return {"state": {"u": {"size": [side, side], "boundary": boundary, "initial": 0, "drift": drift, "noise": 1}}}


MODELS = {
    "Births and deaths": case(
        jumping({"n": 40}, (1, {"n": 1}), ("0.025*n", {"n": -1})),
        *(100, 80, lambda: _one_count(40, lambda n: 1, lambda n: 0.025 * n, 100, 80)),
        **HIGHEST,
    ),
    "Drift, noise and jumps": case(
        jumping({"x": {"initial": 0, "drift": -1, "noise": 1}}, (2, {"x": "normal(0.5, 0.7)"})), 1, 12, _jump_diffusion
    ),
    "Delayed feedback": case(
        {"state": {"x": {"initial": 0, "drift": "-0.5*lag(x, 2)", "noise": 1}}},
        *(5, 6, lambda: stats.norm.sf(6 / exact.delay_deviation(0, -0.5, 2, 5))),
    ),
    "The enzymatic futile cycle": case(
        *(FUTILE_CYCLE, 100, 25, _futile_cycle),
        **{"observable": {"expression": "S5", "over": "min"}, "tail": "lower", "inclusive": True},
    ),
    "The corner of an insulated plate": case(
        plate(8, "no_flux"),
        *(1, 2.8, lambda: stats.norm.sf(2.8 / math.sqrt(_plate(8, "no_flux", 1)[0, 0]))),
        observable="u[0, 0]",
    ),
}

DRIFT = np.array([[-0.5, 0.8, 0], [-0.8, -0.3, 0.4], [0.1, 0, -1]])
SEASON = np.diag([0.4, 0, -0.2])
NOISE = np.array([[1, 0], [0.5, 0.7], [0, 0.3]])
TIMES, FORCING = [0, 0.7, 1, 2.5, 3], [0, 2, -1, 0.5, 3]


def _seasonal():
    def change(time, flat):
        product = (DRIFT + math.cos(2 * time) * SEASON) @ flat.reshape(3, 3)
        return (product + product.T + NOISE @ NOISE.T).ravel()

    covariance = solve_ivp(change, (0, 4), np.zeros(9), rtol=1e-9, atol=1e-12).y[:, -1].reshape(3, 3)
    return stats.norm.sf(10 / math.sqrt(np.array([1, 1, -1]) @ covariance @ [1, 1, -1]))


def _forced():
    mean = quad(lambda s: math.exp(s - 4) * np.interp(s, TIMES, FORCING), 0, 4, points=TIMES[1:])[0]
    return stats.norm.sf(6, mean, math.sqrt(-math.expm1(-8) / 2))


def _shock():
    """A second shock is too rare to count."""

    def after(age):
        return stats.norm.sf(6.5, 6 * math.exp(-age), math.sqrt(-math.expm1(-10) / 2 + math.exp(-2 * age)))

    return 1e-6 * quad(after, 0, 5)[0] + stats.norm.sf(6.5 / math.sqrt(-math.expm1(-10) / 2))


def _counts_of_a_rising_rate():
    return stats.poisson.sf(23, quad(lambda time: 3 * -math.expm1(-time), 0, 3)[0])


def _no_alarm():
    """Cameron and Martin: the chance that a rate of 2 W^2 brings nothing in a time of 10."""
    return math.cosh(2 * 10) ** -0.5


def _hopping():
    """Walkers hop independently, so the last site's count is binomial."""
    return stats.binom.sf(17, 40, expm(exact.second_differences(5, "no_flux") * 3)[0, -1])


def _sum_of(draw):
    return {"state": {"x": {"initial": 0, "step": draw}}}


SUM = {"observable": {"over": "sum"}}
FURTHER_MODELS = {
    "A queue's longest length": case(
        jumping({"n": 0}, (1, {"n": 1}), ("2*(n > 0)", {"n": -1})),
        *(200, 30, lambda: _one_count(0, lambda n: 1, lambda n: 2 * (n > 0), 200, 30)),
        **HIGHEST,
    ),
    "Ruin by exponential claims": case(
        jumping({"r": {"initial": 30, "drift": 2}}, (1, {"r": "-exponential(1)"})),
        *(200, 0, lambda: math.exp(-15) / 2),
        **{"observable": {"over": "min"}, "tail": "lower"},
    ),
    "Lognormal claims": case(
        jumping({"x": 0}, (10, {"x": "lognormal(0, 1.2)"})),
        *(2, 1000, lambda: exact.compound_poisson_tail(20, stats.lognorm(1.2), 1000)),
    ),
    "A rare shock beside noise": case(
        jumping({"x": {"initial": 0, "drift": "-x", "noise": 1}}, (1e-6, {"x": "normal(6, 1)"})), 5, 6.5, _shock
    ),
    "A rate with a season and a pulse": case(
        jumping({"n": 0}, ("1 + sin(2*pi*t) + 400*(abs(t - 1.3) < 0.002)", {"n": 1})),
        *(3, 22, lambda: stats.poisson.sf(21, 4.6)),
        inclusive=True,
    ),
    "A rate that follows a drift": case(
        jumping({"x": {"initial": 0, "drift": "3 - x"}, "n": 0}, ("x", {"n": 1})),
        *(3, 23.5, _counts_of_a_rising_rate),
        observable="n",
    ),
    "A rate that follows a noise": case(
        jumping({"w": {"initial": 0, "noise": 1}, "n": 0}, ("2*w^2", {"n": 1})),
        *(10, 0.5, _no_alarm),
        **{"observable": "n", "tail": "lower"},
    ),
    "Walkers that hop along a line": case(
        jumping(
            {"n": {"initial": [40, 0, 0, 0, 0], "boundary": "no_flux"}},
            *(("n", {"n": -1, f"n[i{way}]": 1}) for way in ("+1", "-1")),
        ),
        *(3, 17.5, _hopping),
        observable="n[-1]",
    ),
    "A seasonal linear inverse model": case(
        {
            "parameters": {"L": DRIFT.tolist(), "M": SEASON.tolist(), "S": NOISE.tolist(), "index": [1, 1, -1]},
            "state": {"x": {"size": 3, "initial": 0, "drift": "(L + cos(2*t)*M) @ x", "noise": "S"}},
        },
        *(4, 10, _seasonal),
        observable="index @ x",
    ),
    "Forcing from data": case(
        {
            "parameters": {"times": TIMES, "values": FORCING},
            "state": {"x": {"initial": 0, "drift": "interp(t, times, values) - x", "noise": 1}},
        },
        *(4, 6, _forced),
    ),
    "A damped delay": case(
        {"state": {"x": {"initial": 0, "drift": "-0.3*x - 1.2*lag(x, 0.9)", "noise": 1}}},
        *(9, 6, lambda: stats.norm.sf(6 / exact.delay_deviation(-0.3, -1.2, 0.9, 9))),
    ),
    # So far out, two sites hardly ever pass together.
    "The highest site of a plate": case(
        plate(8, 0),
        *(1, 2, lambda: stats.norm.sf(2 / np.sqrt(_plate(8, 0, 1).diagonal())).sum()),
        observable="max(u)",
    ),
    "A sum of gamma draws": case(_sum_of("gamma(0.5, 2)"), 20, 80, lambda: stats.chi2.sf(80, 20), **SUM),
    "A sum of Poisson counts": case(_sum_of("poisson(0.4)"), 30, 36.5, lambda: stats.poisson.sf(36, 12), **SUM),
    "A sum of binomial counts": case(
        _sum_of("binomial(200, 0.1)"), 10, 285.5, lambda: stats.binom.sf(285, 2000, 0.1), **SUM
    ),
    "A sum of Cauchy draws": case(_sum_of("student_t(1)"), 10, 1e8, lambda: stats.cauchy.sf(1e7), **SUM),
    "The highest of 50 Gumbel floods": case(
        _sum_of("gumbel(3, 1.5)"), 50, 35, lambda: 50 * stats.gumbel_r.sf(35, 3, 1.5), observable={"over": "max"}
    ),
}
