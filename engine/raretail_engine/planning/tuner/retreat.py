"""What becomes of a method whose runs show that it is of no use, or that its clone noise biases it."""

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import NO_MEAN_SHAPE
from raretail_engine.estimates.weight_tails import weight_shapes
from raretail_engine.models.problem import Problem
from raretail_engine.planning.tuner import triple_noise, wording
from raretail_engine.planning.tuner.design import rounded
from raretail_engine.planning.tuner.noise import DIGITS
from raretail_engine.planning.tuner.rounds import brute_force_fits, loses_to_brute_force, wanted_replicas
from raretail_engine.planning.tuner.survey import WhyBruteForce, path_times
from raretail_engine.results.jobs import Tuning
from raretail_engine.spec.method import Auto, BruteForce, Importance, Selecting, Symmetric
from raretail_engine.storage.plan import Group, Plan
from raretail_engine.storage.records import WHOLE_REPLICAS

RARE_RUN_MULTIPLE = 2  # Of the particles in a run of selection, for one of brute force in its place.


def _begun_again(problem: Problem, plan: Plan, estimate: Group, summary: list[str]) -> Plan:
    """The runs so far become pilots, so that the estimate still comes from fresh runs alone."""
    return plan.changed(
        groups=[*plan.as_pilots(), estimate],
        tuning=Tuning(summary=summary, spec=problem.spec),
        tuner=plan.tuner.changed(half_noise_share=0.0),
    )


def _as_brute_force(problem: Problem, plan: Plan, given_up: Group, why: WhyBruteForce) -> Plan:
    method = BruteForce(particles=RARE_RUN_MULTIPLE * given_up.method.particles, selections=path_times(problem))
    estimate = Group(role="estimate", method=method)
    return _begun_again(problem, plan, estimate, wording.of_brute_force(why)).changed(certain=None, rivals=[])


def _with_less_noise(problem: Problem, plan: Plan, given_up: Group) -> Plan:
    assert isinstance(given_up.method, Selecting)
    noise = rounded(given_up.method.clone_noise / triple_noise.FACTOR, DIGITS)
    estimate = given_up.changed(method=given_up.method.model_copy(update={"clone_noise": noise}))
    summary = [*(plan.tuning.summary if plan.tuning else []), wording.of_a_lower_noise(noise)]
    return _begun_again(problem, plan, estimate, summary).changed(is_noise_lowered=True)


def _has_lasting_doubt(auto: Auto, evidence: Evidence, index: int) -> bool:
    """Whether importance weights seem to have no mean, and no run that is still to come could change that."""
    done = len(evidence.runs[index])
    is_final = done >= WHOLE_REPLICAS or wanted_replicas(auto, evidence, index) == done
    return is_final and any(shape >= NO_MEAN_SHAPE for _, shape in weight_shapes(evidence))


def retreat(problem: Problem, auto: Auto, evidence: Evidence) -> Plan:
    """The same plan, if there is no cause to change it."""
    plan = evidence.plan
    (index,) = plan.indices("estimate")
    group = plan.groups[index]
    if isinstance(group.method, BruteForce | Symmetric):
        return plan
    if triple_noise.is_harmful(evidence):
        if plan.is_noise_lowered:
            return _as_brute_force(problem, plan, group, WhyBruteForce.NOISE_FEEDS_THE_EVENT)
        return _with_less_noise(problem, plan, group)
    rarest = min(evidence.pooled(index, plan.thresholds), key=lambda pooled: pooled.log_mean)
    is_shifted = isinstance(group.method, Importance)
    may_go_plainly = is_shifted and brute_force_fits(problem, auto, evidence, index, rarest)
    if may_go_plainly and _has_lasting_doubt(auto, evidence, index):
        return _as_brute_force(problem, plan, group, WhyBruteForce.UNEVEN_WEIGHTS)
    steps = sum(run.model_steps for run in evidence.runs[index])
    trajectories = steps / problem.trajectory_steps if getattr(group.method, "look_ahead", None) else rarest.trials
    if loses_to_brute_force(rarest, trajectories):
        return _as_brute_force(problem, plan, group, WhyBruteForce.SELECTION_LOST)
    return plan
