"""Trajectories of the particle loop: one run to find the lineages, and a second to watch them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import Context
from raretail_engine.models.tiles import TiledStates, address_of
from raretail_engine.replay.sample import (
    Floats,
    Request,
    Sample,
    cannot_replay,
    check_same,
    check_size,
    chosen,
    grid_of,
)
from raretail_engine.samplers.particles.run import ParticleRun, ParticleRunner
from raretail_engine.samplers.particles.structures import Clock
from raretail_engine.samplers.runners import RUNNERS
from raretail_engine.samplers.settings import Settings

OVERSAMPLING = 4  # Of each run, so that choosing twice adds little noise.


class _Lineages(NamedTuple):
    slots: NDArray[np.intp]  # By stop and path.
    log_weights: Floats
    families: NDArray[np.int64]
    routes: NDArray[np.int32]


def _lineages(run: ParticleRun, request: Request) -> _Lineages:
    while not run.proceed():
        pass
    check_same(run.summarise(), request)
    (ends,) = np.nonzero(run.now.outcome[: run.count] > request.level)
    log_weights = run.final_log_weights()[ends]
    if len(ends):
        picks, weights = chosen(log_weights, OVERSAMPLING * request.count)
        ends = ends[picks]
        log_weights = np.log(weights) + np.logaddexp.reduce(log_weights)
    slots = np.tile(ends, (len(run.past.counts), 1))
    for stop in range(len(slots) - 1, 0, -1):
        slots[stop - 1] = run.past.parent[run.past.starts[stop] + slots[stop]]
    families = run.now.family[ends] + np.int64(run.replica * run.simulation.setup.particles)
    return _Lineages(slots, log_weights, families, run.now.route[ends])


def look(run: ParticleRun, step: int) -> tuple[int, Floats]:
    """Takes the run to a step since time 0. Gives the stop that it is heading for, and every slot's tracked values."""
    step += run.simulation.problem.spin_up_steps
    run.stretch = step - int(run.now.clock[Clock.STEP])
    run.proceed()
    stop = int(run.now.clock[Clock.STOP])
    values = run.past.values[:, run.past.starts[stop] :]  # That stop will write its own over them.
    run.now.context[Context.VALUES] = address_of(values)
    run.memory.states.observe(0, run.count, step)
    return stop, values


def _watched(run: ParticleRun, slots: NDArray[np.intp], steps: NDArray[np.int64], rows: int) -> Floats:
    """By path and step: the outcome so far, the tracked values, and so many rows of the state."""
    states = run.memory.states
    assert isinstance(states, TiledStates)
    seen = []
    for step in steps.tolist():
        stop, values = look(run, step)
        here = slots[stop]
        seen.append(np.vstack([run.now.outcome[here], values[:, here], *([states.read(here)[:rows]] if rows else [])]))
    return np.array(seen).transpose(2, 0, 1)


def of_populations(request: Request) -> Sample | None:
    plan = request.evidence.plan
    settings = replace(Settings.of(plan.groups[request.group], request.problem, plan), twins=(), tentative=False)
    problem = settings.problem
    runner = RUNNERS[settings.method.name](settings, plan.thresholds)
    if not isinstance(runner, ParticleRunner):
        raise cannot_replay("this method draws the outcome directly")
    found = [_lineages(runner.start(request.group, replica), request) for replica in request.replicas]
    slots, log_weights, families, routes = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
    if not len(log_weights):
        return None
    picks, weights = chosen(log_weights, request.count)
    replicas = np.repeat(request.replicas, [len(each.log_weights) for each in found])[picks]
    steps = grid_of(problem.steps)
    rows = problem.system.dynamics.rows * request.with_state
    tracked = len(settings.probes.tracked)
    check_size(len(picks), len(steps), tracked + rows)
    seen = np.concatenate(
        [
            _watched(runner.start(request.group, replica), slots[:, picks[replicas == replica]], steps, rows)
            for replica in np.unique(replicas).tolist()
        ]
    )
    times = steps * problem.horizon / problem.steps
    return Sample(
        times=times,
        weights=weights,
        families=families[picks],
        values=seen[:, :, 1 : 1 + tracked],
        states=seen[:, :, 1 + tracked :] if rows else None,
        crossing_times=times[(seen[:, :, 0] > request.level).argmax(axis=1)] if problem.is_first_passage else None,
        routes=[settings.routes[route] for route in routes[picks]] if len(settings.routes) > 1 else [],
    )
