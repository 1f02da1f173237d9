"""Bounds the bias of a clone noise at the thresholds themselves, by runs at three times that noise.

Near the edge of an attractor the noise itself carries paths over a threshold, and halving it changes too little to be
seen. More noise shows that sooner.
"""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled
from raretail_engine.planning.tuner import anchor, wording
from raretail_engine.planning.tuner.noise import CONFIDENCE
from raretail_engine.spec.method import Auto, Selecting
from raretail_engine.spec.rules import Learned
from raretail_engine.storage.plan import Bias, Group

FACTOR = 3
LEAD = 0.28  # Of a look: about the time in which a kick grows by that factor.
FIRST_SHARE = 0.06  # Runs at that noise for each ordinary one. They double until they can tell.
MOST_SHARE = 4
MOST_FAMILIES = 200
FEWEST_FAMILIES = 10
LEVELS_BETWEEN = 9
# Of the two probabilities. A small bias goes as the noise's square, so the first bounds it to about 8%.
TOLERATED_RATIO = 1.8
SUSPECT_RATIO = 1.4


class Comparison(NamedTuple):
    threshold: float
    usual: Pooled
    louder: Pooled
    blew_up: bool

    @property
    def _error(self) -> float:
        return math.sqrt(1 / self.usual.families + 1 / self.louder.families)

    def bias(self, sign: float) -> Bias:
        """Of the usual noise."""
        growth = FACTOR**2 - 1
        log_ratio = self.louder.log_mean - self.usual.log_mean
        return Bias(level=sign * self.threshold, log_ratio=log_ratio / growth, error=self._error / growth)

    @property
    def _bounds(self) -> tuple[float, float]:
        """On the size of the log ratio."""
        if self.blew_up:
            return math.inf, math.inf
        if min(self.usual.families, self.louder.families) < FEWEST_FAMILIES:
            return 0.0, math.inf
        size = abs(self.louder.log_mean - self.usual.log_mean)
        margin = CONFIDENCE * self._error
        return size - margin, size + margin

    @property
    def is_harmless(self) -> bool:
        return self._bounds[1] <= math.log(TOLERATED_RATIO)

    @property
    def is_harmful(self) -> bool:
        """Also if it is not shown harmless by as many runs as there will be."""
        is_final = min(self.usual.families * 2, self.louder.families) >= MOST_FAMILIES
        # A few runs are often low, since they miss their largest contributions.
        may_be_chance = self.louder.log_mean < self.usual.log_mean and self.louder.families < MIN_FAMILIES
        is_evident = self.blew_up or (self._bounds[0] > math.log(SUSPECT_RATIO) and not may_be_chance)
        return not self.is_harmless and (is_final or is_evident)


def _compared(evidence: Evidence, thresholds: list[float]) -> list[Comparison]:
    usual, louder = (evidence.plan.indices(role)[0] for role in ("estimate", "triple_noise"))
    blew_up = any(not len(run.tallies) for run in evidence.runs[louder])
    sides = zip(thresholds, evidence.pooled(usual, thresholds), evidence.pooled(louder, thresholds), strict=True)
    return [Comparison(*each, blew_up) for each in sides]


def _comparisons(evidence: Evidence) -> list[Comparison]:
    """At the job's thresholds that have been reached."""
    if not evidence.plan.indices("triple_noise"):
        return []
    return [each for each in _compared(evidence, evidence.plan.thresholds) if each.usual.reached]


def is_harmful(evidence: Evidence) -> bool:
    return any(each.is_harmful for each in _comparisons(evidence)) or anchor.contradicted_from(evidence) is not None


def needs_more_runs(evidence: Evidence, is_growing: bool) -> bool:
    """While the estimate is growing, its own error is what keeps most thresholds undecided."""
    fewest = MOST_FAMILIES if is_growing else FEWEST_FAMILIES
    undecided = (each for each in _comparisons(evidence) if not (each.is_harmless or each.is_harmful))
    return any(each.usual.families >= fewest and each.louder.families < MOST_FAMILIES for each in undecided)


def _louder(method: Selecting) -> Selecting:
    """The kicks keep their times. But a larger one leaves as much in doubt as an earlier one, and is scored so."""
    louder = method.model_copy(update={"clone_noise": FACTOR * method.clone_noise})
    (rule,) = method.weights
    if not (method.look_ahead and isinstance(rule, Learned) and rule.profiles):
        return louder
    lead = LEAD * method.look_ahead
    times = np.array(method.selections)
    earlier = [int(np.abs(times - (time - lead)).argmin()) for time in times]
    rows = {"coefficients": [rule.coefficients[k] for k in earlier], "profiles": [rule.profiles[k] for k in earlier]}
    return louder.model_copy(update={"weights": [rule.model_copy(update=rows)], "look_ahead": method.look_ahead - lead})


def confirming_groups(auto: Auto, evidence: Evidence, group: Group, doubled: bool) -> list[Group]:
    """None for a noise that the user gave. A blow-up at this noise is not the job's failure."""
    method = group.method
    if not (isinstance(method, Selecting) and method.clone_noise) or auto.clone_noise:
        return []
    so_far = sum(len(evidence.runs[index]) for index in evidence.plan.indices("triple_noise"))
    most = MOST_SHARE * method.replicas
    replicas = max(math.ceil(FIRST_SHARE * method.replicas), min(so_far * (1 + doubled), most), so_far)
    return [Group(role="triple_noise", method=_louder(method), tentative=True).with_replicas(replicas)]


def biases(evidence: Evidence) -> list[Bias]:
    found = (each.bias(evidence.sign) for each in _comparisons(evidence) if each.is_harmless)
    return sorted(found, key=lambda bias: bias.level)


def _first_in_doubt(evidence: Evidence, harmless: float, doubtful: float) -> float:
    """Between two thresholds: just beyond the last that is shown harmless."""
    between = np.linspace(harmless, doubtful, LEVELS_BETWEEN).tolist()
    shown = list(takewhile(lambda each: each.is_harmless, _compared(evidence, between[1:])))
    return math.nextafter(between[min(len(shown), LEVELS_BETWEEN - 2)], evidence.sign * math.inf)


def doubts(evidence: Evidence) -> list[tuple[float, str]]:
    contradicted = anchor.contradicted_from(evidence)
    found = [] if contradicted is None else [(contradicted, wording.PLAIN_PATHS_DISAGREE)]
    harmless = evidence.sign * evidence.plan.certain[0] if evidence.plan.certain else None
    for each in sorted(_comparisons(evidence), key=lambda each: evidence.sign * each.threshold):
        if not each.is_harmless:
            is_beyond = harmless is not None and evidence.sign * (each.threshold - harmless) > 0
            start = _first_in_doubt(evidence, harmless or 0.0, each.threshold) if is_beyond else each.threshold
            return [*found, (start, wording.NOISE_FEEDS_IT if each.is_harmful else wording.NOISE_UNBOUNDED)]
        harmless = each.threshold
    return found
