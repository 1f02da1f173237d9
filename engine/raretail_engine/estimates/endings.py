"""How the paths of splitting ended: cut off, all tied, or still running."""

import math

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.quantiles import joined, targets_of
from raretail_engine.estimates.tallies import log_weight_beyond

LOWEST = -1e300  # Of all levels.
HARMLESS_CUTS = 0.01  # Of the probability.


def _figures(evidence: Evidence, group: int, name: str) -> list[float]:
    return [value for summary in evidence.part(group, "paths") for value in summary[name].tolist()]


def mean_figure(evidence: Evidence, group: int, name: str) -> float:
    figures = _figures(evidence, group, name)
    return sum(figures) / max(len(figures), 1)


def tied_scores(evidence: Evidence, group: int) -> list[float]:
    return _figures(evidence, group, "all_tied")


def cut_weight(evidence: Evidence, group: int) -> float:
    """Its logarithm."""
    logs = _figures(evidence, group, "log_cut") or [-math.inf]
    return float(np.logaddexp.reduce(logs)) - math.log(len(logs))


def first_cut_level(evidence: Evidence, group: int) -> float:
    """The lowest of those asked about that paths which were cut off might have mattered to, or infinity.

    To a mean time from plain paths, any one might.
    """
    if (log_cut := cut_weight(evidence, group)) == -math.inf:
        return math.inf
    is_plain = evidence.spec.passage_time and not getattr(evidence.plan.groups[group].method, "cycles", None)
    least = min(_figures(evidence, group, "least_cut"))
    tail = joined(evidence, group)
    levels = sorted(evidence.sign * threshold for threshold in {*targets_of(evidence), *evidence.thresholds})

    def matters(level: float) -> bool:
        return level >= least and (is_plain or log_cut > log_weight_beyond(tail, level) + math.log(HARMLESS_CUTS))

    return next(filter(matters, levels), math.inf) if levels else LOWEST
