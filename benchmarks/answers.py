"""The time to an answer: whole untuned jobs, in units of one particle's step in C."""

import itertools

import raretail
from benchmarks.engine import whole_runs
from benchmarks.measuring import in_turns, one_core, report, rival, seconds_of, vectorised
from tests.exact import OU
from tests.specs import brute_force

SEEDS = 5
EULER = {"horizon": 10, "dt": 0.01}
ANSWERS = {"well": (-1, -0.9), "pendulum": (-0.3, -0.15), "ring": (-1.05, -0.9)}


def _model(name, noise=0.3):
    states = {
        "well": {"x": {"initial": -1, "drift": "x - x^3", "noise": noise}},
        "pendulum": {
            "q": {"initial": 0, "drift": "p"},
            "p": {"initial": 0, "drift": "-sin(q) - 0.2*p + 0.3*cos(t)", "noise": noise},
        },
        "ring": {"u": {"size": 64, "initial": -1, "drift": "u[i-1] + u[i+1] - u - u^3", "noise": noise}},
    }
    return {"state": states[name], "scheme": "euler"}


def _passage(model, variable, threshold):
    return EULER | {"model": model, "observable": {"expression": variable, "over": "max"}, "thresholds": [threshold]}


JOBS = {
    "A double well crosses, at 3e-5": (_passage(_model("well", 0.22), "x", 0.9), "well", 1e8),
    "A driven pendulum swings past 3, at 2e-3": (_passage(_model("pendulum"), "q", 3), "pendulum", 1.5e8),
    "Ornstein-Uhlenbeck ends above 4.5, at 7e-11": (OU | {"dt": 0.01, "thresholds": [4.5]}, "well", 7e7),
}


def answers():
    program = vectorised("small_models")
    for name, (spec, unit, goal) in JOBS.items():
        seeds = itertools.count()

        def job(spec=spec, seeds=seeds):
            if raretail.estimate(spec | {"seed": next(seeds)}, threads=1).tail.points[0].status != "ok":
                raise SystemExit(f"{spec} is not ok")

        with one_core(), rival([program, unit], *ANSWERS[unit]) as c:
            ours, step = in_turns(lambda job=job: sum(seconds_of(job) for _ in range(SEEDS)) / SEEDS, c, rounds=7)
        report(name, f"{ours:.2f} s: {ours / step:.1e} steps of C", f"{goal:.1e}", ours / step <= goal)


def plain_stepping():
    program = vectorised("small_models")
    for name, observable, particles in (("well", "x", 25_600), ("pendulum", "q", 25_600), ("ring", "u[0]", 512)):
        spec = EULER | {"model": _model(name), "observable": observable, "seed": 1, "method": brute_force(particles)}
        with one_core(), rival([program, name], *ANSWERS[name]) as c:
            ours, theirs = in_turns(whole_runs(spec), c, rounds=15)
        figure = f"{ours / theirs:.2f}x: {ours * 1e9:.1f} against {theirs * 1e9:.1f} ns"
        report(f"Plain steps of the {name}, against C", figure, "at most 1.1x", ours <= 1.1 * theirs)


BENCHMARKS = (answers, plain_stepping)
