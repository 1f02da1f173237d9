"""Section 2.2.1: the tilted Gaussian."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from raretail.paper.findings import Experiments, Finding, finding
from raretail_engine.spec.method import TiltedGaussian
from raretail_engine.spec.rules import Exponential


def findings(experiments: Experiments) -> Iterator[Finding]:
    (result,) = experiments.results["gaussian"]
    method = result.spec.method
    assert isinstance(method, TiltedGaussian)
    tilts = [weight.c for weight in method.weights if isinstance(weight, Exponential)]
    for point, paper, low, high in zip(
        result.errors.points, ("above 16", "6e5"), (16, 5e5), (np.inf, 7e5), strict=True
    ):
        measured = (
            np.array([weight.relative_error_per_run for weight in point.by_weight], dtype=float) * method.particles**0.5
        )
        formula = np.array(point.exact_relative_error_per_run, dtype=float) * method.particles**0.5
        best = int(np.argmin(formula))
        p = ndtr(-point.threshold)
        gain, exact_gain = ((1 - p) / p / errors[best] ** 2 for errors in (measured, formula))
        ours = f"{gain:.3g} at C = {tilts[best]:g} (formula: {exact_gain:.3g})"
        yield finding(f"Gaussian: gain over brute force at a = {point.threshold:g}", paper, ours, low < gain < high)
        if point.threshold == 2:
            labels = ("Tilted Gaussian, a = 2", "tilt C", "relative error of one sample")
            experiments.chart(
                "gaussian", labels, {"measured": (tilts, list(measured))}, ("formula", (tilts, list(formula)))
            )
