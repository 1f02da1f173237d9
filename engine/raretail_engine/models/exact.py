"""The tails that have a closed form, for figures to show beside the estimates."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from raretail_engine.spec.job import JobSpec, sign_of


def exact_tail(spec: JobSpec, thresholds: NDArray[np.float64]) -> NDArray[np.float64] | None:
    given = spec.model.numbers
    duration = (spec.horizon or 0) + spec.spin_up
    is_perturbed = bool(getattr(spec.method, "clone_noise", None))
    if (spec.observable.expression, spec.observable.over) != ("x", "final") or is_perturbed or spec.until:
        return None
    if spec.model.name == "gaussian" and not spec.spin_up:
        mean = given["mean"]
        deviation = abs(given["sd"])
    elif spec.model.name == "ornstein_uhlenbeck" and given["rate"] > 0:
        mean = given["x0"] * math.exp(-given["rate"] * duration)
        deviation = abs(given["sigma"]) * math.sqrt(-math.expm1(-2 * given["rate"] * duration) / (2 * given["rate"]))
    else:
        return None
    return ndtr(sign_of(spec) * (mean - thresholds) / deviation) if deviation else None
