"""Checks that a method suits its model, and that it fits within the limits."""

import numpy as np

from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES
from raretail_engine.equations.proposals import draw_blocks
from raretail_engine.errors import refusal
from raretail_engine.models.problem import Problem
from raretail_engine.planning.budget import default_budget
from raretail_engine.planning.first_step import first_trajectory_steps, with_twins
from raretail_engine.planning.guards.requested_checks import check_groups
from raretail_engine.planning.learning.fluctuation import check_solvable
from raretail_engine.planning.strategies.given import estimate_group
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.particles.symmetric import at_any_site, sites_of
from raretail_engine.samplers.routes.starts import stepped_draws
from raretail_engine.samplers.settings import Settings, clone_scales
from raretail_engine.samplers.shift_table import MAX_ENTRIES, MAX_PATTERNS, size_of
from raretail_engine.spec.job import has_few_trajectories
from raretail_engine.spec.method import (
    SCOUTS_PER_TURN,
    Auto,
    BruteForce,
    FixedMethod,
    Importance,
    NonInteracting,
    Perturbing,
    Proposing,
    Selecting,
    Splitting,
    Symmetric,
    TiltedGaussian,
)
from raretail_engine.spec.rules import AnyRule, Exponential, FluctuationPath, Learned, Rank
from raretail_engine.storage.plan import Plan

MIN_AUTO_PARTICLES = 100
MIN_TRAJECTORIES = 20
CONTINUOUS_MULTIPLE = 5  # Choosing the step takes some too.
FEW_TRAJECTORIES_REFINEMENT = 64  # The most, where the budget is in trajectories.
MAX_PATH_VALUES = 50_000
LEAST_PLAIN_SHARE = 0.001
LARGEST_SHIFT = 1e3
LARGEST_COEFFICIENT = 1e100
IDLE_THRESHOLD = 1e-9
_UNDOES_BOOSTS = "particles that do not interact would lose the paths that were boosted; use genealogical, or"
_NO_NOISE = (
    "this model is deterministic, so the copies made at a selection would never part; "
    "set a small clone_noise, or use the auto method, which chooses one"
)


def _never_parts(problem: Problem) -> bool:
    """A noise whose size is set to zero, as a sweep may do, is no reason to refuse a job."""
    return problem.traits.is_deterministic and not problem.traits.makes_draws


def _check_few_trajectories(problem: Problem, trajectories: int, limits: Limits) -> None:
    fewest = MIN_TRAJECTORIES * (CONTINUOUS_MULTIPLE if problem.is_continuous else 1)
    if trajectories < fewest:
        raise refusal("method.max_trajectories", f"must be at least {fewest}")
    limits.check("max_model_steps", "method.max_trajectories", trajectories * problem.trajectory_steps, "model steps")
    if not has_few_trajectories(problem.spec):
        return
    limits.check_memory(Settings(problem, BruteForce(particles=trajectories)), "method.max_trajectories")
    for check in ("noise", "time_step"):
        if getattr(problem.spec.checks, check):
            raise refusal(f"checks.{check}", "needs more runs than few trajectories allow; use a method of your own")


def _admit_auto(problem: Problem, method: Auto, limits: Limits) -> tuple[Auto, int, int]:
    if method.score:
        problem.system.fork().expression(method.score, "method.score")
    if method.clone_noise == 0 and _never_parts(problem):
        raise refusal(
            "method.clone_noise", "this model is deterministic, so clones need noise; leave it out to have it chosen"
        )
    steps = problem.trajectory_steps
    is_refined = problem.is_continuous and has_few_trajectories(problem.spec)
    default = default_budget(problem)
    if method.max_trajectories:
        default = (
            method.max_trajectories
            * first_trajectory_steps(problem)
            * (FEW_TRAJECTORIES_REFINEMENT if is_refined else 1)
        )
        _check_few_trajectories(problem, method.max_trajectories, limits)
    budget = method.max_model_steps or min(default, limits.max_model_steps)
    budget = min(budget, default) if method.max_trajectories and not is_refined else budget
    limits.check("max_model_steps", "method.max_model_steps", budget, "model steps")
    if budget < MIN_TRAJECTORIES * steps:
        raise refusal(
            "method.max_model_steps", f"must allow {MIN_TRAJECTORIES} trajectories, of {steps:,} model steps each"
        )
    smallest = Settings(problem, BruteForce(particles=MIN_AUTO_PARTICLES))
    limits.check_memory(smallest, "model")
    typical = Settings(problem, BruteForce(particles=4000, selections=min(problem.steps, 128)))
    return (
        method.model_copy(update={"max_model_steps": budget}),
        budget,
        min(typical.bytes_needed, limits.max_run_bytes),
    )


def _check_tilted_gaussian(problem: Problem, method: TiltedGaussian) -> None:
    spec = problem.spec
    if problem.model.catalogue_name != "gaussian":
        raise refusal("method.name", "tilted_gaussian is for the gaussian model alone")
    if (spec.observable.expression, spec.observable.over, spec.spin_up) != ("x", "final", 0):
        raise refusal("observable", "tilted_gaussian estimates the final value of x, with no spin-up")
    if not 1e-50 < abs(spec.model.numbers["sd"]) < 1e50:
        raise refusal("model.parameters.sd", "must lie between 1e-50 and 1e50")
    for index, rule in enumerate(method.weights):
        if not isinstance(rule, Exponential):
            raise refusal(f"method.weights[{index}].kind", "tilted_gaussian takes exponential weights")


def _check_symmetric(problem: Problem, method: Symmetric) -> None:
    if not at_any_site(problem):
        raise refusal(
            "method.name",
            "symmetric needs deterministic rings whose sites are alike, a random start, and the final value or a "
            "first passage of an observable that names its sites by number, such as x[0]",
        )
    if method.particles < (fewest := 2 * SCOUTS_PER_TURN * sites_of(problem)):
        raise refusal("method.particles", f"must be at least {fewest:,} on this ring")


def _check_shifts(problem: Problem, method: Importance) -> None:
    dynamics = problem.system.dynamics
    if not problem.traits.has_equations:
        raise refusal("method.name", "importance needs equations, whose draws can be seen")
    if dynamics.jumps or dynamics.histories:
        raise refusal("method.name", "importance does not take jumps or delays; use the auto method")
    if sum(shift.share for shift in method.shifts) > 1 - LEAST_PLAIN_SHARE:
        raise refusal("method.shifts", f"must leave {LEAST_PLAIN_SHARE:g} of the particles to the model's own law")
    stepped = set(stepped_draws(problem))
    for index, shift in enumerate(method.shifts):
        field = f"method.shifts[{index}]"
        if any(move.draw >= dynamics.normals + dynamics.uniforms for move in shift.initial):
            raise refusal(f"{field}.initial", f"the model has {dynamics.normals + dynamics.uniforms} draws, from 0")
        if not {move.draw for move in shift.kick} | {push.draw for push in shift.pushes} <= stepped:
            raise refusal(field, f"a step has {len(stepped)} draws, and this names another")
        if any(len(push.times) != len(push.rates) or any(np.diff(push.times) <= 0) for push in shift.pushes):
            raise refusal(f"{field}.pushes", "times must increase, with one rate for each")
        if shift.initial_scale > 1 and (shift.initial or shift.pushes or shift.kick):
            raise refusal(f"{field}.initial_scale", "goes in a shift of its own")
        if shift.kick and not -problem.spec.spin_up <= shift.kick_time <= problem.horizon - problem.dt / 2:
            raise refusal(f"{field}.kick_time", "must be the beginning of a step")
        rates = (abs(rate) * problem.dt**0.5 for push in shift.pushes for rate in push.rates)
        if max([*rates, *(abs(move.by) for move in shift.initial + shift.kick)], default=0) > LARGEST_SHIFT:
            raise refusal(field, f"a draw can be moved by at most {LARGEST_SHIFT:g} standard deviations")
        if shift.kicks > 1:
            steps = np.round(np.arange(min(shift.copies, MAX_PATTERNS)) * shift.spacing / problem.dt)
            fit = steps[-1] <= problem.spin_up_steps + round(shift.kick_time / problem.dt) and all(np.diff(steps))
            is_apart = not {move.draw for move in shift.kick} & {push.draw for push in shift.pushes}
            if not (shift.kick and shift.kicks <= shift.copies and fit and is_apart):
                raise refusal(
                    f"{field}.kicks", "needs that many copies of a kick, at distinct steps and on unpushed draws"
                )
        if shift.spacing > problem.horizon + problem.spec.spin_up:
            raise refusal(f"{field}.spacing", "is longer than the whole time")
    patterns, entries = size_of(problem, method.shifts)
    if patterns > MAX_PATTERNS or entries > MAX_ENTRIES:
        raise refusal(
            "method.shifts", f"the limits are {MAX_PATTERNS:,} copies in all, and {MAX_ENTRIES:,} moved draws"
        )


def _check_look_ahead(problem: Problem, method: Selecting) -> None:
    if not problem.traits.is_deterministic or problem.traits.takes_segments:
        raise refusal("method.look_ahead", "needs deterministic equations, or a deterministic Python model")
    if method.perturb != "all":
        raise refusal(
            "method.look_ahead",
            'needs perturb = "all": a noise for clones alone would spoil just the paths that look best, and so bias '
            "the estimate",
        )


def check_proposal(problem: Problem, method: Proposing) -> None:
    if method.boost_jumps and not problem.traits.has_jumps:
        raise refusal("method.boost_jumps", "this model has no jumps")
    for key in ("boost_draws", "tilt"):
        if getattr(method, key) and not problem.traits.has_equations:
            raise refusal(f"method.{key}", "needs equations, whose draws can be seen")
        if getattr(method, key) and getattr(method, "stratified_noise", None):
            raise refusal(f"method.{key}", "does not go with stratified_noise")
    if not (tilt := method.tilt):
        return
    if problem.spec.passage_time or (isinstance(method, Splitting) and len(tilt.rates) > 1):
        raise refusal("method.tilt", "splitting takes a tilt with one span of time, and a passage time takes none")
    draws = len(draw_blocks(problem.system.dynamics))
    for key, width in (("rates", len(problem.jump_routes.ranks)), ("shifts", draws), ("scales", draws)):
        if [len(row) for row in getattr(tilt, key)] != [width] * len(tilt.rates):
            raise refusal(f"method.tilt.{key}", f"needs {len(tilt.rates)} row(s) of {width} number(s) for this model")


def _check_selecting(problem: Problem, method: Selecting, settings: Settings) -> None:
    if method.look_ahead:
        _check_look_ahead(problem, method)
    if _never_parts(problem) and not method.clone_noise and len(settings.stops) > 2:
        raise refusal("method.clone_noise", _NO_NOISE)
    if isinstance(method, NonInteracting) and settings.max_particles < method.particles:
        raise refusal("method.max_particles", "must be at least `particles`")
    selects = (method.ess_threshold or 1) > IDLE_THRESHOLD
    if method.boost_jumps and selects and isinstance(method, NonInteracting):
        raise refusal("method.boost_jumps", f"{_UNDOES_BOOSTS} ess_threshold = {IDLE_THRESHOLD:g} for no selection")
    if method.stratified_noise:
        noises = problem.traits.normal_noises
        if not 0 < noises <= MAX_STRATIFIED_NOISES:
            raise refusal(
                "method.stratified_noise",
                f"needs equations with 1 to {MAX_STRATIFIED_NOISES} normal noises, and no jumps",
            )
        if len(method.stratified_noise) != noises or not 1e-100 < max(map(abs, method.stratified_noise)) < 1e100:
            raise refusal("method.stratified_noise", f"needs {noises} number(s), one for each noise, not all zero")


def _check_rule(problem: Problem, method: FixedMethod, rule: AnyRule, field: str) -> Settings:
    settings = Settings(problem, method, rule, field=field)
    tables = [settings.coefficients, settings.profiles if settings.profiles is not None else 0.0]
    if max(np.abs(table).max() for table in tables) > LARGEST_COEFFICIENT:
        raise refusal(field, f"numbers in a weight must lie within {LARGEST_COEFFICIENT:g} of zero")
    if isinstance(method, NonInteracting) and rule.binning():
        raise refusal(f"{field}.kind", "bins make particles interact; use the genealogical method")
    if isinstance(rule, Learned) and (rule.flat_share or rule.safeguard) and not rule.profiles:
        raise refusal(f"{field}.profiles", "is needed with flat_share or safeguard")
    if isinstance(rule, Rank) and isinstance(method, NonInteracting):
        raise refusal(f"{field}.kind", "ranks make particles interact; use the genealogical method")
    if isinstance(rule, Rank) and rule.coefficients and not rule.features:
        raise refusal(f"{field}.features", "is needed with coefficients")
    if isinstance(rule, FluctuationPath):
        check_solvable(problem, rule, field)
    return settings


def warn_of_clone_noise(problem: Problem, warnings: list[str]) -> None:
    """And refuses one for a variable that is not there."""
    method = problem.spec.method
    if isinstance(method, Auto | Selecting | Splitting) and method.clone_noise and not problem.traits.is_deterministic:
        warnings.append(
            "This model has its own noise, so it needs no clone_noise, which biases the tail beyond the error bars."
        )
    if isinstance(method, Perturbing) and method.clone_scales:
        clone_scales(problem, method.clone_scales)


def admit_method(problem: Problem, limits: Limits) -> tuple[Auto | FixedMethod, int, int]:
    """The method with its defaults filled in, its model steps, and the bytes that one run needs."""
    method = problem.spec.method
    assert not isinstance(method, Splitting)
    if isinstance(method, Auto):
        return _admit_auto(problem, method, limits)
    if isinstance(method, Proposing):
        check_proposal(problem, method)
    if isinstance(method, TiltedGaussian):
        _check_tilted_gaussian(problem, method)
    if isinstance(method, Importance):
        _check_shifts(problem, method)
    if isinstance(method, Symmetric):
        _check_symmetric(problem, method)
    if isinstance(method, BruteForce | Importance | Symmetric):
        if isinstance(method, BruteForce) and method.clone_noise and method.selections is None:
            raise refusal("method.selections", "is needed with clone_noise: it gives the times of the perturbations")
        groups = [estimate_group(method)]
        every = [Settings(problem, method)]
    else:
        groups = [estimate_group(method, index, rule) for index, rule in enumerate(method.weights)]
        every = [_check_rule(problem, method, rule, f"method.weights[{k}]") for k, rule in enumerate(method.weights)]
    if isinstance(method, Selecting):
        _check_selecting(problem, method, every[0])
    if len(every[0].stops) * len(every[0].probes.tracked) > MAX_PATH_VALUES:
        raise refusal("paths", f"selections times expressions may be at most {MAX_PATH_VALUES:,}")
    largest = max(every, key=lambda settings: settings.bytes_needed)
    limits.check_memory(
        largest, "method.max_particles" if getattr(method, "max_particles", None) else "method.particles"
    )
    groups = [with_twins(problem, Plan(), group) for group in groups]
    groups += check_groups(problem, groups)
    steps = sum(group.method.replicas * group.steps_per_run(problem) for group in groups)
    limits.check("max_runs", "method.replicas", sum(group.method.replicas for group in groups), "runs")
    limits.check("max_model_steps", "method.replicas", steps, "model steps")
    if isinstance(method, NonInteracting):
        method = method.model_copy(update={"max_particles": largest.max_particles})
    return method, steps, largest.bytes_needed
