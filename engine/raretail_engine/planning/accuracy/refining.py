"""Shortens a step that raretail chose, as far as the job can afford."""

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import is_frugal
from raretail_engine.spec.method import Auto
from raretail_engine.spec.timeline import MAX_STEPS
from raretail_engine.storage.plan import Gap, Plan, StepState, first_plan

LARGEST_REFINEMENT = 4  # At a time.
MOST_STEPS = 2**20  # Of a trajectory, unless the first step already took more.
FEWEST_TRAJECTORIES = 5000  # That the budget must still hold afterwards.
# The error of one step, over its change, up to which the step follows the dynamics; and up to which a shorter one
# would not be worth its cost. Without noise a scheme converges far faster, and an error has no noise to hide in.
NOISY_RESOLVED = (0.05, 0.005)
NOISELESS_RESOLVED = (3e-3, 2e-4)


def is_resolved(problem: Problem, gap: Gap, strictly: bool = False) -> bool:
    """At the problem's step, which may be shorter than the gap's."""
    limits = NOISELESS_RESOLVED if problem.traits.is_deterministic else NOISY_RESOLVED
    return gap.of_one_step * problem.dt / gap.dt <= limits[strictly]


def trajectories_of(problem: Problem, evidence: Evidence) -> int:
    """That the job will run, or for `auto` may still run."""
    method = problem.spec.method
    if isinstance(method, Auto):
        left = ((method.max_model_steps or 0) - evidence.model_steps) // problem.trajectory_steps
        return min(left, method.max_trajectories or left)
    return method.particles * method.replicas * len(getattr(method, "weights", [None]))


def affordable_refinement(problem: Problem, evidence: Evidence, limits: Limits, factor: int) -> int:
    trajectories = trajectories_of(problem, evidence)

    def is_affordable(factor: int) -> bool:
        steps = factor * problem.trajectory_steps
        if isinstance(method := problem.spec.method, Auto) and is_frugal(problem.spec):
            # Its trajectories are those of the last step, so only what has been spent by then is a loss.
            is_early = not evidence.plan.indices("estimate")
            return is_early and steps <= min(
                MOST_STEPS, (method.max_model_steps or 0) // (method.max_trajectories or 1)
            )
        if isinstance(method, Auto):
            return steps <= MOST_STEPS and trajectories >= factor * FEWEST_TRAJECTORIES
        return (
            steps <= min(MOST_STEPS, MAX_STEPS)
            and evidence.model_steps + 2 * trajectories * steps <= limits.max_model_steps
        )

    while factor > 1 and not is_affordable(factor):
        factor //= 2
    return factor


def with_a_shorter_step(plan: Plan, dt: float) -> Plan:
    """The settings stay. The runs so far become pilots, so that the estimate comes from one step alone."""
    again = [plan.groups[index] for index in plan.indices("estimate")]
    return plan.changed(groups=plan.as_pilots() + again, step=plan.step.changed(dt=dt))


def has_blown_up(evidence: Evidence) -> bool:
    """Whether a run gave up that would have failed the job, had a shorter step not been left to try."""
    plan = evidence.plan

    def gave_up(group: int) -> bool:
        runs = evidence.runs[group]
        if plan.groups[group].role == "estimate" and plan.thresholds:
            return any(not len(run.tallies) for run in runs)
        return len(evidence.summaries(group)) < len(runs)

    needed = (k for k, group in enumerate(plan.groups) if k >= plan.step.first_group and not group.tentative)
    return plan.step.may_retry and any(map(gave_up, needed))


def started_afresh(problem: Problem, plan: Plan, dt: float, retries_left: int) -> Plan:
    """Tuning too is done again."""
    step = StepState(dt=dt, retries_left=retries_left, first_group=len(plan.groups))
    discarded = [group.changed(role="step_pilot") for group in plan.groups]
    return first_plan(problem.spec).changed(groups=discarded, step=step)


def after_a_blow_up(problem: Problem, evidence: Evidence, limits: Limits) -> Plan:
    """With a shorter step if that can be had. If not, the next blow-up fails the job with its cause."""
    factor = affordable_refinement(problem, evidence, limits, LARGEST_REFINEMENT)
    retries_left = evidence.plan.step.retries_left - 1 if factor > 1 else 0
    return started_afresh(problem, evidence.plan, problem.dt / factor, retries_left)
