"""A weighted sample of the whole paths to a threshold, from as many runs as a moment allows."""

import math

import numpy as np

from raretail_engine.errors import SpecError, refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.paths import default_threshold, group_for
from raretail_engine.models.problem import Problem
from raretail_engine.planning.budget import seconds_per_step
from raretail_engine.replay.branches import of_branches
from raretail_engine.replay.chains import of_a_chain
from raretail_engine.replay.populations import of_populations
from raretail_engine.replay.sample import Request, Sample, cannot_replay
from raretail_engine.replay.segments import of_segments
from raretail_engine.results.trajectories import MOST_TRAJECTORIES, USUAL_COUNT, Trajectories

# The replays for the usual count take about this long. It is reckoned from steps, so that all machines choose alike.
SECONDS = 0.6
MOST_SECONDS = 10.0
SECONDS_PER_RUN = 0.004
FAMILIES_PER_PATH = 3
WANTED_FAMILIES = 30  # For these it takes longer.
FEWEST_FAMILIES = 10  # For a mean path to be ok.
REPLAYS = {"splitting": of_branches, "listing": of_a_chain}


def _replicas(problem: Problem, evidence: Evidence, group: int, threshold: float, count: int) -> list[int]:
    """The first that have such paths."""
    patience = min(SECONDS * max(count / USUAL_COUNT, 1), MOST_SECONDS)
    per_step = seconds_per_step(problem.as_planned(evidence.plan), evidence.plan.groups[group].method)
    seconds = families = 0.0
    replicas = []
    for run, own in zip(evidence.runs[group], evidence.tallies(group, [threshold])[:, 0, 1].tolist(), strict=True):
        has_time = seconds < (patience if families >= WANTED_FAMILIES else MOST_SECONDS)
        if own and has_time and families < FAMILIES_PER_PATH * max(count, USUAL_COUNT):
            replicas.append(run.replica)
            seconds += SECONDS_PER_RUN + run.model_steps * per_step
            families += own
    return replicas


def _problem_of(evidence: Evidence) -> Problem:
    try:
        problem = Problem.of(evidence.spec)
        _ = problem.traits  # A Python model may have the name of another, which its observable does not fit.
    except SpecError as error:
        raise cannot_replay(f"its model is not to be had here ({error})") from None
    return problem


def _reply(request: Request, sample: Sample, threshold: float) -> Trajectories:
    spec = request.evidence.spec
    if not np.isfinite(sample.values).all():
        raise refusal("paths", "an expression is not finite on some of the trajectories")
    state = {}
    for name, node in request.problem.traits.state.items() if sample.states is not None else ():
        assert sample.states is not None
        sites = (node.rows // node.columns, node.columns) if node.columns else (node.rows,) * bool(node.size)
        own = sample.states[:, :, node.index : node.index + node.rows]
        state[name] = own.reshape(*own.shape[:2], *sites).tolist()
    families = 1 / np.square(np.bincount(np.unique(sample.families, return_inverse=True)[1], sample.weights)).sum()
    return Trajectories.model_construct(
        threshold=threshold,
        expression=spec.observable.expression or "",
        status="ok" if families >= FEWEST_FAMILIES else "unreliable",
        families=float(families),
        times=sample.times.tolist(),
        weights=sample.weights.tolist(),
        observable=sample.values[:, :, 0].tolist(),
        paths={text: sample.values[:, :, row].tolist() for row, text in enumerate(spec.paths, 1)},
        state=state,
        crossing_times=[] if sample.crossing_times is None else sample.crossing_times.tolist(),
        end_times=[] if sample.end_times is None else sample.end_times.tolist(),
        routes=sample.routes,
    )


def trajectories(
    evidence: Evidence,
    threshold: float | None = None,
    count: int = USUAL_COUNT,
    state: bool = False,
    weight: int | None = None,
    problem: Problem | None = None,
    longest_run: float = math.inf,
) -> Trajectories:
    """`problem` has a Python model that the spec alone cannot give. `longest_run` is a server's patience."""
    if not 1 <= count <= MOST_TRAJECTORIES:
        raise refusal("count", f"must be from 1 to {MOST_TRAJECTORIES:,}")
    threshold = default_threshold(evidence) if threshold is None else threshold
    nothing = Trajectories(threshold=threshold, expression=evidence.spec.observable.expression or "")
    if (group := group_for(evidence, threshold, weight)) is None or not evidence.runs[group]:
        return nothing
    problem = problem or _problem_of(evidence)
    if not (replicas := _replicas(problem, evidence, group, threshold, count)):
        return nothing
    if not problem.traits.takes_segments and (seconds := evidence.runs[group][0].cpu_seconds) > longest_run:
        raise cannot_replay(f"one takes {seconds:.0f} s, too long for a server; save the result, and ask that")
    request = Request(problem, evidence, group, replicas, evidence.sign * threshold, count, state)
    replay = REPLAYS.get(evidence.plan.groups[group].method.name, of_populations)
    sample = (of_segments if problem.traits.takes_segments else replay)(request)
    return _reply(request, sample, threshold) if sample else nothing
