"""A job's stored runs, ready for questions."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.bounds import Bounds
from raretail_engine.estimates.pooling import Pooled, held_out, pool
from raretail_engine.estimates.tallies import Runs
from raretail_engine.spec.job import JobSpec, sign_of
from raretail_engine.spec.method import Listing
from raretail_engine.storage.plan import Plan, Role, by_group
from raretail_engine.storage.records import Arrays, Contributions, RunRecord

# Gives one part ("summary", "paths" or "trace") of a group's runs below some replica, by replica.
PartReader = Callable[[int, str, int], dict[int, Arrays]]
EVERY_REPLICA = 2**31 - 1
GRID_POINTS = 16


def round_grid(low: float, high: float) -> list[float]:
    """Round numbers from about `low` to below `high`."""
    if not high - low > 1e-13 * max(abs(low), abs(high), 1e-290):
        return [low - max(abs(low), 1.0) / 100, low]
    rough = (high - low) / GRID_POINTS
    exponent = math.floor(math.log10(rough))
    unit = next(unit for unit in (1, 2, 5, 10) if unit * 10.0**exponent >= rough)
    step = unit * 10.0**exponent
    return [float(f"{k * unit}e{exponent}") for k in range(math.floor(low / step), math.ceil(high / step))]


def weighted_quantiles(
    values: NDArray[np.floating], weights: NDArray[np.float64], levels: Sequence[float]
) -> list[float]:
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    picks = np.minimum(np.searchsorted(reached, np.array(levels) * reached[-1]), len(values) - 1)
    return [float(value) for value in values[order[picks]]]


class Evidence:
    """The runs' large parts are fetched through `read_part` only when a question needs them."""

    def __init__(
        self, spec: JobSpec, plan: Plan, runs: Iterable[RunRecord], read_part: PartReader | None = None
    ) -> None:
        self.spec = spec.model_copy(update={"horizon": plan.horizon}) if plan.horizon else spec
        self.plan = plan
        self.runs = by_group(runs)
        self.sign = sign_of(spec)
        self._read_part = read_part
        self._summaries: dict[int, list[Contributions]] = {}
        self._sampled: dict[int, Runs] = {}
        self._bounds: dict[int, Bounds | None] = {}

    @property
    def dt(self) -> float:
        """Until a step has been chosen, the horizon."""
        return self.plan.step.dt or (
            self.spec.dt if isinstance(self.spec.dt, int | float) else self.spec.horizon or 1.0
        )

    @property
    def done(self) -> list[tuple[int, int]]:
        return [(run.group, run.replica) for runs in self.runs.values() for run in runs]

    @property
    def model_steps(self) -> int:
        return sum(run.model_steps for runs in self.runs.values() for run in runs)

    @property
    def cpu_seconds(self) -> float:
        return sum(run.cpu_seconds for runs in self.runs.values() for run in runs)

    def steps_of(self, *groups: int) -> int:
        return sum(run.model_steps for group in groups for run in self.runs[group])

    def part_by_replica(self, group: int, name: str, replicas: int = EVERY_REPLICA) -> dict[int, Arrays]:
        stored = (
            self._read_part(group, name, replicas)
            if self._read_part
            else {run.replica: getattr(run, name) for run in self.runs[group] if run.replica < replicas}
        )
        return {run.replica: stored[run.replica] for run in self.runs[group] if stored.get(run.replica)}

    def part(self, group: int, name: str) -> list[Arrays]:
        return list(self.part_by_replica(group, name).values())

    def summaries(self, group: int) -> list[Contributions]:
        if group not in self._summaries:
            self._summaries[group] = [Contributions(**arrays) for arrays in self.part(group, "summary")]
        return self._summaries[group]

    def sampled(self, group: int) -> Runs:
        if group not in self._sampled:
            self._sampled[group] = Runs(self.summaries(group))
        return self._sampled[group]

    def bounds(self, group: int) -> Bounds | None:
        """Those of a listing of states, if the group is one that found any."""
        if isinstance(self.plan.groups[group].method, Listing) and group not in self._bounds:
            found = (Bounds(run["bounds"], bool(self.spec.passage_time)) for run in self.part(group, "paths"))
            self._bounds[group] = next(found, None)
        return self._bounds.get(group)

    @cached_property
    def thresholds(self) -> list[float]:
        """The job's own, or else a grid from the median to the furthest that any run came."""
        if self.plan.thresholds:
            return self.plan.thresholds
        summaries = [s for group in self.plan.indices("estimate") for s in self.summaries(group) if len(s.high)]
        if not summaries:
            return []
        high, log_weight = (np.concatenate(column) for column in zip(*(s[:2] for s in summaries), strict=True))
        if not (is_known := np.isfinite(high)).any():  # Paths that were cut off have no outcome.
            return []
        (median,) = weighted_quantiles(high[is_known], np.exp(log_weight - log_weight.max())[is_known], [0.5])
        return [self.sign * level + 0.0 for level in round_grid(median, float(high.max()))]

    def tallies(self, group: int, thresholds: Sequence[float]) -> NDArray[np.float64]:
        """Shape (replicas, thresholds, 2): from every particle at the job's thresholds, from summaries elsewhere."""
        if self.bounds(group):
            return np.array([[(each.log_mean, each.families) for each in self.pooled(group, thresholds)]])
        runs = self.runs[group]
        own = {threshold: k for k, threshold in enumerate(self.plan.thresholds)}
        tallies = np.zeros((len(runs), len(thresholds), 2))
        has_its_own = self.plan.groups[group].role != "pilot" or self.spec.passage_time
        exact = [k for k, threshold in enumerate(thresholds) if threshold in own and has_its_own]
        others = sorted(set(range(len(thresholds))) - set(exact))
        if exact and runs:
            nothing = np.tile(
                [-np.inf, 0.0], (len(self.plan.thresholds), 1)
            )  # Of a run that blew up, until the step is shortened.
            stacked = np.stack([run.tallies if len(run.tallies) else nothing for run in runs])
            tallies[:, exact] = stacked[:, [own[thresholds[k]] for k in exact]]
        for k in others if others and self.summaries(group) else []:
            tallies[: len(self.summaries(group)), k] = self.sampled(group).at(self.sign * thresholds[k])
        return tallies

    def pooled(self, group: int, thresholds: Sequence[float]) -> list[Pooled]:
        if bounds := self.bounds(group):
            return [bounds.pooled(self.sign * threshold) for threshold in thresholds]
        tallies = self.tallies(group, thresholds)
        first, last = self.plan.groups[group].level_range or (-math.inf, math.inf)
        tallies[:, [not first <= self.sign * threshold <= last for threshold in thresholds]] = -np.inf, 0
        return [pool(tallies[:, k], self.plan.groups[group].method) for k in range(len(thresholds))]

    def by_threshold(self, thresholds: Sequence[float], role: Role = "estimate") -> list[dict[int, Pooled]]:
        """For each threshold, the estimate of each group in a role."""
        groups = {group: self.pooled(group, thresholds) for group in self.plan.indices(role)}
        return [{group: pooled[k] for group, pooled in groups.items()} for k in range(len(thresholds))]

    def reported(self, thresholds: Sequence[float]) -> list[tuple[int, Pooled]]:
        """For each threshold, the estimate that is reported, and the group that it mostly comes from."""
        best = [best_of(estimates) for estimates in self.by_threshold(thresholds)]
        if not (rivals := self._rivals):
            return best
        tallies = np.stack([self.tallies(group, thresholds) for group in rivals])
        return [
            (group, pool(held_out(tallies[:, :, k]), self.plan.groups[group].method))
            for k, (group, _) in enumerate(best)
        ]

    @property
    def _rivals(self) -> list[int]:
        """Those of several `weights`, once they have equally many runs. Earlier releases' jobs keep their numbers."""
        groups = [group for group in self.plan.indices("estimate") if self.plan.groups[group].rule_index is not None]
        counts = {len(self.runs[group]) for group in groups}
        are_rivals = len(groups) > 1 and len(counts) == 1 and min(counts) > 1 and self.plan.findings is not None
        return groups if are_rivals else []


def best_of(estimates: dict[int, Pooled]) -> tuple[int, Pooled]:
    """The group with the most families. The lowest measured error would favour runs that missed their big terms."""
    return max(estimates.items(), key=lambda item: item[1].families, default=(0, Pooled()))
