"""Runs the problems and reports by feature. `python -m validation.trust FIRST COUNT [WORD...]` runs a part of it.

With words, only the problems that have all of them are run: a kind, a question, a budget, a feature or a rewrite.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tomli_w

import raretail
from validation.tables import header, is_off_twofold, mean_with_error, require, row
from validation.trust import solver
from validation.trust.problems import compose
from validation.trust.specs import rewrites_of, scale_of, spec_of

RAREST, COMMONEST = 1e-10, 0.05
REWRITTEN_PART = 2  # One problem in so many is also asked in another way.
DISAGREEING = 4.0  # Standard errors between a problem and its rewrite.
LEAST_OK = 0.95
TRUTHS_ERROR = 1e-3  # Of the solver, which the bounds of a solved point need not allow for.
COVERAGE = (0.93, 0.97)


class Outcome(NamedTuple):
    seed: int
    labels: list[str]
    rewrite: str | None
    status: str
    ratio: float  # To the truth. For a level, that of its true probability to the one asked for.
    error: float  # The standard error of the ratio's logarithm, as the interval gives it.
    holds: bool
    why: str
    is_solved: bool
    has_unchecked_routes: bool
    seconds: float

    @property
    def is_wrong(self):
        is_off = not self.holds if self.is_solved else is_off_twofold(self.ratio)
        return self.status == "failed" or (self.status == "ok" and is_off)


def solved(seed):
    """The seed's problem, with its threshold moved until the event is rare but not absurd; and its answer, if any."""
    problem = compose(seed)
    for _ in range(6):
        truth = solver.answer(problem)
        chance = truth and (1 / truth if problem.question == "passage time" else truth)
        if chance and RAREST < chance < COMMONEST:
            return problem, truth
        if problem.kind == "plant":
            break
        stride = 2 if problem.is_counted or problem.kind == "claims" else 0.2 if problem.question == "average" else 0.6
        threshold = problem.threshold + (stride if chance and chance > COMMONEST else -stride)
        problem = replace(problem, threshold=round(threshold, 2))
    return problem, None


def _judged(problem, truth, rewrite, result):
    """The status, the ratio, its error, whether the interval holds the truth, the reason, and whether it is solved."""
    if problem.question == "level":
        point = result.quantiles.points[0]
        slope = solver.log_slope(problem)
        values = [point.threshold, *(point.interval or ())] if point.threshold is not None and slope else []
        logs = [slope * (value / scale_of(rewrite) - problem.threshold) for value in values]
    else:
        point = (result.passage_times if problem.question == "passage time" else result.tail).points[0]
        value = point.mean if problem.question == "passage time" else point.probability
        logs = [math.log(max(each, 1e-300) / truth) for each in (value, *(point.interval or ()))] if value else []
    found, *ends = logs or [-math.inf]
    ends = [min(ends) - TRUTHS_ERROR, max(ends) + TRUTHS_ERROR] if point.solved and ends else ends
    error = (max(ends) - min(ends)) / (2 * 1.96) if ends else math.inf
    return (
        point.status,
        math.exp(min(found, 700)),
        error,
        bool(ends) and min(ends) <= 0 <= max(ends),
        point.reason or "",
        point.solved,
    )


def run(seed, problem, truth, rewrite=None):
    labels = [problem.kind, problem.question, problem.budget, *problem.features]
    try:
        result = raretail.estimate(spec_of(problem, truth, rewrite) | {"seed": 2 * seed + bool(rewrite)}, threads=1)
    except raretail.SpecError as error:
        return Outcome(seed, labels, rewrite, "refused", 0.0, math.inf, False, str(error), False, False, 0.0)
    except Exception as error:
        return Outcome(seed, labels, rewrite, "failed", 0.0, math.inf, False, repr(error), False, False, 0.0)
    findings = result.audit.points[0].findings
    is_unchecked = any(each.hazard == "missed_routes" and each.outcome == "unchecked" for each in findings)
    return Outcome(
        seed, labels, rewrite, *_judged(problem, truth, rewrite, result), is_unchecked, result.cost.cpu_seconds
    )


def outcomes_of(words, seed):
    problem = compose(seed)
    choices = rewrites_of(problem)
    rewrite = choices[seed // REWRITTEN_PART % len(choices)] if seed % REWRITTEN_PART == 0 else None
    if not set(words) <= {problem.kind, problem.question, problem.budget, *problem.features, rewrite}:
        return []
    problem, truth = solved(seed)
    return [run(seed, problem, truth, each) for each in dict.fromkeys([None, rewrite])] if truth else []


def smallest_failure(outcome):
    """Takes features away for as long as the job stays wrong, and gives the spec that is left as text."""
    problem, truth = solved(outcome.seed)
    for simpler in (pending := list(problem.simpler())):
        is_current = simpler in list(problem.simpler())
        if (
            is_current
            and (answer := solver.answer(simpler))
            and run(outcome.seed, simpler, answer, outcome.rewrite).is_wrong
        ):
            problem, truth = simpler, answer
            pending += problem.simpler()
    spec = spec_of(problem, truth, outcome.rewrite) | {"seed": 2 * outcome.seed + bool(outcome.rewrite)}
    text = f"# In Python: {problem}\n" if outcome.rewrite == "in Python" else tomli_w.dumps(spec)
    return f"# The answer is {truth:.4g}.\n{text}"


def _row(name, outcomes):
    ok = [outcome for outcome in outcomes if outcome.status == "ok"]
    ratios = np.array([outcome.ratio for outcome in ok])
    sampled = [outcome.holds for outcome in ok if not outcome.is_solved]
    coverage = np.mean(sampled) if sampled else math.nan
    figures = (
        (f"{coverage:.1%}", mean_with_error(ratios), f"{ratios.min():.2g} to {ratios.max():.2g}") if ok[1:] else ()
    )
    row(name, str(len(outcomes)), f"{len(ok) / len(outcomes):.1%}", str(len(ok) - len(sampled)), *(figures or [""] * 3))
    return len(ok) / len(outcomes), coverage


def _disagreements(pairs):
    """In standard errors, between each problem and its rewrite where both are ok, and one is sampled."""
    both = (pair for pair in pairs if len(pair) == 2 and all(each.status == "ok" for each in pair))
    both = (pair for pair in both if not all(each.is_solved for each in pair))
    return np.array([abs(math.log(a.ratio / b.ratio)) / math.hypot(a.error, b.error) for a, b in both])


def report(pairs):
    outcomes = [outcome for pair in pairs for outcome in pair if outcome.status != "refused"]
    by_label = defaultdict(list)
    for outcome in outcomes:
        for label in [*outcome.labels, outcome.rewrite or "as composed"]:
            by_label[label].append(outcome)
    header("Jobs with", "Jobs", "Ok", "Solved", "Coverage", "Mean over truth", "Range of the ok ones")
    for label in sorted(by_label):
        _row(label, by_label[label])
    share, coverage = _row("**Pooled**", outcomes)
    apart = _disagreements(pairs)
    print(
        f"\n{sum(map(bool, pairs))} of {len(pairs)} problems had an answer. Of {len(apart)} rewrites that were ok with "
        f"their original, {np.mean(apart < 1.96):.1%} were within 1.96 standard errors of it, and the furthest was "
        f"{apart.max(initial=0):.1f} away."
    )
    for outcome in (outcome for pair in pairs for outcome in pair if outcome.status == "refused"):
        print(f"Seed {outcome.seed}, {outcome.rewrite or 'as composed'}, was refused: {outcome.why}")
    wrong = sorted((outcome for outcome in outcomes if outcome.is_wrong), key=lambda outcome: len(outcome.labels))
    for outcome in wrong:
        routes = ", with routes unchecked" * outcome.has_unchecked_routes
        print(
            f"Seed {outcome.seed}, {outcome.rewrite or 'as composed'}: {outcome.status}{routes}, at {outcome.ratio:.2g}"
        )
    if wrong:
        print(f"\nThe smallest spec that fails:\n{smallest_failure(wrong[0])}")
    require(not wrong, "the trust suite: a wrong ok, or a job that failed")
    require(share >= LEAST_OK and COVERAGE[0] <= coverage <= COVERAGE[1], "the trust suite: pooled figures")
    require(apart.max(initial=0) < DISAGREEING, "the trust suite: a rewrite disagrees")


def trust(pool, first, count, words=()):
    report(list(pool.map(partial(outcomes_of, words), range(first, first + count))))
