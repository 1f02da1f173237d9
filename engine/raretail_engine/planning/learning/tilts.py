"""Fits a tilt by the cross-entropy method: the law of the paths that came furthest, as nearly as a tilt can give it.

Each number that is fitted to noise adds to the weights' variance. So each is shrunk by how little the paths say of it.
"""

import numpy as np

from raretail_engine.equations.proposals import Proposal
from raretail_engine.planning.learning.design import rounded
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.spec.method import Tilt

SPANS = 6
MOST_SUMS = 400  # That a particle keeps.
EVIDENCE = 2.0  # The square of the standard errors within which a change is left out.
FACTORS = (1 / 8, 64)  # A rate that needs more is that of a rare cause, which is left to the boosts.
LARGEST_SCALE = 8.0
DIGITS = 3


def spans_for(proposal: Proposal, shares_time: bool) -> int:
    """0 for a model that is too large."""
    return min(SPANS if shares_time else 1, MOST_SUMS // proposal.sums)


def no_tilt(proposal: Proposal, spans: int) -> Tilt:
    jumps, draws = len(proposal.routes), len(proposal.blocks)
    return Tilt(rates=[[1.0] * jumps] * spans, shifts=[[0.0] * draws] * spans, scales=[[1.0] * draws] * spans)


def _shrunk(sums: Floats, exposures: Floats, variances: Floats, usual: float) -> Floats:
    """Their ratio by span: first that of all spans towards the usual value, and then each span's towards that.

    `exposures` counts every effective path, and `variances` are those of the sums.
    """

    def towards(total: Floats, exposure: Floats, variance: Floats, prior: Floats | float) -> Floats:
        excess = total - prior * exposure
        kept = np.maximum(1 - EVIDENCE * variance / np.maximum(excess**2, 1e-300), 0)
        shrunk: Floats = prior + kept * excess / np.maximum(exposure, 1e-300)
        return shrunk

    pooled = towards(sums.sum(axis=0), exposures.sum(axis=0), variances.sum(axis=0), usual)
    return towards(sums, exposures, variances, pooled)


def fitted_tilt(proposal: Proposal, means: Floats, paths: float) -> Tilt:
    """From the mean of `Proposal.sums` over so many effective paths."""
    of_jumps, of_draws = np.split(paths * means.reshape(-1, proposal.sums), [2 * len(proposal.routes)], axis=1)
    fired, exposure = of_jumps[:, ::2], of_jumps[:, 1::2]
    is_common = exposure.sum(axis=0) * FACTORS[1] > fired.sum(axis=0)
    rates = np.where(is_common, _shrunk(fired, exposure, np.maximum(fired, exposure), 1.0), 1.0).clip(*FACTORS)
    count, total, squares = (of_draws[:, k::3] for k in range(3))
    shifts = _shrunk(total, count, count, 0.0)
    # Too narrow a law starves the paths whose other draws did the work, and too wide a one only costs time.
    wide = 1 + shifts**2 / 2
    deviations = (squares - 2 * shifts * total + shifts**2 * count) / wide
    scatter = 2 * np.maximum(deviations, count) ** 2 / np.maximum(count, 1e-300)
    variances = wide * _shrunk(deviations, count, scatter, 1.0)
    is_noise = np.array([block.moment == "noise" for block in proposal.blocks], bool)  # Its scale is the model's.
    scales = np.where(is_noise, 1.0, np.sqrt(variances.clip(1, LARGEST_SCALE**2)))
    rows = ([[rounded(number, DIGITS) for number in row] for row in each.tolist()] for each in (rates, shifts, scales))
    return Tilt.model_validate(dict(zip(("rates", "shifts", "scales"), rows, strict=True)))
