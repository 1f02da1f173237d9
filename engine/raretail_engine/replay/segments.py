"""Trajectories of an outside simulator. Nothing runs again: each surviving segment still has its observables."""

import os
from functools import cache
from pathlib import Path

import numpy as np

from raretail_engine.equations.interpreter import Dual, Interpreter
from raretail_engine.errors import printable, refusal
from raretail_engine.replay.sample import Floats, Request, Sample, check_size, chosen
from raretail_engine.simulators.observables import BadOutputError, read_observables
from raretail_engine.storage.lineage import segment_folder


def of_segments(request: Request) -> Sample | None:
    problem = request.problem
    runs = request.evidence.part_by_replica(request.group, "paths")
    passing = [(r, k) for r, run in runs.items() for k in np.flatnonzero(run["lineage_high"] > request.level)]
    if not passing:
        return None
    picks, weights = chosen(np.array([runs[r]["lineage_log_weight"][k] for r, k in passing]), request.count)
    names = [problem.system.name_of(row) for row in range(problem.system.dynamics.rows)]
    check_size(len(picks), problem.steps + 1, 1 + len(problem.spec.paths) + len(names) * request.with_state)

    @cache
    def rows_of(replica: int, generation: int, slot: int) -> Floats:
        folder = segment_folder(Path(os.fsdecode(runs[replica]["lineage_folder"].tobytes())), generation, slot)
        t0, t1 = runs[replica]["lineage_times"][[max(generation - 1, 0), generation]] + problem.spec.spin_up
        try:
            return np.array(read_observables(folder, names, t0, t1, problem.dt))
        except BadOutputError:
            raise refusal("trajectories", f"these are read from {printable(str(folder))}, which is not there") from None

    lineages = [(r, runs[r]["lineage_slots"][:, k].tolist()) for r, k in (passing[pick] for pick in picks)]
    whole = [np.vstack([rows_of(r, *place) for place in enumerate(slots)]) for r, slots in lineages]
    states = np.array(whole)[:, problem.spin_up_steps :]
    times: Floats = np.arange(problem.steps + 1.0) * problem.dt
    system, listed = problem.probed({f"paths[{k}]": text for k, text in enumerate(problem.spec.paths)})
    inputs: dict[str, Dual] = {
        "state": (states.reshape(-1, len(names)).T, None),
        "t": (np.tile(times, len(states))[None], None),
    }
    evaluate = Interpreter(system.dynamics.lets, system.constants, inputs)
    observable = np.broadcast_to(evaluate(problem.observable)[0], inputs["t"][0].shape).reshape(len(states), -1)
    inputs["so_far"] = _so_far(observable, problem.spec.observable.over).reshape(1, -1), None
    values = [np.broadcast_to(evaluate(node)[0], (1, observable.size)).reshape(observable.shape) for node in listed]
    crossings = (request.evidence.sign * observable >= request.level).argmax(axis=1)
    return Sample(
        times=times,
        weights=weights,
        families=np.array([r * 2**32 + slots[0] for r, slots in lineages]),
        values=np.stack([observable, *values], axis=2),
        states=states if request.with_state else None,
        crossing_times=times[crossings] if problem.is_first_passage else None,
    )


def _so_far(values: Floats, over: str) -> Floats:
    sums: Floats = np.cumsum(values, axis=1) - values[:, :1]
    means = (sums + (values[:, :1] - values) / 2) / (values.shape[1] - 1)
    extremes = {"max": np.maximum.accumulate(values, axis=1), "min": np.minimum.accumulate(values, axis=1)}
    return ({"sum": sums, "mean": means, "final": values} | extremes)[over]
