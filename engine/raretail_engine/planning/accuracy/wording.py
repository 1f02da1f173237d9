"""What is said about the step and about rounding. Nothing here decides anything."""

import math

from raretail_engine.errors import printable
from raretail_engine.estimates.pooling import LOG_LARGEST
from raretail_engine.models.problem import Problem
from raretail_engine.planning.accuracy.pilot import CLOSE
from raretail_engine.planning.accuracy.refining import LARGEST_REFINEMENT, NOISELESS_RESOLVED
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.spec.job import sign_of
from raretail_engine.storage.plan import Accuracy, Bias, Gap


def _shorter(dt: float, factor: float) -> float:
    """By 2, 5, 10, 20 and so on, so that it still divides the horizon."""
    decade = 10.0 ** math.floor(math.log10(max(min(factor, 1e9), 2)))
    return dt / next(unit * decade for unit in (1, 2, 5, 10) if unit * decade >= min(max(factor, 2), 1e9))


def _remedy(problem: Problem, factor: float) -> str:
    if problem.is_continuous:
        return "a shorter step needs a larger budget"
    return f"dt = {_shorter(problem.dt, factor):.10g} would do, or leave dt out"


def _change(bias: Bias) -> str:
    if max(abs(bias.log_ratio), 2 * bias.error) < math.log(2):
        return f"{math.expm1(bias.log_ratio):+.1%} ± {bias.error:.1%}"
    ratio, low, high = (math.exp(min(bias.log_ratio + errors * bias.error, LOG_LARGEST)) for errors in (0, -2, 2))
    return f"a factor of {ratio:.2g} ({low:.2g} to {high:.2g})"


def _at(problem: Problem, bias: Bias) -> str:
    return f"{_change(bias)} at {threshold_in_words(sign_of(problem.spec) * bias.level + 0.0)}"


def of_lost_digits(accuracy: Accuracy, gap: Gap | None) -> Accuracy:
    lost = (
        f"{100 * min(gap.of_one_step, 1):.3g}% of each step's change of {printable(gap.variable)}"
        if gap
        else "too much"
    )
    reason = f'float32 rounding loses {lost}; use precision = "float64"'
    return accuracy.changed(doubt=reason, warnings=[f"The result is spoiled: {reason}."])


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _to_close(problem: Problem, gap: Gap) -> float:
    """By how much to shorten the step. Chaos parts paths at any, so there it need only follow the dynamics."""
    factor = max(gap.of_outcome, gap.of_one_step) / CLOSE
    return min(factor, gap.of_one_step / NOISELESS_RESOLVED[0]) if problem.traits.is_deterministic else factor


def of_a_step_too_long(problem: Problem, accuracy: Accuracy, gap: Gap | None) -> Accuracy:
    timescales = problem.timescales
    cause = "paths part from those at half the step"
    if gap:
        cause = f"one step of {printable(gap.variable)} differs from two half steps by {_percent(gap.of_one_step)}"
    if timescales.unstable_rate(problem.system.dynamics.scheme, problem.dt) is not None:
        cause = "the scheme is unstable"
    if timescales.fastest * problem.dt > 1:
        cause += f", as the equations are stiff, with a time scale of {1 / timescales.fastest:.2g}"
    factor = max(LARGEST_REFINEMENT, _to_close(problem, gap) if gap else 0, 4 * timescales.fastest * problem.dt)
    reason = f"the time step of {problem.dt:.6g} is too long: {cause}; {_remedy(problem, factor)}"
    return accuracy.changed(doubt=reason, warnings=[f"No point can be trusted, since {reason}."])


def of_other_steps(problem: Problem, accuracy: Accuracy, factor: float, coarsening: int) -> Accuracy:
    """For splitting."""
    other = f"{coarsening} times" if problem.is_continuous else "half"
    return of_the_step(problem, accuracy, factor, 0, f"Comparing with runs at {other} the step")


def of_the_step(problem: Problem, accuracy: Accuracy, factor: float, paths: int, how: str | None = None) -> Accuracy:
    scheme = problem.system.dynamics.scheme
    solved = (
        f"{'In continuous time, by' if problem.is_continuous else 'By'} the scheme {scheme} with dt = {problem.dt:.6g}."
    )
    if not accuracy.step:
        is_frugal = getattr(problem.spec.method, "max_trajectories", None)
        cause = "max_trajectories leaves too few paths" if is_frugal else "Too few paths came near a threshold"
        return accuracy.changed(notes=[f"{solved} {cause} to measure the step's bias."])
    worst = max(accuracy.step, key=lambda bias: abs(bias.log_ratio))
    included = "which the intervals include"
    if accuracy.compared == "distributions":
        included = "and the intervals include that figure, but not its error"
        how = how or (
            "Paths cannot be compared one by one here, as in chaos. Comparing distributions with runs at half the step"
        )
    how = how or f"Replaying {paths:,} paths at half the step"
    notes = [f"{solved} {how} puts its bias at {_at(problem, worst)}, {included}."]
    if accuracy.watching:
        most = max(accuracy.watching, key=lambda bias: abs(bias.log_ratio))
        notes.append(
            f"The extreme is looked at on those steps. Watching it all the time, which leaving dt out does, "
            f"would change the probability by {_at(problem, most)}."
        )
    return accuracy.changed(
        notes=notes,
        if_spoiled=f"the time step's bias may be beyond {100 * accuracy.tolerance:g}%; {_remedy(problem, factor)}",
    )
