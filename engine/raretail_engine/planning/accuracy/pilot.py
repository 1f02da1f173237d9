"""Before any method runs: plain paths beside their twins show whether the step will do, or chaos parts them."""

import math
from dataclasses import dataclass

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.twins import LOG_RATIO, PATH, TWIN
from raretail_engine.models.problem import Problem
from raretail_engine.planning.accuracy.memory import refinement_for_selections, times_to_look
from raretail_engine.planning.accuracy.refining import (
    LARGEST_REFINEMENT,
    affordable_refinement,
    is_resolved,
    trajectories_of,
)
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.method import BruteForce
from raretail_engine.storage.plan import Gap, Group, Plan, TwinKind

MOST_PARTICLES = 64
FEWEST_PARTICLES = 4
TRAJECTORIES_PER_PARTICLE = 100  # Of the job's, for each particle of this pilot. With its twins one costs five.
# Gaps between outcomes, as shares of their spread. Within the first, a few hundred replays measure the bias to 2%.
CLOSE = 0.03
PARTED = 0.3
GAP_QUANTILE = 0.75  # Some paths that start on a ridge part at any step.
DEEPEST = 7.0  # A threshold counts as at most this many spreads away, so that an outcome with no spread has a scale.
DEFAULT_DEPTHS = (0.0, 1.5, 3.0, 5.0)  # In spreads, where a job without thresholds compares its twins.


@dataclass(frozen=True)
class Plain:
    gap: Gap
    median: float
    spread: float


def _read(problem: Problem, evidence: Evidence, group: int, kind: TwinKind) -> Plain:
    (run,) = evidence.part(group, "paths")
    with np.errstate(all="ignore"):
        outcomes = np.clip(np.nan_to_num(run[f"{kind}_outcomes"], nan=np.inf), -1e150, 1e150)
    low, median, high = (float(x) for x in np.quantile(outcomes[TWIN], [0.16, 0.5, 0.84]))
    spread = (high - low) / 2
    furthest = max((abs(evidence.sign * threshold - median) for threshold in evidence.plan.thresholds), default=0.0)
    scale = spread or furthest / DEEPEST or abs(median) or 1.0
    local_errors = run[f"{kind}_local_errors"]
    gaps = np.abs(outcomes[TWIN] - outcomes[PATH]) / scale + np.abs(outcomes[LOG_RATIO])
    gap = Gap(
        of_outcome=min(float(np.quantile(gaps, GAP_QUANTILE)), 1e100),
        of_one_step=float(local_errors.max()),
        variable=problem.system.name_of(int(local_errors.argmax())),
        dt=problem.dt,
    )
    return Plain(gap, median, spread)


def refinement_for(problem: Problem, gap: Gap) -> int:
    """By how much to shorten a step that raretail chooses."""
    if gap.of_outcome <= CLOSE or is_resolved(problem, gap, strictly=True):
        return 1
    return 2 if gap.of_outcome <= 2 * CLOSE else LARGEST_REFINEMENT


def _with_a_pilot(problem: Problem, plan: Plan, particles: int) -> Plan:
    method = BruteForce(particles=particles, replicas=1, selections=times_to_look(problem.with_dt(plan.step.dt)))
    pilot = Group(role="step_pilot", method=method, twins=problem.twins)
    plan = plan.changed(groups=[*plan.groups, pilot])
    return plan.changed(expected_steps=particles * TRAJECTORIES_PER_PARTICLE * problem.trajectory_steps)


def settle_step(problem: Problem, evidence: Evidence, limits: Limits) -> Plan:
    """The plan with one more pilot, or with the step settled."""
    plan = evidence.plan
    step = plan.step.changed(dt=problem.dt)
    particles = min(MOST_PARTICLES, trajectories_of(problem, evidence) // TRAJECTORIES_PER_PARTICLE)
    if particles < FEWEST_PARTICLES and not problem.is_continuous:
        return plan.changed(step=step.changed(is_settled=True))
    particles = max(particles, FEWEST_PARTICLES)
    if not plan.step.is_being_tried:
        return _with_a_pilot(problem, plan.changed(step=step.changed(is_being_tried=True)), particles)
    found = {kind: _read(problem, evidence, len(plan.groups) - 1, kind) for kind in problem.twins}
    is_rounded = (
        "rounding" in found
        and found["rounding"].gap.of_one_step > found.get("step", found["rounding"]).gap.of_one_step / 2
    )
    if problem.is_continuous and not is_rounded:
        wanted = refinement_for_selections(problem, evidence.part(len(plan.groups) - 1, "paths")[0], plan.thresholds)
        wanted = max(wanted, refinement_for(problem, found["step"].gap)) if "step" in found else wanted
        if (factor := affordable_refinement(problem, evidence, limits, wanted)) > 1:
            return _with_a_pilot(problem, plan.changed(step=step.changed(dt=problem.dt / factor)), particles)
    if not found:
        return plan.changed(step=step.changed(is_settled=True))
    plain = found[problem.twins[0]]
    is_chaotic = "step" in found and plain.gap.of_outcome > PARTED and is_resolved(problem, plain.gap)
    return plan.changed(
        step=step.changed(
            is_settled=True,
            gaps={kind: each.gap for kind, each in found.items()},
            plain_levels=sorted(
                {plain.median + depth * plain.spread for depth in DEFAULT_DEPTHS if math.isfinite(plain.spread)}
            ),
            compares_distributions=is_chaotic,
        )
    )
