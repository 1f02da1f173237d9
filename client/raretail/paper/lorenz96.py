"""Section 5: the energy of the Lorenz '96 model."""

import math
from collections.abc import Iterator

from raretail.paper.findings import (
    Experiments,
    Finding,
    as_line,
    brute_force_errors,
    errors_per_run,
    finding,
    point_at,
    tail_line,
)
from raretail_engine.results.estimates import TailPoint

LABELS = ("threshold a", "P(energy > a)")
PARTICLES = 1000


def _ratio(top: TailPoint, bottom: TailPoint) -> tuple[str, bool]:
    """In words, and whether it is within three standard errors of 1."""
    ratio = (top.probability or math.nan) / (bottom.probability or math.nan)
    error = math.hypot(top.relative_error or math.nan, bottom.relative_error or math.nan)
    return f"ratio {ratio:.2f} ± {ratio * error:.2f} at {top.threshold:g}", abs(math.log(ratio)) < 3 * error


def findings(experiments: Experiments) -> Iterator[Finding]:
    (brute,), (selected,) = (experiments.results[name] for name in ("lorenz96_brute_force", "lorenz96_tail"))
    reference = ("brute force", tail_line(brute))
    experiments.plot("lorenz96_brute_force", brute)
    by_tilt = {
        f"r = {k + 1}": as_line(errors_per_run(selected, k)) for k in range(len(selected.errors.points[0].by_weight))
    }
    labels = ("Lorenz '96, 1000 particles", LABELS[0], "relative error of one run")
    experiments.chart("lorenz96_errors", labels, by_tilt, ("brute force", brute_force_errors(brute, PARTICLES)))
    experiments.chart("lorenz96_tail", ("Lorenz '96", *LABELS), {"four tilts, joined": tail_line(selected)}, reference)
    point = point_at(brute, 1785)
    ours = f"{point.probability:.1e} ± {point.relative_error:.0%}"
    yield finding("Lorenz '96: P(E > 1785)", "4e-5", ours, 2e-5 < (point.probability or 0) < 8e-5)

    noisy = {getattr(result.spec.method, "clone_noise", 0): result for result in experiments.results["lorenz96_noise"]}
    lines = {f"noise {noise:g}": tail_line(result) for noise, result in noisy.items()}
    experiments.chart("lorenz96_noise", ("Lorenz '96, every path perturbed", *LABELS), lines, reference)
    yield finding(
        "Lorenz '96: brute force with noise 0.87",
        "no change",
        *_ratio(point_at(noisy[0.87], 1600), point_at(brute, 1600)),
    )

    halved = next(check for check in selected.checks.checks if check.name == "noise_halved")
    pairs = zip(selected.tail.points, halved.points, strict=True)
    half = [point.probability and check.ratio and point.probability / check.ratio for point, check in pairs]
    lines = {"clone noise 0.1": tail_line(selected), "clone noise 0.05": (tail_line(selected)[0], half)}
    experiments.chart("lorenz96_noise_halved", ("Lorenz '96", *LABELS), lines, reference)
    check = next(check for check in halved.points if check.threshold == 1800)
    ours = f"ratio {check.ratio:.2f} ({' to '.join(f'{end:.2f}' for end in check.interval or ())}) at 1800"
    yield finding("Lorenz '96: clone noise 0.1 over 0.05", "no change", ours, halved.distorted is False)

    matches = [
        _ratio(a, b)[1]
        for a, b in zip(selected.tail.points, brute.tail.points, strict=True)
        if a.status == b.status == "ok"
    ]
    ours = _ratio(point_at(selected, 1800), point_at(brute, 1800))[0]
    yield finding("Lorenz '96: selection over brute force", "no change", ours, all(matches))

    error = errors_per_run(selected, point_at(selected, 1800).weight or 0)[1800]
    plain = dict(zip(*brute_force_errors(brute, PARTICLES), strict=True))[1800] or math.nan
    ours = f"{error:.1f} against {plain:.1f}"
    yield finding("Lorenz '96: RE at 1800, 1000 particles, against brute force", "0.05 against 0.5", ours, error < 0.1)
