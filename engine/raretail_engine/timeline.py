"""Times as whole numbers of steps."""

import math

import numpy as np

from raretail_engine.errors import refusal

MAX_STEPS = 10**9
MAX_SELECTIONS = 10_000


def whole_steps(duration: float, dt: float, field: str) -> int:
    """The fewest steps no longer than dt, forgiving a dt that was typed with few digits."""
    if not duration / dt <= MAX_STEPS:
        raise refusal(field, f"this takes more than the limit of {MAX_STEPS:,} time steps")
    return math.ceil(duration / dt - 0.01)


def selection_steps(selections: int | list[float] | None, horizon: float, steps: int) -> list[int]:
    """The step of each selection as it was given, so that repeats and the horizon are still there."""
    if selections is None:
        return []
    if (selections if isinstance(selections, int) else len(selections)) > MAX_SELECTIONS:
        raise refusal("method.selections", f"the limit is {MAX_SELECTIONS:,} selections")
    if isinstance(selections, int):
        return [max(1, round(k * steps / selections)) for k in range(1, selections + 1)]
    if any(np.diff(selections) <= 0) or selections[0] <= 0 or selections[-1] > horizon * (1 + 1e-9):
        raise refusal("method.selections", f"times must increase, from above 0 to at most the horizon, {horizon:g}")
    return [max(1, round(time / horizon * steps)) for time in selections]


def stop_steps(selections: int | list[float] | None, horizon: float, steps: int) -> list[int]:
    """The steps at which particles are looked at: 0, each selection, and the horizon."""
    return sorted({0, *selection_steps(selections, horizon, steps), steps})
