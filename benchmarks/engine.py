"""The engine beside its rivals, and beside itself at other sizes."""

import itertools
import math
import operator
import os
import statistics
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import raretail
from benchmarks.measuring import BUILD, RIVALS, environment_with, in_turns, one_core, report, rival, seconds_of
from raretail_engine.models.catalogue import CATALOGUE
from raretail_store.runs import as_row
from tests.exact import DOUBLE_WELL_CROSSING, LORENZ96, OU, double_well
from tests.specs import finished, genealogical, runner_of


def lorenz96(particles=1000, selections=64, size=32, **changes):
    method = genealogical(0.0078, replicas=1, particles=particles, selections=selections, clone_noise=0.1)
    spec = LORENZ96 | {"model": {"name": "lorenz96", "parameters": {"size": size}}, "dt": 1.27 / 640}
    return spec | {"thresholds": [1400, 1600, 1800], "seed": 1, "method": method} | changes


def ornstein_uhlenbeck(particles):
    return OU | {
        "dt": 2 / 256,
        "thresholds": [2],
        "seed": 1,
        "method": genealogical(4, particles=particles, selections=256),
    }


def whole_runs(spec, count=1, threads=1):
    """Gives a function that makes runs, from set-up to finished record, and returns seconds per particle-step."""
    runner = runner_of(spec)
    steps = runner.simulation.setup.particles * runner.simulation.problem.steps

    def one(replica):
        return finished(runner.start(0, replica, threads=threads)).summarise()

    def timed():
        return seconds_of(lambda: [one(replica) for replica in range(count)]) / count / steps

    timed.one = one
    timed.runner = runner
    return timed


def _pair(ours, theirs):
    return f"{ours * 1e9:.1f} against {theirs * 1e9:.1f} ns"


def _in_c():
    BUILD.mkdir(parents=True, exist_ok=True)
    flags = ["-O3", "-march=native", "-ffp-contract=fast"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, RIVALS / "lorenz96.c", "-o", BUILD / "lorenz96"], check=True)
    return rival([BUILD / "lorenz96"], 970, 1020)


def against_c():
    brute = lorenz96(method={"name": "brute_force", "particles": 8000})
    typed = lorenz96(model=CATALOGUE["lorenz96"].equations, observable="energy")
    with one_core(), _in_c() as c:
        runs = (whole_runs(spec, 8) for spec in (lorenz96(), lorenz96(precision="float32"), typed))
        ceiling, alone, whole, single, as_equations = in_turns(c, whole_runs(brute), *runs, rounds=31)
    report(
        "Lorenz '96, integration alone, against C",
        f"{alone / ceiling:.2f}x: {_pair(alone, ceiling)}",
        "at most 1.2x",
        alone < 1.2 * ceiling,
    )
    report(
        "Lorenz '96, whole run, against C",
        f"{whole / ceiling:.2f}x: {_pair(whole, ceiling)}",
        "at most 1.5x",
        whole < 1.5 * ceiling,
    )
    report(
        "The whole run in float32",
        f"{whole / single:.2f}x faster: {_pair(single, whole)}",
        "1.7x",
        whole > 1.7 * single,
    )
    report(
        "The whole run typed as equations",
        f"{as_equations / whole:.2f}x the catalogue's time",
        "at most 1.1x",
        as_equations < 1.1 * whole,
    )


def against_python():
    pythons = {"NumPy": sys.executable, "JAX": environment_with("jax", "jax"), "numba": sys.executable}
    for name, python in pythons.items():
        with one_core(), rival([python, RIVALS / "lorenz96_python.py", name.lower()], 950, 1040) as other:
            ours, theirs = in_turns(whole_runs(lorenz96(), 8), other)
        report(f"The whole run, against integration in {name}", f"{theirs / ours:.1f}x faster: {_pair(ours, theirs)}")


def against_particles():
    python = environment_with("particles", "particles==0.4", "numpy<2")
    for count, goal, rounds in ((1000, 10, 101), (100_000, 4, 9)):
        with one_core(), rival([python, RIVALS / "ou_particles.py", str(count)], 0, 0.03) as other:
            ours, theirs = in_turns(whole_runs(ornstein_uhlenbeck(count), max(1, 8000 // count)), other, rounds=rounds)
        work = f"Ornstein-Uhlenbeck, {count:,} particles selected at every step, against `particles`"
        report(work, f"{theirs / ours:.1f}x faster: {_pair(ours, theirs)}", f"{goal}x", theirs > goal * ours)


def against_pyrevs():
    """pyREVS is granted the least variance that its method can have, -log(p)/N a run, and so needs ten runs."""
    python, seeds = environment_with("pyrevs", "pyrevs==1.1.0"), itertools.count()

    def ours():
        return seconds_of(lambda: raretail.estimate(double_well(0.025) | {"seed": next(seeds)}, threads=1))

    with one_core(), rival([python, RIVALS / "double_well_pyrevs.py"], 1e-6, 1e-3) as other:
        before, one_run, after = in_turns(ours, rounds=3)[0], other(), in_turns(ours, rounds=3)[0]
    mine, theirs = (before + after) / 2, one_run * -math.log(DOUBLE_WELL_CROSSING[0.025]) / 100 / 0.1**2
    figure = f"{theirs / mine:,.0f}x faster: {mine:.2f} s, tuning included, against ten runs of {one_run:.0f} s"
    report("Double well at 4.5e-5 to a 10% error, against pyREVS", figure, "1000x", theirs > 1000 * mine)


def schemes():
    """Plain stepping, in each scheme against Euler's."""
    spring = {"x": {"initial": 0, "drift": "v"}, "v": {"initial": 0, "drift": "-sin(x) - v/2", "noise": 1}}
    heston = {
        "x": {"initial": 1, "noise": {"w": "sqrt(abs(v))*x"}},
        "v": {"initial": 0.04, "drift": "2*(0.04 - v)", "noise": {"w": "-0.1*sqrt(abs(v))", "b": "0.1*sqrt(abs(v))"}},
    }
    ring = {"size": 64, "initial": 1, "drift": "x[i-1] + x[i+1] - x - x^3"}
    additive = ("heun", "implicit"), 2
    cases = {
        "A double well": ({"x": {"initial": -1, "drift": "x - x^3", "noise": 0.3}}, *additive),
        "A pendulum": (spring, *additive),
        "A ring of 64 wells": ({"x": ring | {"noise": 0.3}}, ("heun",), 2),
        "Geometric growth": ({"x": {"initial": 1, "drift": "x/10", "noise": "x/2"}}, ("weak2", "implicit"), 3),
        "A square root": (
            {"x": {"initial": 1, "drift": "2*(1 - x)", "noise": "0.3*sqrt(x)"}},
            ("weak2", "implicit"),
            3,
        ),
        "Two noises that do not commute": (heston, ("weak2",), 3),
        "That ring, with noise from its neighbours": ({"x": ring | {"noise": "0.3*x[i+1]"}}, ("weak2",), 3),
    }
    for name, (state, tried, goal) in cases.items():
        spec = {"horizon": 10, "dt": 0.01, "observable": "mean(x)" if "size" in state["x"] else "x", "seed": 1}
        spec["method"] = {"name": "brute_force", "particles": 256 if "size" in state["x"] else 8192}
        with one_core():
            runs = (whole_runs(spec | {"model": {"state": state, "scheme": scheme}}) for scheme in ("euler", *tried))
            euler, *others = in_turns(*runs)
        figures = ", ".join(f"`{scheme}` {time / euler:.2f}x" for scheme, time in zip(tried, others, strict=True))
        report(name, f"{figures} Euler's {euler * 1e9:.1f} ns", f"at most {goal}x", max(others) <= goal * euler)


def threads():
    with _in_c() as first, _in_c() as second, ThreadPoolExecutor(2) as pool:
        one, two, alone, together = in_turns(
            *(whole_runs(lorenz96(100_000), threads=count) for count in (1, 2)),
            first,
            lambda: statistics.mean(pool.map(operator.call, (first, second))),
            rounds=9,
        )
    report("What the second core adds to the C program", f"{2 * alone / together:.2f}x the work")
    report("One run of 100,000 particles on two threads", f"{one / two:.2f}x faster", "1.6x", one > 1.6 * two)


def _peak_bytes(spec):
    runs = whole_runs(spec)
    tracemalloc.start()
    runs.one(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling():
    cases = [("particles", 1000), ("particles", 10_000), ("selections", 64), ("size", 32), ("size", 1000)]
    for setting, value in cases:
        fixed = {"particles": 200} if value == 1000 and setting == "size" else {}
        small, large = (lorenz96(**{setting: value * factor}, **fixed) for factor in (1, 10))
        with one_core():
            before, after = in_turns(whole_runs(small, 3), whole_runs(large, 3), rounds=5)
        time_ratio, memory_ratio = (
            after / before * (10 if setting == "particles" else 1),
            _peak_bytes(large) / _peak_bytes(small),
        )
        work = f"{value:,} to {10 * value:,} {setting.replace('size', 'sites')}"
        report(
            work,
            f"{time_ratio:.1f}x the time, {memory_ratio:.1f}x the memory",
            "at most 13x and 10x",
            time_ratio < 13 and memory_ratio < 10.05,
        )


def _in_new_process(code, **variables):
    return float(
        subprocess.run(
            [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, env=os.environ | variables
        ).stdout
    )


def memory():
    code = f"""
import resource, sys, raretail
raretail.estimate({lorenz96(1_000_000)})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))"""
    peak = _in_new_process(code)
    report("Peak memory for a million Lorenz '96 particles", f"{peak / 1e9:.2f} GB", "at most 2 GB", peak < 2e9)
    kept = sum(
        len(value) for value in as_row(0, whole_runs(lorenz96(200_000)).one(0)).values() if isinstance(value, bytes)
    )
    report("Kept of a run of 200,000 particles", f"{kept / 1e6:.2f} MB", "under 1 MB", kept < 1e6)


def _compiling(spec, cache):
    """By how much a job's first process is slower than its second."""
    timed = f"import time, raretail; began = time.perf_counter(); raretail.estimate({spec}); "
    cold, warm = (
        _in_new_process(timed + "print(time.perf_counter() - began)", RARETAIL_CACHE_DIR=cache) for _ in range(2)
    )
    return cold - warm


def compilation():
    ring = {
        "size": 10_000,
        "initial": "normal()",
        "drift": "x[i-1]*(x[i+1] - x[i-2]) - x + 8*sin(t) + tanh(mean(x))",
        "noise": "exp(-x**2)",
    }
    models = {
        "Lorenz '96 as equations": CATALOGUE["lorenz96"].equations,
        "a noisy ring of 10,000 sites": {"state": {"x": ring}},
    }
    template = """
import time, raretail
began = time.perf_counter()
raretail.estimate({{"model": "gaussian", "method": "brute_force"}})
loop = time.perf_counter() - began
raretail.estimate({{"model": {model}, "horizon": 0.002, "dt": 0.001, "observable": "mean(x)", "method": {method}}})
print({shown})"""
    method = {"name": "brute_force", "particles": 8, "replicas": 1}
    with tempfile.TemporaryDirectory() as cache, one_core():
        first = _in_new_process(
            template.format(model='"ornstein_uhlenbeck"', method=method, shown="loop").replace("mean(x)", "x"),
            RARETAIL_CACHE_DIR=cache,
        )
        report("Compiling for the first job, if it needs no selection", f"{first:.1f} s", "at most 5 s", first <= 5)
        selecting = {"model": "gaussian", "method": {"name": "genealogical", "weights": [{"kind": "flat"}]}}
        seconds = _compiling(selecting, cache)
        report("Then the first that selects", f"{seconds:.1f} s", "at most 5 s", seconds <= 5)
        well = {"state": {"x": {"initial": -1, "drift": "x - x^3", "noise": 0.2}}}
        untuned = {"model": well, "horizon": 10, "observable": {"over": "max"}, "thresholds": [0, 0.9], "seed": 1}
        seconds = _compiling(untuned, cache)
        report("Then, as after `make install`, the README's equations", f"{seconds:.1f} s", "at most 5 s", seconds <= 5)
        for name, model in models.items():
            code = template.format(model=model, method=method, shown="time.perf_counter() - began - loop")
            cold, warm = (_in_new_process(code, RARETAIL_CACHE_DIR=cache) for _ in range(2))
            report(f"Compiling {name}", f"{cold:.2f} s; {warm:.2f} s in the next process", "under 3 s", cold < 3)


def start_up():
    commands = {"import raretail": ["-c", "import raretail"], "raretail --help": ["-m", "raretail", "--help"]}
    for name, arguments in commands.items():
        run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
        (seconds,) = in_turns(partial(seconds_of, run))
        report(f"`{name}`", f"{seconds:.2f} s", "under 0.5 s", seconds < 0.5)


BENCHMARKS = [
    against_c,
    against_python,
    against_particles,
    against_pyrevs,
    schemes,
    threads,
    scaling,
    memory,
    compilation,
    start_up,
]
