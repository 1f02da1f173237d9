"""Lorenz '84, whose rarest eddies feed on a clone noise that is harmless to its likely paths."""

import numpy as np
import pytest

import raretail
from raretail_engine.planning.learning import look_ahead
from tests.specs import assert_agrees, brute_force

pytestmark = pytest.mark.slow
STATE = {
    "x": {"initial": "1 + normal()", "drift": "-y*y - z*z - x/4 + 2"},
    "y": {"initial": "normal()", "drift": "x*y - 4*x*z - y + 1"},
    "z": {"initial": "normal()", "drift": "4*x*y + x*z - z"},
}
EDDIES = {"model": {"state": STATE}, "spin_up": 10, "horizon": 20, "dt": 0.05, "observable": "y*y + z*z"}


@pytest.fixture(scope="module")
def plain():
    spec = EDDIES | {"thresholds": [5.1, 5.25], "method": brute_force(100_000, 20), "seed": 99}
    return {point.threshold: point for point in raretail.estimate(spec).tail.points}


@pytest.fixture
def with_kicks_to_all(monkeypatch):
    """As a large system would get, which here gives up to 13 times the probability."""
    monkeypatch.setattr(look_ahead, "state_as_scalars", lambda _: None)


@pytest.mark.parametrize("threshold", [5.1, 5.25])
def test_a_noise_that_carries_paths_off_the_attractor_is_not_believed(plain, threshold):
    (point,) = raretail.estimate(EDDIES | {"thresholds": [threshold], "seed": 1}).tail.points
    assert_agrees(point, plain[threshold].probability, plain[threshold].relative_error, resolves=0.6)


@pytest.mark.usefixtures("with_kicks_to_all")
@pytest.mark.parametrize("seed", [1, 4])
def test_a_bias_that_more_noise_no_longer_changes_is_seen_beside_plain_paths(plain, seed):
    (point,) = raretail.estimate(EDDIES | {"thresholds": [5.1], "seed": seed}).tail.points
    assert_agrees(point, plain[5.1].probability, plain[5.1].relative_error, resolves=0.6)


@pytest.mark.usefixtures("with_kicks_to_all")
def test_a_doubt_covers_the_levels_before_its_threshold(monkeypatch):
    monkeypatch.setattr("raretail_engine.planning.job.MOST_RESTARTS", 0)
    method = {"max_model_steps": 1_200_000_000}
    result = raretail.estimate(EDDIES | {"thresholds": [5.25], "seed": 1, "method": method})
    statuses = [point.status for point in result.tail_at(np.array([5.1, 5.24, 5.25])).points]
    assert statuses == ["unreliable"] * 3
