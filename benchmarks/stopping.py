"""Splitting beside its rivals, and the time that passage times take."""

import math
import os
import statistics
import subprocess
import time

import raretail
from benchmarks.measuring import BUILD, RIVALS, environment_with, in_turns, one_core, report, rival
from validation.stopping import ESCAPES, STOPPING, THREE_HOLES, THREE_HOLES_CROSSING

SEEDS = 20
PYREVS_PATHS = 20  # Its time for each turn grows with these, so few are in its favour.


def _cpu_seconds(spec, seed):
    began = time.process_time()
    result = raretail.estimate(spec | {"seed": seed}, threads=1)
    seconds = time.process_time() - began
    (point,) = result.passage_times.points if spec.get("passage_time") else result.tail.points
    if point.status != "ok":
        raise SystemExit(f"seed {seed} is {point.status}")
    return seconds


def _three_holes():
    """Gives a function for the mean time of the next seeds."""
    seeds = iter(range(10**6))
    return lambda: statistics.mean(_cpu_seconds(THREE_HOLES, next(seeds)) for _ in range(SEEDS))


def three_holes():
    BUILD.mkdir(parents=True, exist_ok=True)
    program = BUILD / "three_holes"
    command = [os.environ.get("CC", "cc"), "-O3", "-march=native", RIVALS / "three_holes.c", "-lm", "-o", program]
    subprocess.run(command, check=True)
    with one_core(), rival([program], 0.9 * THREE_HOLES_CROSSING, 1.1 * THREE_HOLES_CROSSING) as c:
        ours, theirs = in_turns(_three_holes(), c, rounds=7)
    figure = f"{ours / theirs:.2f}x: {ours:.3f} s, tuning included, against {theirs:.3f} s"
    report("Three holes to a 10% error, against splitting in C", figure, "under 1x", ours < theirs)


def three_holes_against_pyrevs():
    """pyREVS is granted the least variance that its method can have, -log(p)/N a run."""
    python = environment_with("pyrevs", "pyrevs==1.1.0")
    ours = _three_holes()
    with one_core(), rival([python, RIVALS / "three_holes_pyrevs.py", str(PYREVS_PATHS)], 1e-9, 1e-2) as other:
        before, one_run, after = in_turns(ours, rounds=1)[0], other(), ours()
    mine, runs = (before + after) / 2, -math.log(THREE_HOLES_CROSSING) / PYREVS_PATHS / 0.1**2
    figure = f"{one_run * runs / mine:,.0f}x faster: {mine:.3f} s against {runs:.0f} runs of {one_run:.0f} s"
    report("Three holes to a 10% error, against pyREVS", figure, "1000x", one_run * runs > 1000 * mine)


def passage_times():
    for case in (STOPPING["A mean escape time"], *ESCAPES.values()):
        with one_core():
            times = [_cpu_seconds(case.spec, seed) for seed in range(6)][1:]
        figure = f"{statistics.mean(times):.1f} s of CPU on average, and at most {max(times):.1f}"
        report(f"A mean passage time of {case.truths()[0]:.1e}", figure, "under 10 s", max(times) < 10)


BENCHMARKS = (three_holes, three_holes_against_pyrevs, passage_times)
