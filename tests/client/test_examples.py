"""Each example, against an answer found another way."""

import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, stats

import raretail
from tests import exact
from tests.conftest import ROOT, needs
from tests.servers import Server
from tests.specs import assert_agrees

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


TRUTHS = {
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


@pytest.mark.slow
def test_the_demo_is_ok_at_1800_and_agrees_with_brute_force():
    assert {file.stem for file in EXAMPLES.glob("*.toml")} == {*TRUTHS, "lorenz96"}
    for point in raretail.estimate(EXAMPLES / "lorenz96.toml").tail.points[1:4]:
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
