"""What a run keeps of its paths as they retire. Each counts for the estimate with the weight that it had then."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.proposals import Record
from raretail_engine.samplers.particles.structures import Integers
from raretail_engine.samplers.splitting.structures import Paths
from raretail_engine.storage.records import Arrays

KEPT_WHILE_SPLITTING = 16  # Whole paths, of each `particles` that retire.
KEPT_AT_THE_END = 256
MOST_SAMPLED_NUMBERS = 100_000  # Of a pilot, from one round of paths.


class Ledger:
    """Columns that grow. `durations` has each family's weighted steps before each timed level."""

    def __init__(self, particles: int, timed_levels: int) -> None:
        self.columns: dict[str, list[NDArray[Any]]] = defaultdict(list)
        self.family = np.arange(particles, dtype=np.int32)
        self.log_shares = np.full(particles, -math.log(particles))  # What splitting has left each path of the weight.
        self.durations = np.zeros((particles, timed_levels))

    def add(self, **columns: Any) -> None:
        for name, values in columns.items():
            self.columns[name].append(np.array(values, ndmin=1, copy=None))

    def __getitem__(self, name: str) -> NDArray[Any]:
        parts = self.columns[name]
        if len(parts) > 1:
            parts[:] = [np.concatenate(parts)]
        return parts[0] if parts else np.empty(0)

    def retire(self, paths: Paths, chosen: Integers, uniform: float, is_last: bool) -> None:
        """`is_last` is for paths that have the event, or that the run ends with. More of those are kept whole."""
        family = self.family[chosen]
        records = paths.records[chosen]
        log_weight = self.log_shares[chosen] + (records[:, Record.LOG_RATIO] if records.shape[1] else 0)
        self.add(high=paths.outcome[chosen], log_weight=log_weight, family=family, records=records)
        self.add(ending=paths.ending[chosen].astype(np.int8), clock=paths.clock[chosen])
        if self.durations.shape[1]:
            steps = np.minimum(paths.passed_at[chosen], paths.clock[chosen, None])
            np.add.at(self.durations, family, np.exp(log_weight)[:, None] * steps)
        if paths.points.size:
            spacing = max(len(self.family) / (KEPT_AT_THE_END if is_last else KEPT_WHILE_SPLITTING), 1.0)
            picks = np.arange(uniform * spacing, len(chosen), spacing).astype(int).clip(max=len(chosen) - 1)
            kept = chosen[picks]
            self.add(kept_high=paths.outcome[kept], kept_log_weight=log_weight[picks] + math.log(spacing))
            self.add(kept_family=family[picks], points=paths.points[kept], point_count=paths.point_count[kept])
            self.add(kept_records=records[picks])

    def collect_samples(self, paths: Paths) -> None:
        """A pilot's, from the paths that have just run."""
        if paths.samples.shape[2] > 1:
            fresh = paths.samples[~np.isnan(paths.samples[:, 0, -1])]
            samples = fresh[:: 1 + fresh.size // MOST_SAMPLED_NUMBERS].reshape(-1, fresh.shape[2])
            self.add(samples=samples, **({} if self.columns["samples"] else {"plain_samples": samples}))
            paths.samples[:, 0, -1] = math.nan

    def arrays(self) -> Arrays:
        columns = {f"column.{name}": self[name] for name in list(self.columns) if self.columns[name]}
        return columns | {"family": self.family, "log_shares": self.log_shares, "durations": self.durations}

    def restore(self, saved: Arrays) -> None:
        self.family[:] = saved["family"]
        self.log_shares[:] = saved["log_shares"]
        self.durations[:] = saved["durations"]
        self.add(**{name.partition(".")[2]: array for name, array in saved.items() if name.startswith("column.")})
