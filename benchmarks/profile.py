"""Where a run's time goes, found by timing each kernel again by itself on the run's own arrays."""

import numpy as np

from benchmarks.engine import lorenz96, ornstein_uhlenbeck, whole_runs
from benchmarks.measuring import in_turns, one_core, seconds_of
from tests.specs import finished


def _shares(spec):
    whole = whole_runs(spec, 8)
    runner = whole.runner
    setup = runner.simulation.setup
    particles = setup.particles
    steps = runner.simulation.problem.steps
    stops = len(setup.stops) - 1
    run = finished(runner.start(0, 7))
    states = run.memory.states
    copies = int(np.mean(run.past.killed[1:-1]))

    def repeated(operation, count, *arguments):
        empty = seconds_of(lambda: [operation(0, 0, *arguments) for _ in range(stops)])
        return seconds_of(lambda: [operation(0, count, *arguments) for _ in range(stops)]) - empty

    parts = {
        "Advancing the model": lambda: repeated(states.advance, particles, 0, steps // stops),
        "Observing": lambda: repeated(states.observe, particles, 0),
        "Copying clones": lambda: repeated(states.copy, copies),
        "Clone noise": lambda: repeated(states.perturb, copies, 0) * setup.perturbs_clones,
        "Setting up": lambda: seconds_of(lambda: [runner.start(0, 0).count for _ in range(8)]) / 8,
        "Summarising": lambda: seconds_of(lambda: [run.summarise() for _ in range(8)]) / 8,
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
