"""The estimators on made-up runs, against the formulas of docs/method.md."""

import math

import numpy as np
import pytest
from scipy import stats

from raretail_engine.estimates.checks import checks
from raretail_engine.estimates.pooling import pool
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.tallies import tallies_at
from raretail_engine.estimates.weight_tails import pareto_shape
from raretail_engine.spec.method import BruteForce
from raretail_engine.storage.records import Contributions
from tests.records import made_up, method_of, replicas
from tests.specs import genealogical


def point_of(*groups, **options):
    return tail(made_up(*groups, **options)[1]).points[0]


def widening_of(pooled):
    low, high = pooled.probability_interval
    return math.log(high / low) / 2 / pooled.relative_error / stats.t.ppf(0.975, pooled.replicas - 1)


def test_a_tally_counts_families_and_only_first_crossings():
    # The first path passed 1 with the weight 0.1, and later passed 2 with the weight 0.04.
    high, weights, family, low = [3, 2.5, 1.5], [0.04, 0.12, 0.1], [0, 1, 0], [1.5, -np.inf, -np.inf]
    crossings = Contributions(np.array(high), np.log(weights), np.array(family), np.array(low))
    (at_1, at_2, at_3) = tallies_at(crossings, np.array([1.0, 2.0, 3.0]))
    assert at_1 == pytest.approx([math.log(0.22), 0.22**2 / (0.1**2 + 0.12**2)])
    assert at_2 == pytest.approx([math.log(0.16), 1.6])
    assert at_3.tolist() == [-math.inf, 0]


def test_steady_replicas_get_students_interval():
    pooled = pool(replicas(1e-6, 0.05, 2400, count=6), method_of())
    assert (pooled.probability, pooled.relative_error, pooled.families) == pytest.approx((1e-6, 0.05, 2400))
    assert widening_of(pooled) == pytest.approx(1)


@pytest.mark.parametrize("count", [4, 24])
def test_stratified_noise_widens_it_by_four_over_the_replicas(count):
    pooled = pool(replicas(1e-6, 0.05, 2400, count), method_of(stratified_noise=[1]))
    assert widening_of(pooled) == pytest.approx(1 + 4 / count)


def test_scattered_replicas_of_one_family_each_widen_it_but_mere_misses_do_not():
    scattered = np.stack([np.log([1e-6, 1e-6, 1e-6, 5e-6] * 20), np.ones(80)], axis=1)
    assert widening_of(pool(scattered, method_of())) == pytest.approx(0.98 + 1.6 * 0.75)
    missing = np.array([[math.log(1e-6), 1], [-math.inf, 0]] * 40)
    assert widening_of(pool(missing, method_of())) == pytest.approx(1)


def test_brute_force_gets_wilsons_interval():
    pooled = pool(np.array([[math.log(0.003), 3], [math.log(0.005), 5]]), BruteForce(particles=1000))
    wilson = stats.binomtest(8, 2000).proportion_ci(method="wilson")
    assert pooled.probability_interval == pytest.approx(wilson, rel=1e-3)


@pytest.mark.parametrize(("error", "families", "reason"), [(0.09, 51, None), (0.09, 49, "49.0"), (0.11, 500, "target")])
def test_ok_needs_fifty_families_and_the_target_error(error, families, reason):
    point = point_of(("estimate", replicas(1e-6, error, families)))
    assert point.status == ("unreliable" if reason else "ok")
    assert (reason or "None") in str(point.reason)


def test_the_weight_with_most_families_wins_over_that_with_the_least_error():
    groups = ("estimate", replicas(1e-6, 0.01, 60)), ("estimate", replicas(2e-6, 0.1, 300))
    assert point_of(*groups, method=genealogical(1, 2)).probability == pytest.approx(2e-6)


@pytest.mark.parametrize(("start", "status"), [(3.5, "unreliable"), (4, "unreliable"), (4.5, "ok")])
def test_a_doubt_holds_from_its_threshold_on(start, status):
    assert point_of(("estimate", replicas(1e-6, 0.05, 500)), plan={"doubts": [(start, "why")]}).status == status


@pytest.mark.parametrize(("errors", "distorted"), [(2.3, False), (3.0, True), (-3.0, True)])
def test_a_check_raises_its_alarm_at_the_one_per_cent_level(errors, distorted):
    ratio = math.exp(errors * math.hypot(0.03, 0.04))
    _, evidence = made_up(("estimate", replicas(ratio * 1e-6, 0.03, 2400)), ("half_noise", replicas(1e-6, 0.04, 2400)))
    (point,) = checks(evidence).checks[0].points
    assert (point.ratio, point.distorted) == (pytest.approx(ratio), distorted)


def test_a_check_with_few_families_cannot_show_that_all_is_well():
    _, evidence = made_up(("estimate", replicas(1e-6, 0.03, 2400)), ("half_noise", replicas(1e-6, 0.3, 8, count=4)))
    assert checks(evidence).checks[0].distorted is None


@pytest.mark.parametrize("shape", [-0.5, 0.1, 0.7, 1.3])
def test_the_tail_of_importance_weights_is_measured_and_widens_the_interval(shape):
    weights = 1 + stats.genpareto.rvs(shape, size=400_000, random_state=np.random.default_rng(1))
    assert abs(pareto_shape(np.log(weights)) - shape) < 4 * (1 + abs(shape)) / math.sqrt(3 * 400_000**0.5)
    plain, point = (
        point_of(("estimate", replicas(1e-6, 0.02, 2400)), plan={"weight_shapes": [(4, k)]}) for k in (0, shape)
    )
    widening = math.log(point.interval[1] / 1e-6) / math.log(plain.interval[1] / 1e-6)
    assert widening == pytest.approx(1 + 3 * max(shape - 0.25, 0))
    assert point.status == ("ok" if shape < 1 else "unreliable")


def test_a_tail_whose_largest_values_tie_is_light():
    assert pareto_shape(np.log([1.0] * 85 + [2.0] * 15)) < 0
