"""A pilot's particles at each of its stops, for strategies to learn from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.storage.records import Arrays, unpacked_rows

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Generation:
    """The particles of all of a pilot's runs at one stop. `parent` points into the generation before."""

    features: Floats
    log_weight: Floats
    outcome: Floats
    parent: NDArray[np.int64]


def generations(traces: list[Arrays]) -> list[Generation]:
    counts = np.array([trace["counts"] for trace in traces])
    ends = np.cumsum(counts, axis=1)
    before = np.cumsum(counts, axis=0) - counts
    joined = []
    for stop in range(counts.shape[1]):
        spans = [slice(end - count, end) for end, count in zip(ends[:, stop], counts[:, stop], strict=True)]
        unpacked = list(map(unpacked_rows, traces, spans))
        rows = np.concatenate(unpacked, axis=1) if len(traces) > 1 else unpacked[0]
        parents = [
            trace["parent"][span] + shift for trace, span, shift in zip(traces, spans, before[:, stop - 1], strict=True)
        ]
        log_weight, outcome = rows[-2:]
        joined.append(Generation(rows[:-2], log_weight, outcome, np.concatenate(parents)))
    return joined


def history_of(evidence: Evidence, pilot: int) -> list[Generation]:
    return generations(evidence.part(pilot, "trace"))


def outcomes_of(evidence: Evidence, *pilots: int) -> Floats:
    """How far the particles came, unweighted. Empty if any run blew up."""
    stored = [run for pilot in pilots for run in evidence.part(pilot, "trace")]
    if len(stored) < sum(len(evidence.runs[pilot]) for pilot in pilots):
        return np.empty(0)
    return np.concatenate([run["outcomes"] for run in stored])
