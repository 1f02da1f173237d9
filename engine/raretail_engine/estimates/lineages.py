"""The lineages of a simulator that survive to the horizon, with their weights and their folders."""

import math
import os
from pathlib import Path

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.paths import default_threshold, group_for
from raretail_engine.results.estimates import Lineage, Lineages
from raretail_engine.storage.lineage import segment_folder


def lineages(evidence: Evidence, threshold: float | None = None, weight: int | None = None) -> Lineages:
    """Those that pass the threshold, or else all, the furthest first."""
    if not any(evidence.runs[group] for group in evidence.plan.indices("estimate")):
        return Lineages(threshold=threshold, times=[], lineages=[])
    group = group_for(evidence, default_threshold(evidence) if threshold is None else threshold, weight) or 0
    if not all("lineage_slots" in run for run in evidence.part_by_replica(group, "paths", 1).values()):
        raise refusal("model", "only an outside simulator has folders; ask this job for its trajectories")
    runs = evidence.part_by_replica(group, "paths")
    level = -math.inf if threshold is None else evidence.sign * threshold
    listed = []
    for replica, run in runs.items():
        folder = Path(os.fsdecode(run["lineage_folder"].tobytes()))
        listed += [
            Lineage(
                replica=replica,
                family=int(run["lineage_slots"][0, k]),
                outcome=evidence.sign * float(run["lineage_high"][k]),
                weight=math.exp(run["lineage_log_weight"][k]) / len(runs),
                segments=[str(segment_folder(folder, *place)) for place in enumerate(run["lineage_slots"][:, k])],
            )
            for k in np.flatnonzero(run["lineage_high"] > level)
        ]
    times: list[float] = next((run["lineage_times"].tolist() for run in runs.values()), [])
    listed.sort(key=lambda lineage: -evidence.sign * lineage.outcome)
    return Lineages(threshold=threshold, times=times, lineages=listed)
