"""Section 4: the Ornstein-Uhlenbeck process."""

from collections.abc import Iterator

import numpy as np

from raretail.paper.findings import (
    Experiments,
    Finding,
    as_line,
    brute_force_errors,
    errors_per_run,
    finding,
    thresholds,
)
from raretail.result import Result
from raretail_engine.models.exact import exact_tail

RE = "relative error of one run"


def _exact(result: Result) -> dict[float, float]:
    exact = exact_tail(result.spec, np.array(thresholds(result)))
    assert exact is not None
    return dict(zip(thresholds(result), exact.tolist(), strict=True))


def _swept(experiments: Experiments, setting: str) -> dict[int, dict[float, float]]:
    """The errors for each value of a setting, also drawn against the threshold."""
    results = experiments.results[f"ou_{setting}"]
    errors = {getattr(result.spec.method, setting): errors_per_run(result) for result in results}
    lines = {f"{value} {setting}": as_line(by_threshold) for value, by_threshold in errors.items()}
    reference = ("brute force, 1000 particles", brute_force_errors(results[len(results) // 2], 1000))
    experiments.chart(f"ou_{setting}", ("Ornstein-Uhlenbeck, C = 4", "threshold a", RE), lines, reference)
    return errors


def _sizes(experiments: Experiments) -> Iterator[Finding]:
    estimates = np.array([run.probabilities[0] for run in experiments.results["ou_brute_force"][0].runs])
    error = estimates.std(ddof=1) / estimates.mean()
    yield finding("OU: brute-force RE, 512 particles, a = 2", "0.95", f"{error:.2f}", abs(error - 0.95) < 0.05)

    by_count = {count: errors[2] for count, errors in _swept(experiments, "particles").items()}
    counts = np.array(list(by_count))
    values = np.array(list(by_count.values()))
    slope = np.polyfit(np.log(counts), np.log(values), 1)[0]
    fitted = ("1/sqrt(M)", (list(counts), list(np.exp(np.log(values * counts**0.5).mean()) / counts**0.5)))
    labels = ("Ornstein-Uhlenbeck, C = 4, a = 2", "particles M", RE)
    experiments.chart("ou_particles_scaling", labels, {"measured": (list(counts), list(values))}, fitted, xscale="log")
    yield finding("OU: RE against the number of particles M", "M^-0.5", f"M^{slope:.2f}", abs(slope + 0.5) < 0.06)

    by_count = {count: errors[2] for count, errors in _swept(experiments, "selections").items()}
    best = min(by_count, key=by_count.__getitem__)
    ours = f"{best} (RE {', '.join(f'{by_count[count]:.2f}' for count in (8, 16, 32, 64))} at 8, 16, 32, 64)"
    yield finding("OU: best number of selections at a = 2", "16", ours, best in (16, 32))


def _tail(experiments: Experiments) -> Iterator[Finding]:
    (result,) = experiments.results["ou_tail"]
    experiments.plot("ou_tail", result)
    experiments.plot("ou_tail_errors", result, kind="errors")
    exact = _exact(result)
    last = result.tail.points[-1]
    distances = [
        abs(np.log((p.probability or np.nan) / exact[p.threshold])) / (p.relative_error or np.nan)
        for p in result.tail.points
    ]
    ours = f"{last.probability:.2e} ± {last.relative_error:.0%} (exact: {exact[last.threshold]:.2e})"
    yield finding(
        "OU: the joined tail is right down to", "1e-10", ours, last.status == "ok" and np.max(distances) < 3.5
    )


def _fluctuation_path(experiments: Experiments) -> Iterator[Finding]:
    (result,) = experiments.results["ou_fluctuation_path"]
    lines = {}
    killed = []
    for weight, name in enumerate(("constant tilt", "fluctuation path")):
        for kind in ("paths", "genealogy"):
            experiments.plot(f"ou_{kind}_{name.replace(' ', '_')}", result, kind=kind, threshold=3, weight=weight)
        killed.append(np.mean(result.paths(3, weight=weight).killed_fraction[1:-1]))
        lines[name] = as_line(errors_per_run(result, weight))
    labels = ("Ornstein-Uhlenbeck, 10,000 particles", "threshold a", RE)
    experiments.chart("ou_fluctuation_path_errors", labels, lines, ("brute force", brute_force_errors(result, 10_000)))
    lines = {
        name: as_line({p.threshold: p.by_weight[k].probability for p in result.errors.points})
        for k, name in enumerate(lines)
    }
    experiments.chart("ou_fluctuation_path_tail", (*labels[:2], "P(x > a)"), lines, ("exact", as_line(_exact(result))))
    constant, following = (errors_per_run(result, weight)[3] for weight in (0, 1))
    ours = f"{constant:.2f} to {following:.2f}: {constant / following:.1f} times lower"
    yield finding("OU: RE at a = 3, from C = 6 to the fluctuation path", "much lower", ours, constant > 3 * following)
    ours = f"{killed[0]:.0%} to {killed[1]:.0%}"
    yield finding("OU: particles killed at a selection, likewise", "far fewer", ours, killed[1] < 0.6 * killed[0])


def findings(experiments: Experiments) -> Iterator[Finding]:
    for part in (_sizes, _tail, _fluctuation_path):
        yield from part(experiments)
