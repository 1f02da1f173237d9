"""What every way of finding trajectories gives, and how they choose among paths."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import SpecError, refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.storage.records import RunRecord

Floats = NDArray[np.float64]
INTERVALS = 100
MOST_INTERVALS = 1000
MOST_NUMBERS = 4_000_000  # In one reply.


@dataclass(frozen=True)
class Request:
    problem: Problem
    evidence: Evidence
    group: int
    replicas: list[int]
    level: float
    count: int
    with_state: bool


@dataclass(frozen=True)
class Sample:
    """The first axis of each array but `times` is the path. `values` and `states` go on by time, and then by row."""

    times: Floats
    weights: Floats
    families: NDArray[np.int64]
    values: Floats
    states: Floats | None = None
    crossing_times: Floats | None = None
    end_times: Floats | None = None
    routes: list[str] = field(default_factory=list)


def grid_of(steps: int) -> NDArray[np.int64]:
    """Every step, or else at least a hundred even intervals. If nothing divides the steps, even to within one."""
    divisors = (count for count in range(min(INTERVALS, steps), MOST_INTERVALS) if steps % count == 0)
    intervals = next(divisors, steps if steps <= 2 * MOST_INTERVALS else INTERVALS)
    return np.arange(intervals + 1) * steps // intervals


def chosen(log_weights: Floats, count: int) -> tuple[NDArray[np.intp], Floats]:
    """At most `count`, by systematic sampling, with weights that sum to 1. The heaviest keep their own."""
    weights = np.exp(log_weights - log_weights.max())
    picks = np.arange(len(weights))
    if np.count_nonzero(weights) > count:
        ascending = np.sort(weights)
        light = np.arange(len(weights), len(weights) - count, -1)  # How many are left to chance.
        shares = np.cumsum(ascending)[light - 1] / (count - (len(weights) - light))
        least = shares[np.argmax(ascending[light - 1] <= shares)]
        picks = np.unique(np.searchsorted(np.cumsum(np.minimum(weights / least, 1)), np.arange(count) + 0.5))
        weights = np.maximum(weights, least)
    picks = picks[weights[picks] > 0]
    return picks, weights[picks] / weights[picks].sum()


def check_size(paths: int, times: int, rows: int) -> None:
    if paths * times * rows > MOST_NUMBERS:
        most = MOST_NUMBERS // (times * rows)
        raise refusal("count", f"a reply holds {MOST_NUMBERS:,} numbers, which is {most} of these trajectories")


def cannot_replay(why: str) -> SpecError:
    return refusal("trajectories", f"these are made by running the job's runs again, and {why}. Its paths remain")


def check_same(replayed: RunRecord, request: Request) -> None:
    evidence = request.evidence
    stored = next(run for run in evidence.runs[request.group] if run.replica == replayed.replica)
    is_same = stored.tallies.shape == replayed.tallies.shape and np.allclose(stored.tallies, replayed.tallies, 1e-9, 0)
    if is_same and not stored.tallies.size:
        summary = evidence.part_by_replica(request.group, "summary", replayed.replica + 1)[replayed.replica]
        is_same = bool(np.isin(summary["high"], (replayed.summary or {})["high"]).any())
    if not is_same:
        raise cannot_replay("they now give other numbers: raretail has been upgraded since, or the model has changed")
