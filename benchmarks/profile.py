"""Where a run's time goes, found by timing each kernel again by itself on the run's own arrays."""

import numpy as np

from benchmarks.engine import lorenz96, ornstein_uhlenbeck, whole_runs
from benchmarks.measuring import in_turns, one_core, seconds_of
from raretail_engine.particles.run import Run
from raretail_engine.particles.summary import summarise


def _shares(spec):
    whole = whole_runs(spec, 8)
    simulation = whole.simulation
    kernels, particles, steps = simulation.kernels, simulation.rule.particles, simulation.problem.steps
    run, stops, tiles = Run(simulation, 0, 7), len(simulation.rule.stops) - 1, -(-particles // simulation.rule.lanes)
    while not run.proceed():
        pass
    copies = int(np.mean(run.past.killed[1:-1]))

    def repeated(address, *arguments):
        empty = seconds_of(lambda: [run.call(address, 0, 0) for _ in range(stops)])
        return seconds_of(lambda: [run.call(address, *arguments) for _ in range(stops)]) - empty

    parts = {
        "Advancing the model": lambda: repeated(kernels.advance, 0, tiles, 0, steps // stops),
        "Measuring": lambda: repeated(kernels.measure, 0, tiles),
        "Copying clones": lambda: repeated(kernels.copy, 0, copies),
        "Clone noise": lambda: repeated(kernels.perturb, 0, copies) * simulation.rule.perturbs_clones,
        "Setting up": lambda: seconds_of(lambda: [Run(simulation, 0, 0).count for _ in range(8)]) / 8,
        "Summarising": lambda: seconds_of(lambda: [summarise(run) for _ in range(8)]) / 8,
    }
    total, *times = in_turns(lambda: whole() * particles * steps, *parts.values(), rounds=21)
    return dict(
        zip(
            [*parts, "Weights, resampling and genealogy (the rest)"],
            np.array([*times, total - sum(times)]) / total,
            strict=True,
        )
    )


def profile():
    with one_core():
        chaotic, noisy = _shares(lorenz96()), _shares(ornstein_uhlenbeck(1000))
    print("\n| Part | Lorenz '96 | Ornstein-Uhlenbeck |\n|---|---|---|")
    for part in chaotic:
        print(f"| {part} | {chaotic[part]:.0%} | {abs(noisy[part]):.0%} |")
