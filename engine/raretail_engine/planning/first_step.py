"""Chooses the step before any strategy runs. Plain paths beside their twins show whether it will do."""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from raretail_engine.estimates.twins import LOG_RATIO, PATH, TWIN
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.spec.job import has_few_trajectories
from raretail_engine.spec.method import BruteForce, Splitting, Symmetric
from raretail_engine.storage.plan import Gap, Group, Plan, StepState, TwinKind

MOST_PARTICLES = 64
FEWEST_PARTICLES = 4
TRAJECTORIES_PER_PARTICLE = 100  # Of the job's, for each particle of this pilot. With its twins one costs five.
# Gaps between outcomes, as shares of their spread. Within the first, a few hundred replays measure the bias to 2%.
CLOSE = 0.03
PARTED = 0.3
GAP_QUANTILE = 0.75  # Some paths that start on a ridge part at any step.
DEEPEST = 7.0  # A threshold counts as at most this many spreads away, so that an outcome with no spread has a scale.
DEFAULT_DEPTHS = (0.0, 1.5, 3.0, 5.0)  # In spreads, where a job without thresholds compares its twins.
REFINEMENT = 4  # At a time.
MOST_STEPS = 2**20  # Of a trajectory, unless the first step already took more.
FEWEST_TRAJECTORIES = 5000  # That the budget must still hold at a shorter step.
# The error of one step, over its change, up to which the step follows the dynamics; and up to which a shorter one
# would not be worth its cost. Without noise a scheme converges far faster, and an error has no noise to hide in.
NOISY_RESOLVED = (0.05, 0.005)
NOISELESS_RESOLVED = (3e-3, 2e-4)
# Jumps are exact at any step. But selections fall on steps, so the observable must not move far within one.
PAIRS_OF_STEPS = 16
FORGOTTEN = 0.12  # What a step may take off the observable's correlation with itself.
MOVES_TO_THE_THRESHOLD = 20  # At least, each as large as a step's usual one.
MOST_STEPS_FOR_JUMPS = 2048


def coarsenings(problem: Problem, splits: bool) -> tuple[int, ...]:
    """The longer steps, as multiples, at which runs measure the step's bias where twins cannot.

    Paths that branch cannot be replayed. A model that is not smooth needs two, to show the order of convergence.
    """
    if not (problem.is_continuous and problem.has_step_bias) or has_few_trajectories(problem.spec):
        return ()
    return (4, 16) if problem.is_rough else (8,) if splits else ()


def first_trajectory_steps(problem: Problem) -> int:
    """Once the step has been shortened for the sake of those runs."""
    return problem.trajectory_steps * max(coarsenings(problem, problem.always_splits), default=1)


def with_twins(problem: Problem, plan: Plan, group: Group) -> Group:
    """A replay leaves out clone noise, turns and branches, and in chaos it soon says nothing about the path."""
    method = group.method
    can_replay = not (getattr(method, "clone_noise", 0) or isinstance(method, Symmetric | Splitting))
    is_measured_otherwise = plan.step.compares_distributions or coarsenings(problem, splits=False)
    kinds = [kind for kind in problem.twins if can_replay and not (kind == "step" and is_measured_otherwise)]
    return group.changed(twins=[] if plan.step.compares_distributions else kinds)


def is_resolved(problem: Problem, gap: Gap | None, strictly: bool = False) -> bool:
    """Whether one step follows the dynamics. The problem's may be shorter than the one that the gap is for."""
    limits = NOISELESS_RESOLVED if problem.traits.is_deterministic else NOISY_RESOLVED
    return gap is not None and gap.of_one_step * problem.dt / gap.dt <= limits[strictly]


def _trajectories(job: Job) -> int:
    """That the job will run, or for `auto` may still run."""
    method = job.problem.spec.method
    if auto := job.budget.auto:
        left = ((auto.max_model_steps or 0) - job.evidence.model_steps) // job.problem.trajectory_steps
        return min(left, auto.max_trajectories or left)
    return int(method.particles * method.replicas * len(getattr(method, "weights", [None])))  # type: ignore[union-attr]


def _can_refine(job: Job, factor: int) -> bool:
    steps = factor * job.problem.trajectory_steps
    auto = job.budget.auto
    if steps > MOST_STEPS or not job.may_start_again:
        return False
    if job.problem.always_splits and job.has_runs:
        return 3 * factor * job.evidence.steps_of(*job.estimates) <= job.budget.to_spare
    if not auto:
        return 2 * _trajectories(job) * steps <= job.budget.left
    if job.budget.has_a_target:
        return (
            min(_trajectories(job) * job.problem.trajectory_steps, job.budget.to_spare) >= FEWEST_TRAJECTORIES * steps
        )
    # Its trajectories are those of the last step, so only what has been spent by then is a loss.
    return not job.estimates and steps * (auto.max_trajectories or 0) <= (auto.max_model_steps or 0)


def affordable_refinement(job: Job, factor: int) -> int:
    while factor > 1 and not _can_refine(job, factor):
        factor //= 2
    return factor


def tune_again_at(job: Job, dt: float, retries_left: int) -> NoReturn:
    job.start_again(step=StepState(dt=dt, retries_left=retries_left))


def retry_after_a_blow_up(job: Job) -> None:
    """With a shorter step if that can be had. If not, the next blow-up fails the job with its cause."""

    def gave_up(index: int, group: Group) -> bool:
        runs = job.evidence.runs[index]
        if group.role == "estimate" and job.plan.thresholds:
            return any(not len(run.tallies) for run in runs)
        return not group.tentative and group.role != "discarded" and len(job.evidence.summaries(index)) < len(runs)

    if job.plan.step.may_retry and any(gave_up(*each) for each in enumerate(job.plan.groups)):
        factor = affordable_refinement(job, REFINEMENT)
        tune_again_at(job, job.problem.dt / factor, job.plan.step.retries_left - 1 if factor > 1 else 0)


class _Plain(NamedTuple):
    gap: Gap
    median: float
    spread: float


def _read(job: Job, pilot: int, kind: TwinKind) -> _Plain:
    (run,) = job.evidence.part(pilot, "paths")
    with np.errstate(all="ignore"):
        outcomes = np.clip(np.nan_to_num(run[f"{kind}_outcomes"], nan=np.inf), -1e150, 1e150)
    low, median, high = (float(x) for x in np.quantile(outcomes[TWIN], [0.16, 0.5, 0.84]))
    spread = (high - low) / 2
    furthest = max((abs(level - median) for level in job.levels), default=0.0)
    scale = spread or furthest / DEEPEST or abs(median) or 1.0
    local_errors = run[f"{kind}_local_errors"]
    gaps = np.abs(outcomes[TWIN] - outcomes[PATH]) / scale + np.abs(outcomes[LOG_RATIO])
    gap = Gap(
        of_outcome=min(float(np.quantile(gaps, GAP_QUANTILE)), 1e100),
        of_one_step=float(local_errors.max()),
        variable=job.problem.system.name_of(int(local_errors.argmax())),
        dt=job.problem.dt,
    )
    return _Plain(gap, median, spread)


def _refinement_for_accuracy(problem: Problem, gap: Gap) -> int:
    """In a model that is not smooth, twins part long after the answer has converged, so longer steps judge it."""
    follows_the_dynamics = is_resolved(problem, gap, strictly=True) and not problem.is_rough
    if gap.of_outcome <= CLOSE or follows_the_dynamics or coarsenings(problem, splits=False):
        return 1
    return 2 if gap.of_outcome <= 2 * CLOSE else REFINEMENT


def _refinement_for_selections(job: Job, pilot: int) -> int:
    problem = job.problem
    values = job.evidence.part(pilot, "paths")[0]["values"][0].astype(float)
    with np.errstate(all="ignore"):
        before, after = values[1::2], values[2::2]
        moves = (after - before).var(axis=1).mean()
        factors = [moves / (before.var(axis=1) + after.var(axis=1)).mean() / FORGOTTEN]
        if problem.is_first_passage and job.plan.thresholds:
            distance = np.abs(np.array(job.plan.thresholds) - np.median(values[0])).max()
            factors.append(moves * (MOVES_TO_THE_THRESHOLD / distance) ** 2)
    factor = min(max([1, *(factor for factor in factors if math.isfinite(factor))]), MOST_STEPS_FOR_JUMPS)
    return max(min(1 << math.ceil(math.log2(factor)), MOST_STEPS_FOR_JUMPS // problem.steps), 1)


def _try_the_step(job: Job) -> bool:
    """Records what a pilot shows of the step. Says whether it has been shortened, and is to be tried again."""
    problem = job.problem
    particles = min(MOST_PARTICLES, _trajectories(job) // TRAJECTORIES_PER_PARTICLE)
    if particles < FEWEST_PARTICLES and not problem.is_continuous:
        return False
    selects_jumps = problem.traits.has_jumps and problem.is_continuous and bool(job.budget.auto)
    ends = np.linspace(0, problem.steps, PAIRS_OF_STEPS + 1).round()[1:]
    times = [float(step) * problem.dt for end in ends for step in (end - 1, end)] if selects_jumps else None
    method = BruteForce(particles=max(particles, FEWEST_PARTICLES), replicas=1, selections=times)
    group = Group(role="step_pilot", method=method, twins=problem.twins)
    if (pilot := job.pilot(f"the step {problem.dt!r}", lambda: group, role="step_pilot")) is None:
        return False
    found = {kind: _read(job, pilot, kind) for kind in problem.twins}
    gaps = {kind: plain.gap for kind, plain in found.items()}
    is_rounded = (
        "rounding" in gaps and gaps["rounding"].of_one_step > gaps.get("step", gaps["rounding"]).of_one_step / 2
    )
    wanted = _refinement_for_selections(job, pilot) if selects_jumps else 1
    wanted = max(wanted, _refinement_for_accuracy(problem, gaps["step"])) if "step" in gaps else wanted
    if problem.is_continuous and not is_rounded and (factor := affordable_refinement(job, wanted)) > 1:
        job.record(step=job.plan.step.changed(dt=problem.dt / factor))
        return True
    have_parted = "step" in gaps and gaps["step"].of_outcome > PARTED and not problem.is_rough
    are_unlike = problem.stepping.has_interfaces and not coarsenings(problem, splits=False)
    plains = [plain for plain in list(found.values())[:1] if math.isfinite(plain.spread)]
    step = job.plan.step.changed(
        gaps=gaps,
        plain_levels=sorted({plain.median + depth * plain.spread for plain in plains for depth in DEFAULT_DEPTHS}),
        compares_distributions=are_unlike or (have_parted and is_resolved(problem, gaps["step"])),
    )
    job.record(step=step)
    return False


def settle_step(job: Job) -> None:
    problem = job.problem
    splits = problem.always_splits
    if job.plan.step.is_settled or not (problem.twins or problem.is_continuous or splits):
        return
    if job.plan.step.dt is None:  # The longest step that is worth trying is then the longest that checks take.
        factor = max(coarsenings(problem, splits), default=1)
        dt = problem.dt / (factor if splits else affordable_refinement(job, factor))
        job.record(step=job.plan.step.changed(dt=dt))
    while not splits and _try_the_step(job):
        pass
    job.record(step=job.plan.step.changed(is_settled=True))
