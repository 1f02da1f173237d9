"""What a spec means by its time step, and the scheme that goes with that."""

import re

from raretail_engine.equations.schemes.implicit import MAX_IMPLICIT_ROWS
from raretail_engine.equations.structure import has_additive_noise, is_noiseless
from raretail_engine.equations.system import has_a_matrix_in_its_noise, is_discrete
from raretail_engine.errors import refusal
from raretail_engine.models.kind import ModelKind
from raretail_engine.models.problem import Problem
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.method import Auto


def asks_for_continuous_time(spec: JobSpec, model: ModelKind) -> bool:
    is_differential = not is_discrete(model.equations)
    if spec.dt == "auto" and not is_differential:
        raise refusal("dt", "auto is for equations with drift and noise; this model takes steps of its own")
    return spec.dt == "auto" or (spec.dt is None and is_differential and model.longest_dt is None)


def _check_free_of_dt(problem: Problem) -> None:
    model = problem.model.equations
    texts = model.expressions | {f"model.parameters.{name}": str(value) for name, value in model.parameters.items()}
    if problem.spec.observable.over == "sum":
        raise refusal("dt", 'is required with over = "sum", which adds up steps; for an integral, use mean')
    for field, text in (
        texts | {"observable": problem.spec.observable.expression or "", "until": problem.spec.until or ""}
    ).items():
        if re.search(r"\bdt\b", text):
            raise refusal("dt", f"is required, since {field} uses it")


def _check_scheme(problem: Problem, scheme: str) -> None:
    dynamics = problem.system.dynamics
    if scheme == "rk4" and not is_noiseless(problem.system):
        raise refusal("model.scheme", "rk4 is for models without noise; leave it out, or choose weak2")
    if scheme == "heun" and not has_additive_noise(dynamics):
        noisy = next(e for e in dynamics.equations if dynamics.depends_on([n.factor for n in e.noises], "state"))
        name = problem.system.name_of(noisy.row).partition("[")[0]
        raise refusal(f"model.state.{name}.noise", "heun needs noise that is free of the state; choose weak2 or euler")
    if scheme == "implicit" and dynamics.jumps:
        raise refusal("model.scheme", "implicit needs steps of one length, which jumps cut short; leave it out")
    if scheme in ("implicit", "weak2") and has_a_matrix_in_its_noise(dynamics):
        raise refusal("model.scheme", f"{scheme} cannot take @ in the noise of a ring; leave it out")
    if scheme == "implicit" and dynamics.rows > MAX_IMPLICIT_ROWS:
        raise refusal("model.scheme", f"implicit takes up to {MAX_IMPLICIT_ROWS} numbers of state, not {dynamics.rows}")
    if scheme == "implicit" and not problem.is_continuous and not problem.timescales.allows_implicit(problem.dt):
        raise refusal("dt", "is too long for the implicit scheme: a mode grows more than e-fold in one step")


def _best_scheme(problem: Problem) -> str:
    if problem.is_continuous:
        return problem.timescales.scheme_for_any_step()
    if problem.model.catalogue_name:  # Its reference values are for these chains.
        return "euler" if problem.traits.makes_draws else "rk4"
    return problem.timescales.scheme_for(problem.dt)


def _warn_if_unstable(problem: Problem, scheme: str, warnings: list[str]) -> None:
    if (rate := problem.timescales.unstable_rate(scheme, problem.dt)) is None:
        return
    mode = (
        f"oscillates with a period of {6.283185 / abs(rate.imag):.3g}"
        if rate.imag
        else f"relaxes at the rate {-rate.real:.3g}"
    )
    warnings.append(
        f"The scheme {scheme} is unstable at dt = {problem.dt:.6g}: it does not damp a mode that {mode}, as the "
        "equations do. The answer is for that chain, and may be far from theirs. Leave out dt and scheme."
    )


def with_a_scheme(problem: Problem, warnings: list[str]) -> Problem:
    """With its scheme and its first step, and with `checks.step_bias` set where that is the default."""
    spec = problem.spec
    if not problem.is_differential:
        if spec.checks.step_bias:
            raise refusal("checks.step_bias", "is for equations with drift and noise; try checks.time_step")
        return problem
    if problem.is_continuous:
        _check_free_of_dt(problem)
        if spec.checks.step_bias is False and problem.has_step_bias:
            raise refusal("checks.step_bias", "cannot be turned off in continuous time; give a dt")
    if not problem.has_step_bias:
        if spec.checks.step_bias:
            raise refusal("checks.step_bias", "jumps alone are simulated exactly, so there is no bias to measure")
        return problem.with_first_step()
    scheme = spec.model.scheme or _best_scheme(problem)
    _check_scheme(problem, scheme)
    is_chain = bool(spec.model.scheme or problem.model.catalogue_name)
    checks = spec.checks
    if checks.step_bias is None and (problem.is_continuous or (isinstance(spec.method, Auto) and not is_chain)):
        checks = checks.model_copy(update={"step_bias": True})
    if not problem.is_continuous:
        _warn_if_unstable(problem, scheme, warnings)
    return problem.changed(model=spec.model.model_copy(update={"scheme": scheme}), checks=checks).with_first_step()
