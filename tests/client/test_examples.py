"""Each example, against an answer found another way."""

import math
import shutil
import subprocess
import sys
from collections import deque

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import raretail
from raretail.spec_files import read_spec
from tests import exact
from tests.conftest import ROOT, needs
from tests.servers import Server
from tests.specs import assert_agrees
from validation.stopping import STOPPING
from validation.trust.causes import steady_state
from validation.trust.events import spikes_by

EXAMPLES = ROOT / "examples"


def ruin(reserve):
    """With exponential claims and no time limit, which 520 weeks are as good as."""
    rate = optimize.brentq(lambda r: math.exp(-1.3 * r) - (1 - r), 0.01, 0.99)
    return (1 - rate) * math.exp(-rate * reserve)


def heat_wave(threshold):
    """The mean over 30 days of a process that started from zero 20 days before them."""
    at_the_start = 9 * -math.expm1(-10) * (4 * -math.expm1(-7.5)) ** 2
    since = exact.continuous_covariance([[-1 / 4, 0], [1, 0]], [[3 * math.sqrt(0.5)], [0]], 30)[1, 1]
    return stats.norm.sf(30 * threshold / math.sqrt(at_the_start + since))


def oscillator(threshold):
    return stats.norm.sf(threshold / math.sqrt(exact.continuous_covariance([[0, 1], [-4, -0.5]], [[0], [1]], 5)[0, 0]))


def linear_inverse(threshold):
    given = read_spec(EXAMPLES / "linear_inverse.toml").model.parameters
    drift, seasonal, noise, pattern, index = (
        np.array(given[name]) for name in ("L", "seasonal", "S", "pattern", "index")
    )
    months, forcing = np.loadtxt(EXAMPLES / "forcing.csv", delimiter=",", skiprows=1).T

    def change(time, moments):
        matrix = drift + math.cos(2 * math.pi * time / 12) * seasonal
        product = matrix @ moments[3:].reshape(3, 3)
        pushed = matrix @ moments[:3] + pattern * np.interp(time, months, forcing)
        return np.append(pushed, product + product.T + noise @ noise.T)

    moments = solve_ivp(change, (0, 24), np.append([0.5, -0.3, 0], np.zeros(9)), rtol=1e-8, atol=1e-10).y[:, -1]
    return stats.norm.sf(threshold, index @ moments[:3], math.sqrt(index @ moments[3:].reshape(3, 3) @ index))


def epidemic(threshold):
    jumps = [(lambda well, ill: 0.18 * well * ill / 150, [-1, 1]), (lambda well, ill: ill / 5, [0, -1])]
    return exact.master_equation([147, 3], jumps, 100, lambda state: state[1] >= threshold)


def gene_switch(threshold):
    jumps = [(lambda a, b: 80 / (1 + (b / 10) ** 2), [1, 0]), (lambda a, b: 80 / (1 + (a / 10) ** 2), [0, 1])]
    jumps += [(lambda a, b: a, [-1, 0]), (lambda a, b: b, [0, -1])]
    return exact.master_equation([78, 1], jumps, 20, lambda s: s[1] - s[0] >= threshold, lambda s: max(s) < 150)


def gene_network(threshold):
    rates = [lambda g, m, p: p * g / 20, lambda g, m, p: (1 - g) / 2, lambda g, m, p: 2 * g, lambda g, m, p: 3 * m]
    rates += [lambda g, m, p: m, lambda g, m, p: p / 5]
    changes = [[-1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, -1, 0], [0, 0, -1]]
    jumps = list(zip(rates, changes, strict=True))
    return exact.master_equation([1, 0, 0], jumps, 20, lambda s: s[2] >= threshold, lambda s: s[1] < 35)


def highest_by_heun(drift, noise, state, observe, dt, steps, spin_up=0, back=0):
    """Plain NumPy paths, with a Brownian bridge between steps. `drift` also gets the state `back` steps ago."""
    rng = np.random.default_rng(0)
    past = deque([state] * (back + 2), maxlen=back + 2)
    variance = noise**2 * dt / state[0].size  # Of a mean over the sites.
    highest = np.full(len(state), -np.inf)
    for step in range(spin_up + steps):
        kick = noise * math.sqrt(dt) * rng.normal(size=state.shape)
        slope = drift(state, past[1])
        state = state + kick + dt / 2 * (slope + drift(state + dt * slope + kick, past[min(2, back + 1)]))
        before, after = observe(past[-1]), observe(state)
        reach = np.sqrt((after - before) ** 2 - 2 * variance * np.log(rng.uniform(size=len(state))))
        highest = np.maximum(highest, (before + after + reach) / 2) if step >= spin_up else highest
        past.append(state)
    return highest


def enso():
    start = np.full(60_000, 0.5)
    return highest_by_heun(lambda x, past: x - x * x * x - 0.75 * past, 0.2, start, np.array, 0.02, 750, 1000, 200)


def reaction_diffusion():
    along = exact.second_differences(8, "no_flux")
    laplacian = np.kron(along, np.eye(8)) + np.kron(np.eye(8), along)
    start = np.full((12_000, 64), -1.0)
    return highest_by_heun(lambda u, _: u @ laplacian / 2 + u - u * u * u, 0.6, start, lambda u: u.mean(1), 0.02, 250)


def unavailability(_):
    """The pumps and the valves are independent, and each is a small chain."""
    pumps = np.diag(0.0014 * np.arange(4, 0, -1), 1) + np.diag([2.5] * 4, -1)
    pumps[:4, 4] += 1e-7
    valves = np.diag([6e-5, 3e-5], 1) + np.diag([0.16] * 2, -1)
    down = [steady_state(rates - np.diag(rates.sum(axis=1)), 0)[-1] for rates in (pumps, valves)]
    return sum(down) - math.prod(down)


BRUTE_FORCE = {"enso": enso, "reaction_diffusion": reaction_diffusion}
DEMOS = ("lorenz96", "lorenz96_by_hand")
TRUTHS = {
    "linear_inverse": linear_inverse,
    "epidemic": epidemic,
    "overflow": lambda _: STOPPING["A tandem queue"].truths()[0],
    "gene_switch": gene_switch,
    "gene_network": gene_network,
    "spiking_neuron": lambda count: spikes_by(5, count, lambda v: 0.8 - v, 0.5),
    "unavailability": unavailability,
    "heat_wave": heat_wave,
    "ruin": lambda threshold: ruin(30 - threshold),
    "oscillator": oscillator,
    "tipping_point": lambda a: exact.continuous_passage(lambda x: x - x**3, math.sqrt(0.05), -1, 10, -1.8, a),
    "two_ways": lambda a: exact.ou_tail(a) + stats.norm.sf(a / (3.3 / math.sqrt(20))),
}


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.slow
def test_an_example_gives_the_right_answer(name):
    result = raretail.estimate(EXAMPLES / f"{name}.toml")
    assert not result.warnings
    for point in result.tail.points:
        assert_agrees(point, TRUTHS[name](point.threshold), 0.01, resolves=0.42)


@pytest.mark.parametrize("name", BRUTE_FORCE)
@pytest.mark.slow
@pytest.mark.long
def test_an_example_with_no_exact_answer_agrees_with_numpy_where_that_can_tell(name):
    result = raretail.estimate(EXAMPLES / f"{name}.toml")
    assert not result.warnings
    common, rare = result.tail.points
    passed = BRUTE_FORCE[name]() > common.threshold
    assert_agrees(common, passed.mean(), passed.sum() ** -0.5, resolves=0.5)
    assert rare.status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("name", DEMOS)
def test_the_demo_is_ok_at_1800_and_agrees_with_brute_force(name):
    assert {file.stem for file in EXAMPLES.glob("*.toml")} == {*TRUTHS, *BRUTE_FORCE, "escape_time", *DEMOS}
    for point in raretail.estimate(EXAMPLES / f"{name}.toml").tail.points[1:4]:
        assert_agrees(point, *exact.LORENZ96_TAIL[point.threshold], resolves=0.5)


@pytest.mark.slow
def test_a_plugin_from_a_separate_package_runs_through_the_service(tmp_path):
    needs(shutil.which("cc"), "A C compiler")
    source = shutil.copytree(EXAMPLES / "plugin", tmp_path / "source")
    install = [
        "install",
        "-qq",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    conduction = np.eye(5, k=1) + np.eye(5, k=-1) - 2 * np.eye(5)
    deviation = exact.euler_deviation(conduction, [1, 0, 0, 0, 0], 0.05, 60, np.eye(5)[2])
    with Server(tmp_path, PYTHONPATH=tmp_path / "site") as server:
        for point in server.client().submit(source / "rod.toml").wait().tail.points:
            assert_agrees(point, stats.norm.sf(point.threshold / deviation), resolves=0.4)
        with pytest.raises(raretail.SpecError, match="model.parameters: .*cells must be"):
            server.client().submit({"model": {"name": "rod", "parameters": {"cells": 0}}, "horizon": 1})


@pytest.mark.slow
def test_the_escape_time_example_is_right():
    for point in raretail.estimate(EXAMPLES / "escape_time.toml").passage_times.points:
        truth = exact.mean_passage_time(lambda x: x**4 / 4 - x**2 / 2, 0.16, -1, point.threshold, lowest=-2.5)
        assert point.status == "ok"
        assert abs(point.mean / truth - 1) < 4 * point.relative_error
