"""The paths of splitting and of listed chains, which each have times of their own, laid on common ones."""

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.evidence import weighted_quantiles
from raretail_engine.storage.records import Arrays

TIMES = 101
SHOWN_WEIGHT = 0.95  # The times go on until this much of the weight has ended.


def _is_drawn_for(run: Arrays, level: float) -> NDArray[np.bool_] | bool:
    """A listed chain has paths for each of several levels, and those of the nearest one below serve this."""
    if (drawn_for := run.get("drawn_for")) is None:
        return True
    is_nearest: NDArray[np.bool_] = drawn_for == drawn_for[drawn_for <= level].max(initial=-np.inf)
    return is_nearest


def on_common_times(stored: list[Arrays], row: int, level: float) -> tuple[list[float], list[Arrays]]:
    """Those that pass the level, in the form that other methods store. One that has ended keeps its last value."""
    stored = [run for run in stored if "high" in run]
    passing = [(run["high"] > level) & _is_drawn_for(run, level) for run in stored]
    if not any(passes.any() for passes in passing):
        return [], []
    ends = np.concatenate([run["times"][passes, -1] for run, passes in zip(stored, passing, strict=True)])
    log_weight = np.concatenate([run["log_weight"][passes] for run, passes in zip(stored, passing, strict=True)])
    (last,) = weighted_quantiles(ends, np.exp(log_weight - log_weight.max()), [SHOWN_WEIGHT])
    times = np.linspace(0, last, TIMES)

    def laid_out(run: Arrays, passes: NDArray[np.bool_]) -> Arrays:
        pairs = zip(run["times"][passes], run["values"][row].T[passes], strict=True)
        values = np.array([np.interp(times, *pair) for pair in pairs]).reshape(-1, TIMES).T
        ends = {name: run[name][passes] for name in ("high", "log_weight", "family", "route") if name in run}
        return ends | {"values": np.broadcast_to(values, (row + 1, *values.shape))}

    return times.tolist(), list(map(laid_out, stored, passing))
