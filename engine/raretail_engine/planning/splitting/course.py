"""The stages in order: for a passage time a survey, for `auto` pilots, and then the estimate with its checks."""

import math

from raretail_engine.equations.syntax import names_in
from raretail_engine.estimates.endings import LOWEST
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.planning.accuracy.refining import LARGEST_REFINEMENT, has_blown_up, started_afresh
from raretail_engine.planning.splitting import rounds, wording
from raretail_engine.planning.splitting.relaxation import Relaxation, relaxation, trap_search
from raretail_engine.planning.splitting.scoring import KILLED_FRACTION, Trial, best_of, next_pilot, trials_of
from raretail_engine.planning.splitting.scouting import Scout, coarsening_of
from raretail_engine.planning.splitting.step import accuracy_of
from raretail_engine.planning.tuner import half_noise
from raretail_engine.planning.tuner.design import rounded
from raretail_engine.results.jobs import Tuning
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.splitting.settings import MAX_RUN_STEPS
from raretail_engine.spec.job import Checks
from raretail_engine.spec.method import Auto, BruteForce, Splitting
from raretail_engine.storage.plan import Group, Plan

# By default, a run that was set by hand may take so many steps for each particle, and at least so many in all.
STEPS_PER_PARTICLE = 500_000
UNKNOWN_STEPS_PER_PARTICLE = 40_000
FEWEST_PARTICLES_PAID_FOR = 100
SECONDS_PER_UNKNOWN_STEP = 3e-7
LEAST_SECONDS_PER_STEP = 1e-8
FIRST_RUNS = 2
FIRST_FAMILIES = 125
MIN_PARTICLES = 500
MAX_PARTICLES = 20_000
PLAIN_PARTICLES = 128  # For a passage time.
FIRST_ROUND_SHARE = 0.25  # Of what is left of the budget, at most.
AMPLE = 30  # Times its expected cost: a run's budget, if there is so much.
REFINEMENT_MARGIN = 3
DIGITS = 2


def as_splitting(problem: Problem, method: Splitting | BruteForce, limits: Limits) -> Splitting:
    """With its budget. Brute force is splitting that kills none."""
    if isinstance(method, BruteForce):
        method = Splitting(particles=method.particles, replicas=method.replicas, killed_fraction=0)
    each = STEPS_PER_PARTICLE if problem.traits.has_equations else UNKNOWN_STEPS_PER_PARTICLE
    each = max(each, AMPLE * problem.trajectory_steps * coarsening_of(problem))
    default = each * max(method.particles, FEWEST_PARTICLES_PAID_FOR)
    default = min(default, MAX_RUN_STEPS, limits.max_model_steps // method.replicas)
    return method.model_copy(update={"max_model_steps": method.max_model_steps or default})


def depends_on_time(problem: Problem) -> bool:
    """As far as can be seen. A Python model's own steps are tried when it runs."""
    texts = (getattr(problem.spec.method, "score", None) or "", *(getattr(problem.spec.method, "features", None) or []))
    is_forced = problem.traits.has_equations and not problem.traits.is_autonomous
    is_observed = problem.system.dynamics.depends_on([problem.observable], "t")
    return is_forced or is_observed or any("t" in names_in(text) for text in texts)


def _can_split(problem: Problem) -> bool:
    traits = problem.traits
    method = problem.spec.method
    if isinstance(method, BruteForce) or (isinstance(method, Splitting) and not method.killed_fraction):
        return False
    is_timed = problem.spec.passage_time and depends_on_time(problem)
    return not is_timed and not (traits.is_deterministic and not getattr(method, "clone_noise", None))


def _run_budget(scout: Scout, method: Splitting, least: float) -> Splitting:
    """So that the first round cannot overrun the job's budget."""
    runs = method.replicas * len(rounds.with_companions(scout.problem, Group(role="estimate", method=method)))
    most = min(least, MAX_RUN_STEPS, scout.steps_left / FIRST_RUNS / runs)
    return method.model_copy(update={"max_model_steps": max(int(most), 1)})


def _sized(scout: Scout, best: Trial) -> Splitting:
    """The pilot's settings, with the particles that should about meet the target."""
    method = scout.method_of(best.group)
    steps_each = best.steps / best.particles * coarsening_of(scout.problem)
    wanted = FIRST_FAMILIES * best.particles / best.families if best.families else 0.0
    wanted = 0.0 if best.is_spoiled_by_cuts else wanted
    particles = min(max(wanted / FIRST_RUNS, MIN_PARTICLES), MAX_PARTICLES)
    particles = min(
        particles, FIRST_ROUND_SHARE * scout.steps_left / FIRST_RUNS / max(steps_each, 1) / rounds.RUN_MARGIN
    )
    changes: dict[str, object] = {"particles": max(int(rounded(max(particles, 1), DIGITS)), 2), "replicas": FIRST_RUNS}
    if not method.cycles and method.coefficients == scout.first_coefficients:  # The other features would cost time.
        changes |= {"features": None, "coefficients": None, "score": getattr(scout.problem.spec.method, "score", None)}
    least = (method.max_model_steps or 0) * (1 if best.is_spoiled_by_cuts else coarsening_of(scout.problem))
    ample = 0 if best.is_spoiled_by_cuts else AMPLE * particles * steps_each
    return _run_budget(scout, method.model_copy(update=changes), max(least, ample))


def _plain_waits(scout: Scout) -> Splitting:
    method = scout.problem.spec.method
    if isinstance(method, Splitting | BruteForce):
        sized = as_splitting(scout.problem, method, scout.limits)
        return Splitting(**sized.model_dump(include={"particles", "replicas", "max_model_steps"}), killed_fraction=0)
    seconds = scout.problem.traits.seconds_per_step or SECONDS_PER_UNKNOWN_STEP
    in_time = (getattr(method, "max_seconds", None) or math.inf) / max(seconds, LEAST_SECONDS_PER_STEP)
    return _run_budget(scout, Splitting(particles=PLAIN_PARTICLES, replicas=1, killed_fraction=0), in_time)


def _tuned(scout: Scout, found: Relaxation | None) -> Splitting | Group:
    """Or else the pilot that it needs first."""
    method = scout.problem.spec.method
    cycles = found.cycles if found else None
    with_cycles = {"features": scout.features, "coefficients": scout.first_coefficients, "cycles": cycles}
    if not isinstance(method, Auto):
        assert isinstance(method, Splitting | BruteForce)
        given = as_splitting(scout.problem, method, scout.limits)
        return given.model_copy(update=with_cycles if cycles and not given.cycles else {})
    noise = {"clone_noise": method.clone_noise or 0.0, "clone_scales": method.clone_scales}
    first = Splitting(particles=scout.particles, killed_fraction=KILLED_FRACTION).model_copy(update=with_cycles | noise)
    first = first if _can_split(scout.problem) else first.model_copy(update={"killed_fraction": 0.0})
    trials = trials_of(scout)
    if pilot := next_pilot(scout, trials, first):
        return pilot
    best = best_of(trials)
    others = [
        t.group for t in trials if scout.method_of(t.group).coefficients != scout.method_of(best.group).coefficients
    ]
    scout.evidence.plan = scout.evidence.plan.changed(rivals=others)
    return _sized(scout, best)


def _first_groups(scout: Scout) -> list[Group]:
    """One more pilot, or the estimates."""
    problem = scout.problem
    evidence = scout.evidence
    found = None
    if problem.spec.passage_time:
        last = max(evidence.sign * threshold for threshold in evidence.plan.thresholds)
        surveyed = relaxation(scout) if _can_split(problem) else Relaxation(None, last, None)
        if isinstance(surveyed, Group):
            return [surveyed]
        found = surveyed
    estimates = []
    if not found or found.cycles:
        if isinstance(method := _tuned(scout, found), Group):
            return [method]
        first = math.nextafter(max(found.last_common, LOWEST), math.inf) if found else None
        estimates.append(Group(role="estimate", method=method, level_range=first and (first, -LOWEST)))
    if found and found.last_common > -math.inf:
        estimates.append(Group(role="estimate", method=_plain_waits(scout), level_range=(LOWEST, found.last_common)))
    if found and found.remembered:
        doubt = (evidence.sign * (estimates[0].level_range or (0,))[0], wording.of_a_memory(found.remembered))
        evidence.plan = evidence.plan.changed(lasting_doubts=[doubt])
    return [group for estimate in estimates for group in rounds.with_companions(problem, scout.fitted(estimate))]


def _at_a_shorter_step(scout: Scout, refinement: int) -> Plan | None:
    plan = scout.evidence.plan
    estimates = plan.indices("estimate")
    cost = refinement * sum(map(scout.steps_of, estimates))
    if refinement == 1 or REFINEMENT_MARGIN * cost > scout.steps_to_spare:
        return None
    for estimate in estimates:
        old = plan.groups[estimate]
        method = scout.method_of(estimate)
        most = min(refinement * (method.max_model_steps or 0), MAX_RUN_STEPS)
        method = method.model_copy(update={"max_model_steps": most})
        method = _run_budget(scout, method, most) if isinstance(scout.problem.spec.method, Auto) else method
        plan = rounds.replaced(scout.problem, plan, estimate, old.changed(method=method))
    return plan.changed(step=plan.step.changed(dt=scout.problem.dt / refinement))


def _next_round(scout: Scout) -> Plan:
    evidence = scout.evidence
    method = scout.problem.spec.method
    first = evidence.plan.indices("estimate")[0]
    if not evidence.plan.lasting_doubts and (search := trap_search(scout, first)):
        return evidence.plan.changed(groups=[*evidence.plan.groups, search])
    accuracy, refinement = accuracy_of(scout.problem, evidence)
    doubts = evidence.plan.lasting_doubts + rounds.doubts_of(scout)
    if not doubts and (refined := _at_a_shorter_step(scout, refinement)):
        return refined
    warnings = rounds.warnings_of(scout)
    evidence.plan = evidence.plan.changed(
        accuracy=accuracy, warnings=warnings, still_running=rounds.still_running(scout)
    )
    if not isinstance(method, Auto):
        for estimate in evidence.plan.indices("estimate"):
            evidence.plan = rounds.resized(evidence.plan, estimate, replicas=method.replicas)
        return evidence.plan.changed(doubts=doubts)
    doubts += half_noise.doubts(method, evidence) if evidence.plan.indices("half_noise") else []
    evidence.plan, dissent = rounds.with_rivals_heard(scout)
    evidence.plan = evidence.plan.changed(doubts=doubts + dissent)
    return evidence.plan if any(evidence.plan.missing(evidence.done)) else rounds.with_more_runs(scout, method)


def _with_the_tuning(scout: Scout, plan: Plan) -> Plan:
    methods = [plan.groups[index].method for index in plan.indices("estimate")]
    if not (methods and isinstance(scout.problem.spec.method, Auto)):
        return plan
    pilots = len(scout.groups("pilot"))
    summary = [line for m in methods if isinstance(m, Splitting) for line in wording.of_the_method(m, pilots)]
    spec = scout.problem.spec.model_copy(update={"method": methods[0], "checks": Checks()})
    return plan.changed(tuning=Tuning(summary=summary, spec=spec))


def _expected_steps(evidence: Evidence, plan: Plan) -> int:
    """Runs that are still to come are taken to cost what the dearest so far did, for each particle."""
    each = max(
        (
            run.model_steps / plan.groups[group].method.particles
            for group, runs in evidence.runs.items()
            for run in runs
        ),
        default=1000.0,
    )
    particles = sum(len(runs) * plan.groups[group].method.particles for group, runs in plan.missing(evidence.done))
    return int((evidence.model_steps + each * particles) * (1.1 if plan.indices("estimate") else 10))


def revise_splitting(problem: Problem, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    plan = evidence.plan
    dt = plan.step.dt or problem.dt / coarsening_of(problem)
    evidence.plan = plan = plan.changed(step=plan.step.changed(dt=dt, is_settled=True))
    if has_blown_up(evidence):
        afresh = started_afresh(problem, plan, dt / LARGEST_REFINEMENT, plan.step.retries_left - 1)
        evidence.plan = afresh.changed(splits=plan.splits)
    scout = Scout(problem.with_dt(evidence.plan.step.dt), evidence, limits, elapsed)
    if evidence.plan.indices("estimate"):
        plan = _next_round(scout)
    else:
        groups = _first_groups(scout)
        plan = evidence.plan.changed(groups=[*evidence.plan.groups, *groups])
    if any(not evidence.runs[estimate] for estimate in plan.indices("estimate")):  # Until its first round is in.
        plan = plan.changed(doubts=[(evidence.sign * LOWEST, wording.UNCHECKED)])
    last = problem.extreme_limits(plan.thresholds)[0] if problem.is_first_passage else math.inf
    followed_to = math.nextafter(math.nextafter(last, evidence.sign * math.inf), evidence.sign * math.inf)
    plan = plan.changed(followed_to=followed_to if math.isfinite(last) else None)
    return _with_the_tuning(scout, plan).changed(expected_steps=_expected_steps(evidence, plan))
