"""Measures what float32 does to the estimate, by twins in float64."""

from collections.abc import Iterator

from raretail_engine.errors import printable
from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning.first_step import CLOSE
from raretail_engine.planning.job import Job
from raretail_engine.planning.step_bias import differences_of, is_beyond, tolerance_of, twin_comparisons
from raretail_engine.storage.plan import Finding

LOST_TO_ROUNDING = 0.01  # Of a step's change.


def applies(problem: Problem) -> bool:
    return problem.spec.precision == "float32"


def examine(job: Job) -> Iterator[Finding]:
    gap = job.plan.step.gaps.get("rounding")
    tolerance = tolerance_of(job.problem)
    comparisons = twin_comparisons(job.evidence, "rounding") if job.problem.traits.has_equations else []
    biases = [] if any(c.has_parted for c in comparisons) else differences_of(comparisons)
    job.record(accuracy=job.plan.accuracy.changed(rounding=biases, tolerance=tolerance))
    lost = f"{100 * min(gap.of_one_step, 1):.3g}% of each step's change of {printable(gap.variable)}" if gap else None
    loses_digits = not biases and gap is not None and gap.of_one_step > LOST_TO_ROUNDING and gap.of_outcome > CLOSE
    if loses_digits or any(is_beyond(bias, tolerance) for bias in biases):
        yield doubt("rounding", f'float32 rounding loses {lost or "too much"}; use precision = "float64"')
    elif biases:
        largest = max(abs(bias.log_ratio) for bias in biases)
        yield cleared("rounding", f"the same paths in float64 change the estimate by {largest:.1%} at most")
    elif lost:
        yield cleared("rounding", f"float32 rounding loses only {lost}")
    else:
        yield unchecked(
            "rounding", "the effect of float32 was not measured, since no path could be replayed in float64"
        )
