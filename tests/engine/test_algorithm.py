"""The fast loop against the algorithm in plain NumPy: with the same random numbers, the same particles."""

import math
from typing import Literal

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine import algorithm
from raretail_engine.samplers.particles.run import ParticleRunner
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.rules import NumpyRule
from tests import draws
from tests.specs import admitted, finished, finished_run, genealogical, one_variable

SEED, PARTICLES, MOVES, STEPS_PER_MOVE = 7, 301, 6, 3
SPEC = {
    "model": one_variable(step="0.9*x + 0.3*normal()"),
    "horizon": MOVES * STEPS_PER_MOVE,
    "thresholds": [1.5],
    "seed": SEED,
}
SIZE = {"particles": PARTICLES, "selections": MOVES}


def move(k, states):
    for step in range((k - 1) * STEPS_PER_MOVE, k * STEPS_PER_MOVE):
        states = 0.9 * states + 0.3 * draws.normals(SEED, 0, step, len(states))
    return states


def in_slots(parents, count):
    """The loop's order, which decides who gets which random number: survivors stay, and copies fill the gaps."""
    children = np.bincount(parents, minlength=count)
    extra = np.repeat(np.arange(count), np.maximum(children - 1, 0))
    movers = [*extra, *(slot for slot in range(len(parents), count) if children[slot])]
    gaps = [*np.flatnonzero(children == 0), *range(count, len(parents))]
    slots = np.arange(max(count, len(parents)))
    slots[gaps[: len(movers)]] = movers
    return slots[: len(parents)]


def systematic(k, expected):
    (uniform,) = draws.selection_uniforms(SEED, 0, k * STEPS_PER_MOVE, 1)
    return in_slots(algorithm.systematic(expected, uniform), len(expected))


def floor(k, expected):
    children = (expected + draws.selection_uniforms(SEED, 0, k * STEPS_PER_MOVE, len(expected))).astype(int)
    return in_slots(np.repeat(np.arange(len(expected)), children), len(expected))


def assert_is_the_algorithm(run, weight, resample):
    states, weights, families = algorithm.genealogical(np.zeros(PARTICLES), MOVES, move, weight, resample)
    assert len(set(families)) < 0.8 * PARTICLES, "there was selection"
    assert run.now.family[: run.count].tolist() == families.tolist()
    np.testing.assert_allclose(run.now.outcome[: run.count], states, atol=1e-12)
    np.testing.assert_allclose(np.exp(run.now.log_weight[: run.count]), weights, rtol=1e-10)
    assert math.exp(run.summarise().tallies[0, 0]) == pytest.approx(weights[states > 1.5].sum(), rel=1e-10)


@pytest.mark.parametrize("resample", [systematic, floor])
def test_a_tilt(resample):
    run = finished_run(SPEC | {"method": genealogical(2, resampling=resample.__name__, **SIZE)})
    assert_is_the_algorithm(run, algorithm.tilted(lambda k, states: 2 * states, PARTICLES), resample)


def test_particles_that_do_not_interact():
    run = finished_run(SPEC | {"method": genealogical(2, **SIZE) | {"name": "non_interacting"}})
    assert_is_the_algorithm(run, lambda k, states, weights: PARTICLES * weights * np.exp(2 * states), floor)


def test_a_weighted_ensemble():
    def evenly_over_bins(k, states, weights):
        mean = np.average(states, weights=weights)
        bins = np.clip(1 + 4 * (states - mean) / (min(states.max(), 1.5) - mean) + 1e-12, 0, 5).astype(int)
        return PARTICLES / len(set(bins)) * weights / np.bincount(bins, weights)[bins]

    method = genealogical(weights=[{"kind": "flat", "bins": 5}], resampling="floor", **SIZE)
    assert_is_the_algorithm(finished_run(SPEC | {"method": method}), evenly_over_bins, floor)


class Standardised(NumpyRule):
    kind: Literal["standardised"] = "standardised"
    floor: float = 0.1

    def potential_of(self, particles):
        with np.errstate(invalid="ignore"):
            return 2 * particles.time / particles.horizon * particles.score / (particles.score.std() + self.floor)


def run_with(rule):
    problem = admitted(SPEC | {"method": genealogical(0, **SIZE)}).problem
    return finished(ParticleRunner(Settings(problem, problem.spec.method, rule), [1.5]).start(0, 0))


def test_a_rule_that_is_written_in_numpy():
    weight = algorithm.tilted(lambda k, states: 2 * k / MOVES * states / (states.std() + 0.1), PARTICLES)
    assert_is_the_algorithm(run_with(Standardised()), weight, systematic)
    with pytest.raises(raretail.JobFailedError, match="potential is not finite at t = 0"):
        run_with(Standardised(floor=0))


def test_the_algorithm_itself_is_unbiased_with_few_particles():
    rng = np.random.default_rng(1)

    def estimate():
        states, weights, _ = algorithm.genealogical(
            np.zeros(10),
            4,
            move=lambda k, states: states + rng.normal(size=len(states)) / 2,
            weight=algorithm.tilted(lambda k, states: states, 10),
            resample=lambda k, expected: algorithm.systematic(expected, rng.uniform()),
        )
        return weights[states > 1].sum()

    estimates = np.array([estimate() for _ in range(5000)])
    assert abs(estimates.mean() - stats.norm.sf(1)) < 4 * stats.sem(estimates) < 0.05 * stats.norm.sf(1)
