"""The enzymatic futile cycle by Gillespie's direct method, in `roadrunner` or `gillespy2`, as the argument says.

For each line on standard input it prints the seconds for one trajectory to t = 100, and the mean final S5.
"""

import os
import sys
import time

import numpy as np

START = {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0}
REACTIONS = [
    (["S1", "S2"], ["S3"], 1),
    (["S3"], ["S1", "S2"], 1),
    (["S3"], ["S1", "S5"], 0.1),
    (["S4", "S5"], ["S6"], 1),
    (["S6"], ["S4", "S5"], 1),
    (["S6"], ["S4", "S2"], 0.1),
]
HORIZON = 100
TRAJECTORIES = 4000


def in_roadrunner():
    import antimony
    import roadrunner

    lines = [f"{' + '.join(a)} -> {' + '.join(b)}; {k}*{'*'.join(a)}" for a, b, k in REACTIONS]
    antimony.loadAntimonyString("\n".join([*lines, *(f"{name} = {count}" for name, count in START.items())]))
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False

    def one():
        runner.reset()
        return runner.simulate(0, HORIZON, 2, ["S5"])[-1, 0]

    return lambda: [one() for _ in range(TRAJECTORIES)]


def in_gillespy2():
    """Its C++ solver, which is compiled before any timing."""
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    import gillespy2

    model = gillespy2.Model(name="cycle")
    model.add_species([gillespy2.Species(name=name, initial_value=n, mode="discrete") for name, n in START.items()])
    for number, (used, made, rate) in enumerate(REACTIONS):
        model.add_parameter(gillespy2.Parameter(name=f"k{number}", expression=rate))
        sides = {"reactants": dict.fromkeys(used, 1), "products": dict.fromkeys(made, 1)}
        model.add_reaction(gillespy2.Reaction(name=f"r{number}", rate=f"k{number}", **sides))
    model.timespan(np.array([0, HORIZON]))
    solver = gillespy2.SSACSolver(model=model)
    return lambda: [run["S5"][-1] for run in solver.run(number_of_trajectories=TRAJECTORIES)]


simulate = in_roadrunner() if sys.argv[1] == "roadrunner" else in_gillespy2()
for _ in sys.stdin:
    began = time.perf_counter()
    finals = simulate()
    print((time.perf_counter() - began) / TRAJECTORIES, np.mean(finals), flush=True)
