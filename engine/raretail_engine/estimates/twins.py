"""From paths and their twins to the ratio of two probabilities.

Counting which of each pair pass the level would take many paths. So the level is blurred over a distance in which the
tail changes little, and every path near it says how far the twin has moved.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from raretail_engine.estimates.evidence import Evidence, weighted_quantiles
from raretail_engine.estimates.tallies import LOG_AMPLE, level_with, log_weight_beyond
from raretail_engine.storage.plan import TWINS, TwinKind
from raretail_engine.storage.records import Contributions

Floats = NDArray[np.float64]
# The sample reaches down to where the tail is this many factors of e heavier, and the blur a third as far.
SAMPLED_DEPTH = 1.5
BLUR_DEPTH = 0.5
PARTED = 1.5  # In blurs: the median scatter of the twins beyond which they say nothing about their paths.
PATH, TWIN, WATCHED, LOG_RATIO = range(4)  # The last is of the twin's weight to the path's.


@dataclass(frozen=True)
class Ratio:
    log: float
    error: float


@dataclass(frozen=True)
class Comparison:
    level: float
    paths: int
    has_parted: bool
    path_over_twin: Ratio
    watched_over_twin: Ratio


def _blur(tail: Contributions, level: float) -> float:
    log_weight = log_weight_beyond(tail, level)
    below = level - max(level_with(tail, log_weight + SAMPLED_DEPTH), float(tail.high.min()))
    above = level_with(tail, log_weight - BLUR_DEPTH) - level
    return max(min(below * BLUR_DEPTH / SAMPLED_DEPTH, above), 0.0)


def _ratio(top: Floats, bottom: Floats, family: NDArray[np.intp]) -> Ratio:
    """Of two sums over the same paths, whose families are independent."""
    floor = 1e-3 * max(top.sum(), bottom.sum(), 1e-300)
    top_sum, bottom_sum = max(top.sum(), floor), max(bottom.sum(), floor)
    residuals = np.bincount(family, top / top_sum - bottom / bottom_sum)
    return Ratio(math.log(top_sum / bottom_sum), float(np.sqrt(np.square(residuals).sum())))


def compare_twins(evidence: Evidence, group: int, kind: TwinKind, levels: list[float]) -> list[Comparison]:
    """At those of the levels that the group's replays came near."""
    runs = [
        run for run in evidence.part_by_replica(group, "paths", TWINS[kind].replicas).values() if f"{kind}_level" in run
    ]
    if not runs:
        return []
    tail = Contributions.joined(
        evidence.summaries(group)[: 2 * len(runs)] if len(runs) > 1 else evidence.summaries(group)
    )
    index, log_weight, outcomes = (
        np.concatenate([run[f"{kind}_{name}"] for run in runs], axis=-1) for name in ("level", "log_weight", "outcomes")
    )
    families = np.concatenate(
        [number << 32 | run[f"{kind}_family"].astype(np.int64) for number, run in enumerate(runs)]
    )
    comparisons = []
    for k in np.unique(index):
        mine = index == k
        level = levels[k]
        weight = np.exp(log_weight[mine] - log_weight[mine].max())
        family = np.unique(families[mine], return_inverse=True)[1]
        blur = _blur(tail, level) if (tail.high > level).any() else 0.0
        with np.errstate(all="ignore"):
            beyond = np.nan_to_num(outcomes[:LOG_RATIO, mine] - level, nan=-np.inf)
            passing = ndtr(beyond / blur) if blur else 1.0 * (beyond > 0)
            # Far past the level, a path has nothing more to say.
            near = np.clip(beyond, -np.inf, 4 * blur)
            shifts = np.nan_to_num(near[TWIN] - near[PATH])
            (usual,) = weighted_quantiles(shifts, weight, [0.5])
            (scatter,) = weighted_quantiles(np.abs(shifts - usual), weight, [0.5])
            passing[TWIN:] *= np.exp(np.clip(np.nan_to_num(outcomes[LOG_RATIO, mine]), -LOG_AMPLE, LOG_AMPLE))
        path, twin, watched = weight * passing
        has_parted = bool(blur) and scatter > PARTED * blur
        comparisons.append(
            Comparison(level, len(weight), has_parted, _ratio(path, twin, family), _ratio(watched, twin, family))
        )
    return comparisons
