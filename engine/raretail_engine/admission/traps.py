"""What is easily typed, and seldom meant."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from raretail_engine.equations.schemes.start import initial_rates
from raretail_engine.equations.schemes.until import written_out
from raretail_engine.equations.structure import STAIRCASES, moves_with_the_flow
from raretail_engine.equations.syntax import names_in
from raretail_engine.equations.tree import DRAWS, Dynamics, Node
from raretail_engine.errors import refusal
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.particles.jump_failures import NEGATIVE_RATE
from raretail_engine.spec.fields import JOB_KEYS
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.model import Event, Jump, field_of

MAX_REMEMBERED = 1_000_000  # Numbers of one particle's history.
FEW_STEPS = 1000  # Beyond these, the trapezoid's ends change a probability of 1e-6 by less than 2%.
NEVER_EQUAL = "a variable with drift or noise is never exactly equal to anything; write <= or >="
BINARY_DIGITS = 20  # Multiples of a step with no more after the point are exact.


def check_delays_and_rates(problem: Problem) -> None:
    system = problem.system
    dynamics = system.dynamics
    if system.memories and not problem.traits.has_equations:
        raise refusal("observable", "lag needs equations; keep the past in the model's own state")
    if dynamics.extremes and not problem.traits.has_equations:
        raise refusal("observable", "a running extreme needs equations; keep it in the model's own state")
    if problem.dt * (1 - 1e-9) > (gap := min(system.scope.event_gaps, default=problem.dt)):
        raise refusal("dt", f"must be at most the shortest time between an event's firings, {gap:.6g}")
    for index, event in enumerate(dynamics.events.each if dynamics.events else ()):
        if event.test and problem.is_differential and _slides(dynamics, event.test, "t"):
            field = field_of("events", index, (problem.spec.model.events or [])[index])
            raise refusal(f"{field}.when", f"{NEVER_EQUAL}, or for a given time `at`")
    lags = (node for node in dynamics.nodes(*dynamics.step_roots) if node.op == "lag" and not node.uses("delay"))
    shortest = min((system.scope.constants[node.args[0].index] for node in lags), default=problem.dt)
    if problem.is_differential and shortest < problem.dt * (1 - 1e-9):
        raise refusal("dt", f"must be at most the shortest delay, {shortest:.6g}; or leave it out")
    if (remembered := dynamics.stored_rows - dynamics.rows) > MAX_REMEMBERED:
        message = f"the delays need {remembered:,} past numbers at a step of {problem.dt:.3g}"
        raise refusal("model", f"{message}; the limit is {MAX_REMEMBERED:,}")
    if dynamics.depends_on([equation.initial for equation in dynamics.equations], *DRAWS):
        return
    pairs = zip(problem.spec.model.jumps or [], initial_rates(system, -problem.spec.spin_up), strict=True)
    for index, (jump, rates) in enumerate(pairs):
        if (rates < 0).any():
            raise refusal(
                f"{field_of('jumps', index, jump)}.rate", f"is {rates.min():.6g} at the start. {NEGATIVE_RATE}"
            )


def _names(value: Any) -> set[str]:
    """In all the text of a part of a spec."""
    if isinstance(value, dict | list):
        return set().union(*map(_names, value.values() if isinstance(value, dict) else value))
    return names_in(value) if isinstance(value, str) else set()


def names_used(spec: JobSpec) -> set[str]:
    model = spec.model
    causes: list[Jump | Event] = [*(model.jumps or []), *(model.events or [])]
    jumps = [[*(each.change or ()), *(each.set or ())] for each in causes]
    used = _names([spec.model_dump(include={"observable", "until", "paths", "method"}), jumps])
    return used | _names(model.model_dump(include={"parameters", "copula"})) | _names(model.expressions)


def _unused(spec: JobSpec) -> Iterator[str]:
    model = spec.model
    used = names_used(spec)
    for table, names in (("parameters", model.parameters), ("let", model.let)):
        for name in sorted(names.keys() - used):
            if name in JOB_KEYS:
                yield (
                    f"model.{table}.{name} is not used by the model, and is not the job's {name}. In TOML, the job's "
                    "keys go above the first [table]."
                )
    if unused := sorted(model.parameters.keys() - used - set(JOB_KEYS)):
        yield f"Nothing uses the parameter{'s' * (len(unused) > 1)} {', '.join(unused)}."


def _has_a_sliding_equality(dynamics: Dynamics, root: Node, slides: Callable[[Node], bool]) -> bool:
    """Whether == or != compares something that moves continuously with a leaf that `slides`."""

    def runs_with_it(side: Node) -> bool:
        pending, seen = [side], set()
        while pending:
            if slides(node := pending.pop()):
                return True
            if node.op == "let" and node.index not in seen:
                seen.add(node.index)
                pending.append(dynamics.lets[node.index])
            pending.extend(() if node.op in STAIRCASES else node.args[node.op == "where" :])
        return False

    return any(node.op in ("==", "!=") and any(map(runs_with_it, node.args)) for node in root.walk())


def _slides(dynamics: Dynamics, test: Node, *leaves: str) -> bool:
    """Whether the test needs a variable with drift or noise, or one of these leaves, to equal something."""

    def slides(node: Node) -> bool:
        return node.op in leaves or (node.op == "state" and moves_with_the_flow(dynamics, node))

    return _has_a_sliding_equality(dynamics, written_out(dynamics.lets, test), slides)


def check_equalities_in_until(problem: Problem) -> None:
    until = problem.stepping.until
    if problem.is_differential and until and _slides(problem.system.dynamics, until.holds):
        raise refusal("until", NEVER_EQUAL)


def _equality_on_time(problem: Problem) -> Iterator[str]:
    system = problem.system
    if not problem.is_differential and (problem.dt * 2**BINARY_DIGITS).is_integer():
        return
    until = {"until": problem.stepping.until.holds} if problem.spec.until and problem.stepping.until else {}
    for field, root in (system.fields | {"observable": problem.observable} | until).items():
        whole = system.dynamics.lets[root.index] if field.startswith("model.let.") else root
        if _has_a_sliding_equality(system.dynamics, whole, lambda node: node.op == "t"):
            why = "an instant has no effect" if problem.is_differential else "3*0.1 is not 0.3 in floating point"
            instead = "abs(t - 0.3) < 0.05" if problem.is_differential else "abs(t - 0.3) < dt/2"
            yield f"{field} uses == or != on t, which may never match: {why}. Test an interval, as in {instead}."


def _about_steps(problem: Problem, given: JobSpec) -> Iterator[str]:
    model = given.model
    if not any(variable.step for variable in model.state.values()):
        return
    uses_dt = "dt" in _names(model.model_dump(include={"parameters", "state", "let"}))
    if uses_dt and given.dt is None:
        yield "The steps use dt, but the spec gives none, so it is 1. Give dt, or write drift and noise instead."
    if given.observable.over == "mean" and not uses_dt and problem.steps < FEW_STEPS:
        yield (
            'over = "mean" is the trapezoidal average, which counts the initial value and the last step by half. For '
            f'the plain mean of the steps, use over = "sum" and divide the expression by {problem.steps}.'
        )


def _about_events(problem: Problem) -> Iterator[str]:
    if not problem.hits_its_events:
        advice = " Times with fewer digits, as shares of the horizon, are met exactly." * problem.is_continuous
        yield f"Some events' times fall between steps of {problem.dt:.6g}, so they fire at their step's end.{advice}"


def _about_tails(given: JobSpec) -> Iterator[str]:
    for field, text in (given.model.expressions | {"observable": given.observable.expression or ""}).items():
        if re.search(r"\b1(\.0?)?\s*([-+]\s*erf|-\s*normal_cdf)\s*\(", text):
            yield (
                f"{field} takes a tail of the normal law as a difference from 1, which loses it beyond about 1e-16. "
                "Write normal_cdf(x) for the lower tail and normal_cdf(-x) for the upper. model.copula joins draws."
            )


def traps_in(problem: Problem, given: JobSpec) -> list[str]:
    """Warnings, for equations that were typed."""
    if not given.model.state:
        return []
    return [
        *_unused(given),
        *_equality_on_time(problem),
        *_about_steps(problem, given),
        *_about_events(problem),
        *_about_tails(given),
        *dict.fromkeys(problem.system.scope.hints),
    ]
