"""The ratio between two jobs, and the report of one."""

import math
import tomllib

import numpy as np
import pytest
from scipy import stats

import raretail
from tests.specs import brute_force, genealogical, jumping
from validation.ratios import METHODS, ratio_of_a_pair

NORMAL = {"model": "gaussian", "thresholds": [2, 9], "method": brute_force(5000), "seed": 1}


@pytest.mark.parametrize("shares_a_seed", [True, False])
@pytest.mark.parametrize("name", ["Selection, 40 replicas", "Brute force"])
def test_the_interval_is_as_wide_as_the_errors_are(name, shares_a_seed):
    found = [ratio_of_a_pair(*METHODS[name], shares_a_seed, number) for number in range(20)]
    errors = np.array([math.log(p.ratio / truth) / math.log(p.interval[1] / p.interval[0]) for p, truth in found])
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], len(found))
    assert low < np.sum((2 * 1.96 * errors) ** 2) < high


def test_a_threshold_that_one_job_missed_has_a_reason():
    wide = raretail.estimate(NORMAL | {"model": {"name": "gaussian", "parameters": {"sd": 4}}})
    reached, missed = wide.ratio(raretail.estimate(NORMAL)).points
    assert reached.attributable_fraction == pytest.approx(1 - 1 / reached.ratio)
    assert abs(math.log(reached.ratio * stats.norm.sf(2) / stats.norm.sf(0.5))) < math.log(
        reached.interval[1] / reached.interval[0]
    )
    assert (missed.ratio, missed.status) == (None, "not_reached")
    assert missed.reason == "no path of the other job got there"


def test_unlike_tails_have_no_ratio():
    with pytest.raises(raretail.SpecError, match="upper tail and the other a lower"):
        raretail.estimate(NORMAL).ratio(raretail.estimate(NORMAL | {"tail": "lower"}))


def test_solved_jobs_have_an_exact_ratio_and_a_report_of_their_own_method():
    first, second = (
        raretail.estimate({"model": jumping({"n": 0}, (rate, {"n": 1})), "horizon": 1, "thresholds": [12], "seed": 1})
        for rate in (2, 1)
    )
    (point,) = first.ratio(second).points
    assert point.ratio == pytest.approx(stats.poisson.sf(12, 2) / stats.poisson.sf(12, 1), rel=1e-3)
    assert "chemical master equation" in first.report
    assert "Del Moral" not in first.report


def test_a_report_is_true_of_its_job_and_keeps_a_name_as_text():
    name = "``` <b>*x*</b> [a](b)"
    method = genealogical(3, replicas=12, particles=500)
    spec = {"name": name, "model": "ornstein_uhlenbeck", "horizon": 2, "thresholds": [2], "method": method, "seed": 7}
    result = raretail.estimate(spec)
    assert result.report.startswith(r"# \`\`\` \<b\>\*x\*\</b\> \[a\](b)")
    assert "12 independent runs of 500 paths" in result.report
    assert f"| 2 | {result.tail.points[0].probability:.2e} |" in result.report
    assert "Ann. Appl. Probab. 15" in result.report
    again = raretail.estimate(tomllib.loads(result.report.split("````")[1].removeprefix("toml")))
    assert again.tail == result.tail
