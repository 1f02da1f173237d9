"""Every question that a job answers, by the name of its route."""

from typing import Any

from raretail_engine.estimates.audit import audit
from raretail_engine.estimates.checks import checks
from raretail_engine.estimates.cumulants import scgf
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.lineages import lineages
from raretail_engine.estimates.passages import passage_times
from raretail_engine.estimates.paths import paths
from raretail_engine.estimates.quantiles import quantiles
from raretail_engine.estimates.return_times import return_times
from raretail_engine.estimates.tails import errors, runs, tail

_QUESTIONS: dict[str, Any] = {
    f.__name__: f
    for f in (tail, audit, errors, paths, runs, checks, return_times, scgf, passage_times, quantiles, lineages)
}


def answer(evidence: Evidence, question: str, **parameters: Any) -> Any:
    return _QUESTIONS[question](evidence, **parameters)
