"""Trajectories of splitting: its runs again, with each path keeping points on an even grid."""

import math
from dataclasses import replace

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.transitions import on_common_times
from raretail_engine.replay.sample import INTERVALS, Request, Sample, check_same, check_size, chosen, grid_of
from raretail_engine.results.trajectories import ROUNDED
from raretail_engine.samplers.settings import Settings
from raretail_engine.samplers.splitting.run import SplittingRunner
from raretail_engine.storage.records import PATH_REPLICAS, Arrays

MOST_STATE = 64  # Each number of it becomes an expression to track.


def _replayed(request: Request, settings: Settings) -> list[Arrays]:
    runner = SplittingRunner(settings, request.evidence.plan.thresholds)
    found = []
    for replica in request.replicas:
        run = runner.start(request.group, replica)
        while not run.proceed():
            pass
        check_same(record := run.summarise(), request)
        paths = dict(record.paths or {})
        found.append(paths | {"family": paths["family"] + np.int64(replica * settings.method.particles)})
    return found


def of_branches(request: Request) -> Sample | None:
    """A path that has ended keeps its last value."""
    plan = request.evidence.plan
    problem = request.problem
    rows = problem.system.dynamics.rows * request.with_state
    if rows > MOST_STATE:
        raise refusal("state", f"splitting can show a state of {MOST_STATE} numbers; list what you need under paths")
    tracked = 1 + len(problem.spec.paths)
    problem = problem.changed(paths=[*problem.spec.paths, *map(problem.system.name_of, range(rows))])
    settings = replace(Settings.of(plan.groups[request.group], problem, plan), tentative=False)
    dt = settings.problem.dt
    stored = list(request.evidence.part_by_replica(request.group, "paths", PATH_REPLICAS).values())
    usual_times = on_common_times(stored, 0, request.level)[0] or on_common_times(stored, 0, -math.inf)[0]
    if not usual_times:
        return None
    is_open_ended = bool(problem.spec.until or not problem.spec.horizon)
    if not is_open_ended:
        steps = grid_of(settings.problem.steps).astype(float)
    else:  # Jumps alone have steps far longer than their paths.
        spacing = (usual_times[-1] or dt) / dt / INTERVALS
        spacing = spacing if problem.traits.has_jumps else max(math.floor(spacing), 1)
        steps = spacing * np.arange(math.ceil(usual_times[-1] / dt / spacing - 1e-9) + 1)
    runs = _replayed(request, replace(settings, point_spacing=float(steps[1]) if len(steps) > 1 else 1.0))
    high, log_weights, families, times = (
        np.concatenate([run[name] for run in runs]) for name in ("high", "log_weight", "family", "times")
    )
    (passing,) = np.nonzero(high > request.level)
    if not len(passing):
        return None
    picks, weights = chosen(log_weights[passing], request.count)
    picks = passing[picks]
    if len(steps) > 1:  # The slowest paths outlast the usual ones.
        needed = math.ceil(times[picks].max() * (1 - ROUNDED) / dt / steps[1]) + 1
        steps = steps[1] * np.arange(needed) if needed > len(steps) and is_open_ended else steps
    check_size(len(picks), len(steps), tracked + rows)
    values = np.concatenate([run["values"] for run in runs], axis=2)[:, :, picks].transpose(2, 1, 0)
    times = times[picks].astype(float)
    latest = np.array([np.searchsorted(own, steps * dt * (1 + ROUNDED), "right") - 1 for own in times]).clip(0)
    seen = np.take_along_axis(values, latest[:, :, None], axis=1).astype(float)
    is_beyond = request.evidence.sign * values[:, :, 0] > request.level
    is_beyond[:, -1] = True  # It may have crossed between two points.
    return Sample(
        times=steps * dt,
        weights=weights,
        families=families[picks],
        values=seen[:, :, :tracked],
        states=seen[:, :, tracked:] if rows else None,
        crossing_times=times[np.arange(len(times)), is_beyond.argmax(axis=1)] if problem.is_first_passage else None,
        end_times=times[:, -1],
    )
