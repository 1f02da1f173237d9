"""The trust suite's solver against closed forms, so that its answers can judge the engine."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests import exact
from validation.trust.problems import Problem
from validation.trust.solver import answer

OU = Problem("diffusion", "final value", "ample", pull=1, noise=1, threshold=3.5, horizon=2)
NOISE = Problem("map", "maximum", "ample", pull=1, noise=1, threshold=5, horizon=30, season=1, period=30)
QUEUE = Problem("counts", "which comes first", "ample", pull=2, noise=1, threshold=12, start=1, floor=0)
KEPT = 1 - math.exp(-2)
CASES = {
    "a final value": (OU, exact.ou_tail(3.5)),
    "an uncertain drift": (
        replace(OU, uncertain=0.3),
        stats.norm.sf(3.5 / math.hypot(exact.ou_deviation(), 0.3 * KEPT)),
    ),
    "a maximum": (replace(OU, question="maximum", pull=0, horizon=1, threshold=5), 2 * stats.norm.sf(5)),
    "a pulse": (replace(OU, pulse=1, pulse_time=1, pulse_width=0.01), exact.ou_tail(3.5 - math.exp(-1))),
    "two media": (replace(OU, pull=0, horizon=1, media=0.2), stats.norm.sf(3.5) / 3),
    "a shock": (replace(OU, question="maximum", threshold=6, shock_rate=1e-7, shock_size=15), 2e-7),
    "an average": (replace(OU, question="average", horizon=20, threshold=1), exact.ou_average_tail(1)),
    "an edge": (
        replace(OU, kind="edge", question="which comes first", horizon=0, start=0.1, floor=0, threshold=5),
        math.expm1(0.2) / math.expm1(10),
    ),
    "a season": (NOISE, 1 - stats.norm.cdf(5 - np.sin(2 * np.pi * np.arange(30) / 30)).prod()),
    "a map's wait": (replace(NOISE, question="passage time", horizon=0, season=0), 1 / stats.norm.sf(5)),
    "a queue": (QUEUE, 1 / (2**12 - 1)),
    "a queue's wait": (replace(QUEUE, question="passage time"), 2**13 - 15),
    "a count": (replace(QUEUE, question="final value", pull=0, horizon=3, start=0), stats.poisson.sf(11, 3)),
}


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_a_closed_form(case):
    problem, truth = CASES[case]
    assert answer(problem) == pytest.approx(truth, rel=0.01)
