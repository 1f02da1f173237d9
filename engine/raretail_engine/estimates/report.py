"""A page of Markdown for a paper's methods section. All that it says is read from the job's own runs."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from raretail_engine.errors import printable
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.questions import answer
from raretail_engine.results.rows import event_in_words
from raretail_engine.results.tables import rarest, table_for
from raretail_engine.spec.method import FixedMethod, changes_the_law
from raretail_engine.spec.writing import as_toml

REFERENCES = {
    "Wouters and Bouchet (2016)": "J. Wouters and F. Bouchet (2016). Rare event computation in deterministic chaotic "
    "systems using genealogical particle analysis. J. Phys. A 49, 374002. arXiv:1511.02703.",
    "Del Moral and Garnier (2005)": "P. Del Moral and J. Garnier (2005). Genealogical particle analysis of rare "
    "events. Ann. Appl. Probab. 15, 2496-2534.",
    "Cérou and Guyader (2007)": "F. Cérou and A. Guyader (2007). Adaptive multilevel splitting for rare event "
    "analysis. Stoch. Anal. Appl. 25, 417-443.",
    "Munsky and Khammash (2006)": "B. Munsky and M. Khammash (2006). The finite state projection algorithm for the "
    "solution of the chemical master equation. J. Chem. Phys. 124, 044104.",
}
_SELECTION = "genealogical particle analysis, after Del Moral and Garnier (2005) and Wouters and Bouchet (2016)"
_METHODS = {
    "genealogical": _SELECTION,
    "non_interacting": f"{_SELECTION}, with a population that is not kept constant",
    "splitting": "adaptive multilevel splitting, after Cérou and Guyader (2007)",
    "brute_force": "plain Monte Carlo",
    "symmetric": "plain Monte Carlo, with each path counted at every site of the ring",
    "importance": "importance sampling, from a mixture of shifted laws and the model's own",
    "tilted_gaussian": "importance sampling, from a tilted normal law",
    "listing": "solving the master equation on a list of the likeliest states, after Munsky and Khammash (2006)",
}


def _text(words: str) -> str:
    """Users' text may be in it, and must not become markup."""
    return re.sub(r"[\\`*_\[\]<>|#$&~]", r"\\\g<0>", printable(words))


def _table(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(map(_text, row))} |" for row in (headings, ["---"] * len(headings), *rows))


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {_text(line)}" for line in lines)


def _in_words(method: FixedMethod) -> str:
    selects = getattr(method, "killed_fraction", True) and method.name != "brute_force"
    words = _METHODS[method.name if selects else "brute_force"]
    if not changes_the_law(method):
        return words
    sampling = "importance sampling of the paths, whose weights undo a change of the model's law"
    return f"{words}, together with {sampling}" if selects else sampling


def _method(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    for group in filter(evidence.runs.get, plan.indices("estimate")):
        method, runs = plan.groups[group].method, len(evidence.runs[group])
        size = f", in {runs:,} independent run{'s' * (runs > 1)} of {method.particles:,} paths"
        yield f"Estimates were made by {_in_words(method)}{size * (method.name != 'listing')}."
    yield f"These runs took {evidence.model_steps:,} model steps, pilots and checks included."
    yield f"The seed was {evidence.spec.seed}."


def _what_was_checked(evidence: Evidence, points: list[Any]) -> Iterator[str]:
    """At the point that the job's page shows first."""
    if not (point := rarest(evidence.spec, points)):
        return
    _, headings, in_words = table_for(evidence.spec)
    findings = answer(evidence, "audit").points[points.index(point)].findings
    yield "## What was checked"
    yield f"At the {headings[0].lower()} {in_words(point)[0]}:"
    yield _table(
        ["Hazard", "Outcome", "Finding"], [[f.hazard.replace("_", " "), f.outcome, f.detail] for f in findings]
    )


def report(evidence: Evidence, engine_version: str, warnings: Sequence[str]) -> str:
    spec = evidence.spec
    question, headings, in_words = table_for(spec)
    points = answer(evidence, question).points
    doubts = [f"At {in_words(point)[0]}, {point.reason}." for point in points if point.reason]
    method = " ".join(_method(evidence))
    toml = as_toml(spec)
    fence = "`" * max([3, *(len(ticks) + 1 for ticks in re.findall("`+", toml))])
    parts = [
        f"# {_text(spec.name or 'A rare event')}",
        "## Question",
        f"{_text(event_in_words(spec))}, for the model in this spec:",
        f"{fence}toml\n{toml}{fence}",
        "## Method",
        f"raretail builds on Wouters and Bouchet (2016). This job ran on its engine {_text(engine_version)}. {method}",
        _bullets(evidence.plan.tuning.summary if evidence.plan.tuning else []),
        *_what_was_checked(evidence, points),
        "## Results",
        _table(headings, list(map(in_words, points))),
        _bullets([*doubts, *evidence.plan.notes, *(f"Warning: {warning}" for warning in warnings)]),
        "## References",
        _bullets([entry for key, entry in REFERENCES.items() if key in method or key.startswith("Wouters")]),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"
