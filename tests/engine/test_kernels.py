"""The vector code itself: functions, random numbers, other CPUs, and the cache."""

import json
import math
import platform
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.equations.functions import FUNCTIONS
from raretail_engine.equations.kernels import loader, random
from raretail_engine.equations.kernels.arrays import emit_arrays
from raretail_engine.equations.kernels.dynamics import emit_dynamics
from raretail_engine.equations.kernels.layout import KERNEL
from raretail_engine.equations.vectors.maths import normal_cdf, power
from tests.servers import environment
from tests.specs import SMALL, brute_force, final_values, finished_run, lorenz96, runner_of
from tests.vectors import LANES, compiled

SPECIAL = [
    0.0,
    -0.0,
    np.inf,
    -np.inf,
    np.nan,
    1.0,
    -1.0,
    5e-324,
    1e-310,
    1e308,
    -1e308,
    709.7,
    -745.0,
    1e7,
    1e22,
    np.pi,
]


def _exact(function, *arguments):
    """In long double, where NumPy has that. SciPy's own erfc is off by more, far out."""
    if function.name in ("erf", "erfc"):
        return np.vectorize(getattr(math, function.name))(*arguments)
    long = [argument.astype(np.longdouble) for argument in arguments]
    with np.errstate(all="ignore"):
        if function.name == "exprel":
            return np.where(
                long[0] == 0, 1, np.where(long[0] > np.log(1.797e308), np.inf, np.expm1(*long) / long[0])
            ).astype(float)
        return function.numpy(*long).astype(float)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in ("where", "mod", "normal_cdf")])
def test_functions_are_within_a_few_ulp(name):
    """normal_cdf magnifies the rounding of its argument, and is tested with the laws."""
    rng = np.random.default_rng(0)
    function = FUNCTIONS[name]
    wide = rng.choice([-1, 1], 40_000) * 10 ** rng.uniform(-300, 300, 40_000)
    usual = rng.normal(0, [[1], [30], [1e5]], (3, 40_000)).ravel()
    x = np.concatenate([SPECIAL, wide, usual, np.arange(8000) * np.pi / 2])
    arguments = [x, rng.permutation(x)][: function.arguments]
    (ours,) = compiled(lambda *given: [function.vector(*given)], arguments, 1)
    exact = _exact(function, *arguments)
    finite = np.isfinite(exact)
    np.testing.assert_array_equal(ours[~finite], exact[~finite])
    np.testing.assert_array_max_ulp(
        ours[finite], exact[finite], 3 if name in ("exp", "log", "sin", "cos", "tanh") else 5
    )


def test_the_normal_quantile_of_a_shifted_uniform_is_right_far_into_the_tail():
    x = np.linspace(-30, 9, 80_000)
    (ours,) = compiled(lambda x: [normal_cdf(x)], [x], 1)
    np.testing.assert_allclose(ours, stats.norm.cdf(x), rtol=1e-12)
    assert ours.max() < 1


def test_powers_follow_numpy_and_whole_ones_are_exact():
    x, y = (
        grid.ravel() for grid in np.meshgrid([0, 1, -1, 2, -2, 0.3, 10, np.inf], [0, 1, 2, 3, -3, 0.5, -1.7, 101.0])
    )
    (ours,) = compiled(lambda x, y: [power(x, y)], [x, y], 1)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours, x**y, rtol=1e-13)
    assert list(ours[(x == 2) & np.isin(y, [0, 1, 2, 3])]) == [1, 2, 4, 8]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # The known answers of Random123's philox4x32-10.
        ([0, 0, 0, 0], 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, -1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0A4093822,
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_answers(counter, key, expected):
    inputs = [np.full(LANES, word) for word in (*counter, key)]
    assert compiled(lambda *words: random.philox(list(words[:4]), words[4]), inputs, 4)[:, 0].tolist() == expected


def test_the_rarest_bits_give_the_far_tail_of_the_normal():
    high, low = np.array([0, 0, 0, 1, 2**12, 2**31, 2**32 - 1, 5]), np.array([0, 1, 2**20, 0, 0, 0, 2**32 - 1, 7])

    def radius(*words):
        pairs = random.normal_pairs(*words)
        even, odd = (pairs.shuffle(pairs, list(range(first, 2 * LANES, 2))) for first in (0, 1))
        return [even * even + odd * odd]

    squared = compiled(radius, [high, low, low, high], 1).view(float)[0]
    np.testing.assert_allclose(squared, -2 * np.log((high + (low + 0.5) / 2**32) / 2**32), atol=1e-13)
    assert np.sqrt(squared[0]) > 9.4


@pytest.mark.slow
def test_normals_are_normal_out_to_five_deviations():
    spec = {
        "model": "gaussian",
        "thresholds": [-4, -1, 0, 2, 3, 4, 4.5, 5],
        "seed": 1,
        "method": brute_force(100_000, 400),
    }
    for point in raretail.estimate(spec).tail.points:
        truth = stats.norm.sf(point.threshold)
        assert abs(point.probability - truth) < 4 * np.sqrt(truth * (1 - truth) / 4e7)


def test_draws_are_independent_across_lanes_sites_and_steps():
    model = {
        "state": {
            "x": {"size": 3, "initial": "normal()", "step": "x + normal()"},
            "u": {"initial": 0, "step": "uniform()"},
        }
    }
    total = final_values(model, "sum(x)", 100_000, horizon=3)
    assert stats.kstest(total / np.sqrt(12), "norm").pvalue > 1e-3
    assert stats.kstest((total[::2] + total[1::2]) / np.sqrt(24), "norm").pvalue > 1e-3
    assert stats.kstest(final_values(model, "u", 100_000), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("count", [1, 7, 8, 1001])
def test_resampling_kernels_match_numpy_and_ignore_the_padding(count):
    library, expected = loader.load(emit_arrays), np.random.default_rng(1).exponential(size=1024)
    expected[3], offset = 3e7 + 0.5, 2**31 + 12345
    children, slots = np.zeros((2, 1024), np.int32)
    KERNEL(library.address("systematic"))(0, expected.ctypes.data, children.ctypes.data, count, offset)
    ends = (offset + np.cumsum(np.round(expected[:count] * 2**32).astype(np.int64))) >> 32
    assert children[:count].tolist() == np.diff(ends, prepend=0).tolist()
    children[count::2] = 5
    for name, wanted in (("childless", children[:count] == 0), ("cloned", children[:count] > 1)):
        found = KERNEL(library.address(name))(0, children.ctypes.data, slots.ctypes.data, count, 0)
        assert slots[:found].tolist() == np.flatnonzero(wanted).tolist()


def test_no_two_runs_or_seeds_share_a_stream():
    spec = {"model": "gaussian", "method": brute_force(500)}
    runs = [
        finished_run(spec | {"seed": seed}, group, replica)
        for seed in (0, 1, 2**32)
        for group in range(3)
        for replica in range(3)
    ]
    assert len(np.unique([run.now.outcome[:500] for run in runs])) == 27 * 500


@pytest.mark.skipif(platform.machine() != "x86_64" or "+avx2" not in loader.host().features, reason="needs AVX2")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma"), ("x86-64", "")])
@pytest.mark.slow
def test_narrower_vectors_give_the_same_tail(cpu, features):
    """Only the kernels change CPU here, so that the particle loop need not be compiled again."""
    specs = [SMALL, lorenz96(200, 2) | {"horizon": 0.2, "thresholds": [500]}]
    code = f"""
import json, raretail
from raretail_engine.equations.kernels import loader
target = loader.Target(loader.host().triple, {cpu!r}, {features!r})
loader.host = lambda: target
print(json.dumps([[p.probability for p in raretail.estimate(spec).tail.points] for spec in {specs}]))"""
    theirs = json.loads(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout)
    for spec, probabilities in zip(specs, theirs, strict=True):
        assert probabilities == pytest.approx(
            [point.probability for point in raretail.estimate(spec).tail.points], rel=1e-6
        )


def test_kernels_compile_to_neon():
    target = loader.Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    shape = runner_of(lorenz96(8, 1)).simulation.settings.blueprint.shape(target.vector_bytes)
    for emit, inputs in ((emit_dynamics, [shape]), (emit_arrays, [])):
        assembly = target.machine().emit_assembly(loader.optimised(target, emit, *inputs))
        assert "fmla\tv" in assembly


def test_a_new_parameter_value_or_name_compiles_nothing():
    def libraries(name, rate):
        model = {
            "parameters": {"rate": rate},
            "state": {name: {"initial": "rate", "drift": f"-sqrt(rate)*{name}**rate"}},
        }
        runner = runner_of({"model": model, "horizon": rate, "dt": 0.01 * rate, "method": "brute_force"})
        return runner.start(0, 0).memory.states.compiled.libraries

    assert libraries("x", 1) == libraries("y", 2.5)


def test_the_cache_serves_another_process_and_survives_damage(tmp_path):
    code = """
from raretail_engine.equations.kernels import arrays, loader
compile, calls = loader.optimised, []
loader.optimised = lambda *args: calls.append(1) or compile(*args)
assert loader.load(arrays.emit_arrays).address("uniforms")
print(len(calls))"""

    def compilations(folder):
        return int(
            subprocess.run(
                [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, env=environment(cache_dir=folder)
            ).stdout
        )

    assert [compilations(tmp_path), compilations(tmp_path)] == [1, 0]
    (kernel,) = tmp_path.rglob("*.kernel")
    kernel.write_bytes(kernel.read_bytes()[:-100])
    assert compilations(tmp_path) == 1
    assert compilations(kernel / "cannot be made") == 1
