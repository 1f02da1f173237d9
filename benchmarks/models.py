"""Jumps, grids and matrices beside their rivals."""

import statistics
import time

import numpy as np

import raretail
from benchmarks.engine import whole_runs
from benchmarks.measuring import RIVALS, environment_with, in_turns, one_core, report, rival, seconds_of, vectorised
from raretail_engine.samplers.particles.run import ParticleRunner
from raretail_engine.samplers.settings import Settings
from tests.specs import admitted, brute_force, final_values, finished, jumping
from validation.models import FUTILE_CYCLE, MODELS, plate

CYCLE = MODELS["The enzymatic futile cycle"]
SEEDS = 21


def _reactions_in_a_trajectory():
    jumps = [jump | {"change": jump["change"] | {"count": 1}} for jump in FUTILE_CYCLE["jumps"]]
    counting = {"state": FUTILE_CYCLE["state"] | {"count": {"initial": 0}}, "jumps": jumps}
    return final_values(counting, "count", 10_000, horizon=100).mean()


def reactions():
    """Ours also follows the minimum of S5 through every jump."""
    python = environment_with("reactions", "libroadrunner", "antimony", "gillespy2", "scons")
    ours = whole_runs(CYCLE.spec | {"seed": 1, "method": brute_force(8000)}, 4)
    steps = ours.runner.simulation.problem.steps
    count = _reactions_in_a_trajectory()
    for name, argument in (("libroadrunner", "roadrunner"), ("GillesPy2", "gillespy2")):
        with one_core(), rival([python, RIVALS / "futile_cycle.py", argument], 48, 50) as theirs:
            step, trajectory = in_turns(ours, theirs)
        ratio = trajectory / (step * steps)
        rates = f"{count / (step * steps):.2g} against {count / trajectory:.2g} reactions a second"
        report(f"The futile cycle, against {name}", f"{ratio:.0f}x: {rates}", "10x", ratio >= 10)


def reactions_answered():
    def cpu_seconds(seed):
        began = time.process_time()
        (point,) = raretail.estimate(CYCLE.spec | {"seed": seed}, threads=1).tail.points
        if point.status != "ok":
            raise SystemExit(f"the futile cycle is {point.status}")
        return time.process_time() - began

    with one_core():
        times = [cpu_seconds(seed) for seed in range(SEEDS + 1)][1:]
    mean = statistics.mean(times)
    figure = f"{mean:.2f} s of CPU on average, {min(times):.2f} to {max(times):.2f}"
    report("The futile cycle to 10%, untuned", figure, "under 0.5 s", mean < 0.5)


def _against_c(work, argument, model, observable, particles, answers):
    program = vectorised("noisy_models")
    spec = {"model": model | {"scheme": "euler"}, "horizon": 1, "dt": 0.01, "observable": observable, "seed": 1}
    with one_core(), rival([program, argument], *answers) as c:
        ours, theirs = in_turns(whole_runs(spec | {"method": brute_force(particles)}), c, rounds=21)
    figure = f"{ours / theirs:.2f}x: {ours * 1e9:,.0f} against {theirs * 1e9:,.0f} ns"
    report(f"{work}, against C", figure, "at most 1.3x", ours <= 1.3 * theirs)


def grid_and_matrix():
    _against_c("A noisy 64 x 64 grid", "grid", plate(64, "no_flux"), "u[0, 0]", 64, (0.12, 0.135))
    matrix = 0.2 * np.sin(np.subtract.outer(range(20), range(20))) - np.eye(20)
    model = {"parameters": {"A": matrix}, "state": {"x": {"size": 20, "initial": 0, "drift": "A @ x", "noise": 1}}}
    _against_c("A noisy 20 x 20 matrix model", "matrix", model, "x[0]", 8192, (0.42, 0.45))


def events():
    """Each fires in few of the steps, so this is the cost of watching for it."""
    relaxing = {"initial": 0, "drift": "-x", "noise": 1}
    reset = {"when": "x > 2.5", "set": {"x": 0}}
    ring = {"size": 32, "initial": "8 + normal()", "drift": "(x[i+1] - x[i-2])*x[i-1] - x + 8"}
    counts = jumping({"x": 10}, (10, {"x": 1}), ("x", {"x": -1}))
    cases = {
        "A diffusion with a reset": ({"state": {"x": relaxing}}, reset, "x"),
        "A diffusion with doses": ({"state": {"x": relaxing}}, {"every": 2, "change": {"x": 1}}, "x"),
        "A noisy ring with a reset at each site": ({"state": {"x": relaxing | {"size": 32}}}, reset, "x[0]"),
        "Lorenz '96 with a cap at each site": ({"state": {"x": ring}}, {"when": "x > 18", "set": {"x": 8}}, "x[0]"),
        "A map with a reset": ({"state": {"x": {"initial": 0, "step": "x/2 + normal()/2"}}}, reset, "x"),
        "Jumps with a reset": (counts, {"when": "x > 24", "set": {"x": 10}}, "x"),
        "Jumps with four doses": (counts, {"at": [0.5, 1, 2, 3], "change": {"x": 5}}, "x"),
        "Jumps with four divisions": (counts, {"at": [0.5, 1, 2, 3], "set": {"x": "binomial(x, 0.5)"}}, "x"),
    }
    for work, (model, event, observable) in cases.items():
        horizon = 256 if "step" in model["state"]["x"] else 4
        spec = {"horizon": horizon, "observable": observable, "seed": 1, "method": brute_force(4096, selections=4)}
        pair = [stepping_at_256(spec | {"model": each}) for each in (model, model | {"events": [event]})]
        with one_core():
            without, with_it = in_turns(*pair, rounds=21)
        report(f"{work}, against none", f"{with_it / without:.2f}x", "at most 1.3x", with_it <= 1.3 * without)


def stepping_at_256(spec):
    """Times a run in continuous time, where crossings between steps are watched for too, at a step that is fixed."""
    problem = admitted(spec).problem
    runner = ParticleRunner(Settings(problem.with_dt(problem.horizon / 256), problem.spec.method, None), [])
    return lambda: seconds_of(lambda: finished(runner.start(0, 0)))


BENCHMARKS = (reactions, reactions_answered, grid_and_matrix, events)
