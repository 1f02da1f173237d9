"""Where selection cannot reach a first passage, splitting may: it clones at the moment of progress, however brief."""

from raretail_engine.planning.tuner.pilots import Pilots
from raretail_engine.samplers.splitting.settings import MAX_RUN_STEPS
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.plan import Group, Plan, first_plan

PARTICLES = 128
MOST_TRAJECTORIES = 10_000
FEWEST_TRAJECTORIES = 1000
TICKS_IN_A_STEP = 30  # That jumps are allowed.
PASSING_SHARE = 0.25  # Of the particles. A run that reaches its threshold ends with at least half of them past it.


class SplittingNeededError(Exception):
    pass


def _trial(pilots: Pilots) -> Group:
    problem = pilots.problem
    ticks = problem.trajectory_steps * (TICKS_IN_A_STEP if problem.traits.has_jumps else 1)
    steps = min(MOST_TRAJECTORIES * ticks, pilots.affordable * problem.trajectory_steps, MAX_RUN_STEPS)
    method = Splitting(particles=PARTICLES, replicas=1, score=pilots.auto.score, max_model_steps=int(steps))
    return Group(role="pilot", method=method, tentative=True)


def try_splitting(pilots: Pilots) -> None:
    """Raises `SplittingNeededError` if a trial of it reaches the last threshold."""
    problem = pilots.problem
    evidence = pilots.evidence
    is_suited = problem.is_first_passage and not problem.traits.is_deterministic and problem.spec.precision == "float64"
    is_suited = is_suited and not problem.traits.takes_segments
    if not (is_suited and problem.spec.thresholds and pilots.can_afford(FEWEST_TRAJECTORIES)):
        return
    goal = max(evidence.sign * threshold for threshold in evidence.plan.thresholds)
    summaries = evidence.summaries(pilots.run(lambda: _trial(pilots)))
    if summaries and (summaries[0].high > goal).sum() >= PASSING_SHARE * PARTICLES:
        raise SplittingNeededError


def by_splitting(pilots: Pilots) -> Plan:
    """From the start, since its step is chosen in another way."""
    groups = [group.changed(role="step_pilot") for group in pilots.evidence.plan.groups]
    plan = first_plan(pilots.problem.spec)
    return plan.changed(groups=groups, step=plan.step.changed(first_group=len(groups)), splits=True)
