"""Checks the questions whose paths end at times of their own, and the methods that answer them."""

from raretail_engine.admission.methods import check_proposal
from raretail_engine.admission.traps import check_equalities_in_until
from raretail_engine.equations.schemes.start import initial_state, value_at
from raretail_engine.equations.schemes.until import TESTS, written_out
from raretail_engine.equations.tree import DRAWS
from raretail_engine.errors import refusal
from raretail_engine.models.problem import Problem
from raretail_engine.planning.budget import default_budget
from raretail_engine.planning.first_step import first_trajectory_steps
from raretail_engine.planning.strategies.splitting import as_splitting
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.splitting.settings import SplittingSettings
from raretail_engine.spec.job import JobSpec, sign_of
from raretail_engine.spec.method import MAX_RUN_STEPS, Auto, BruteForce, FixedMethod, Splitting
from raretail_engine.spec.model import Observable

MAX_PASSAGE_THRESHOLDS = 100
FEWEST_STEPS = 10_000
FEWEST_PARTICLES = 64
NO_NOISE = "this model is deterministic, so branches would never part; set a small clone_noise, or use brute_force"


def observable_for(spec: JobSpec) -> Observable:
    """Refuses what does not go together. A passage time is that of an extreme."""
    if spec.probabilities and spec.thresholds is not None:
        raise refusal("probabilities", "give either thresholds or probabilities")
    if not spec.passage_time:
        return spec.observable
    for key in ("horizon", "until", "probabilities"):
        if getattr(spec, key):
            raise refusal(key, "a passage time is that of paths which go on until they pass; leave this out")
    if spec.thresholds is None:
        raise refusal("thresholds", "is required with passage_time")
    extreme = "max" if spec.tail == "upper" else "min"
    if spec.observable.over not in ("final", extreme):
        raise refusal("observable.over", 'leave it out for a passage time; for a fall, set tail = "lower"')
    return spec.observable.model_copy(update={"over": extreme})


def _check_the_start(problem: Problem) -> None:
    """Where it is known."""
    spec = problem.spec
    system = problem.fork_system()
    dynamics = system.dynamics
    is_random = dynamics.depends_on([equation.initial for equation in dynamics.equations], *DRAWS)
    if is_random or spec.spin_up or not problem.traits.has_equations:
        return
    state = initial_state(system, 0.0)
    if problem.stepping.until and value_at(system, problem.stepping.until.holds, state, 0.0):
        raise refusal("until", "holds at the start, so every path would end at once; start elsewhere, or add `t > 0`")
    start = value_at(system, problem.observable, state, 0.0)
    for threshold in spec.thresholds if spec.passage_time and isinstance(spec.thresholds, list) else []:
        if sign_of(spec) * (start - threshold) > 0 or (spec.inclusive and start == threshold):
            hint = 'for a fall, set tail = "lower"' if spec.tail == "upper" else 'for a rise, set tail = "upper"'
            raise refusal("thresholds", f"the observable starts at {start:.6g}, which is past {threshold:g}; {hint}")


def _check_the_question(problem: Problem, words: set[str]) -> None:
    spec = problem.spec
    until = problem.stepping.until
    if until and written_out(problem.system.dynamics.lets, until.holds).op not in TESTS:
        raise refusal("until", "must be a test of the state or of t, such as x < 0")
    if "horizon" in words and not spec.horizon and "horizon" not in problem.system.scope.own_names:
        raise refusal("horizon", "is required, since an expression uses it")
    if spec.precision != "float64":
        raise refusal("precision", "paths that end at times of their own are kept in float64; leave it out")
    if spec.passage_time and isinstance(spec.thresholds, list) and len(spec.thresholds) > MAX_PASSAGE_THRESHOLDS:
        raise refusal("thresholds", f"passage times are for at most {MAX_PASSAGE_THRESHOLDS}")
    check_equalities_in_until(problem)
    _check_the_start(problem)


def _check_splitting(problem: Problem, method: Splitting) -> None:
    features = len(method.features or [])
    if features != len(method.coefficients or []) or (method.cycles and features != len(method.cycles.distance)):
        raise refusal("method.coefficients", "needs one for each of `features`, as does cycles.distance")
    if bool(method.cycles) != bool(problem.spec.passage_time and features and method.killed_fraction):
        raise refusal("method.cycles", "goes with `features` in a passage time, and only there")
    if not method.killed_fraction:
        return
    if method.particles < 2:
        raise refusal("method.particles", "splitting needs at least 2")
    if problem.traits.is_deterministic and not problem.traits.makes_draws and not method.clone_noise:
        raise refusal("method.clone_noise", NO_NOISE)
    if problem.spec.passage_time and problem.depends_on_time:
        raise refusal(
            "method.name", "cycles need a model that is free of t; use brute_force, or a variable for a phase"
        )


def admit_stopping(problem: Problem, limits: Limits, words: set[str]) -> tuple[Auto | FixedMethod, int, int]:
    """As `admit_method`. `words` are the names in the spec's expressions."""
    method = problem.spec.method
    if not isinstance(method, Auto | Splitting | BruteForce):
        raise refusal("method.name", "with until or passage_time, the methods are auto, splitting and brute_force")
    if isinstance(method, BruteForce) and method.clone_noise:
        raise refusal("method.clone_noise", "with until or passage_time, brute force takes no noise")
    _check_the_question(problem, words)
    if isinstance(method, Splitting):
        check_proposal(problem, method)
    scored = method if isinstance(method, Splitting) else Splitting(score=getattr(method, "score", None))
    _ = SplittingSettings(problem, scored).blueprint  # Checks the score, and the expressions in `paths`.
    if isinstance(method, Auto):
        budget = method.max_model_steps or min(default_budget(problem), limits.max_model_steps)
        if method.max_trajectories and not problem.spec.horizon:
            raise refusal("method.max_trajectories", "needs a horizon, for their length; give max_model_steps instead")
        if method.max_trajectories:
            budget = min(budget, method.max_trajectories * first_trajectory_steps(problem))
        limits.check("max_model_steps", "method.max_model_steps", budget, "model steps")
        if budget < FEWEST_STEPS:
            raise refusal(
                "method.max_trajectories" if method.max_trajectories else "method.max_model_steps",
                f"must allow at least {FEWEST_STEPS:,} model steps",
            )
        smallest = SplittingSettings(problem, Splitting(particles=FEWEST_PARTICLES))
        limits.check_memory(smallest, "model")
        typical = smallest.bytes_needed * FEWEST_PARTICLES
        return method.model_copy(update={"max_model_steps": budget}), budget, min(typical, limits.max_run_bytes)
    splitting = as_splitting(problem, method, limits)
    _check_splitting(problem, splitting)
    settings = SplittingSettings(problem, splitting)
    limits.check_memory(settings)
    limits.check("max_runs", "method.replicas", method.replicas, "runs")
    if (getattr(method, "max_model_steps", None) or 0) > MAX_RUN_STEPS:
        raise refusal("method.max_model_steps", f"one run takes at most {MAX_RUN_STEPS:,}; add replicas instead")
    steps = method.replicas * (splitting.max_model_steps or 0)
    limits.check("max_model_steps", "method.replicas", steps, "model steps")
    return splitting if isinstance(method, Splitting) else method, steps, settings.bytes_needed
