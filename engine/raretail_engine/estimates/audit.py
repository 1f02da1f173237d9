"""The verdict on each point of the question that the job asked."""

from typing import NamedTuple

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.passages import judged_passage_times
from raretail_engine.estimates.quantiles import judged_level
from raretail_engine.estimates.tails import judged_tail
from raretail_engine.estimates.verdict import Verdict
from raretail_engine.results.audit import Audit, AuditPoint


class Asked(NamedTuple):
    threshold: float | None
    probability: float | None
    verdict: Verdict


def verdicts(evidence: Evidence) -> list[Asked]:
    if probabilities := evidence.spec.probabilities:
        levels = (judged_level(evidence, probability) for probability in probabilities)
        return [Asked(point.threshold, point.probability, verdict) for point, verdict in levels]
    judged = judged_passage_times(evidence) if evidence.spec.passage_time else judged_tail(evidence)
    return [Asked(point.threshold, None, verdict) for point, verdict in judged]


def audit(evidence: Evidence) -> Audit:
    points = [
        AuditPoint(threshold=threshold, probability=probability, status=verdict.status, findings=verdict.by_hazard())
        for threshold, probability, verdict in verdicts(evidence)
    ]
    return Audit(points=points)
