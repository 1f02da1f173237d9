"""Times as whole numbers of steps."""

import math
from fractions import Fraction
from typing import Protocol

import numpy as np

from raretail_engine.errors import refusal

MAX_STEPS = 10**9
MAX_SELECTIONS = 10_000
FINEST_GRID = 2**15  # Steps that the times in a spec alone may call for.


class Timeline(Protocol):
    @property
    def horizon(self) -> float: ...

    @property
    def steps(self) -> int: ...

    @property
    def trajectory_steps(self) -> int:
        """With the spin-up's."""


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


def look_ahead_steps(look_ahead: float | None, horizon: float, steps: int) -> int:
    return max(1, round(min(look_ahead / horizon, 1) * steps)) if look_ahead else 0


def steps_that_hit(
    fewest: float, horizon: float, spin_up: float, selections: int | list[float] | None, events: list[float]
) -> int:
    """At least `fewest`, and such that they fall on the spin-up, the selections and the events if they can."""
    unit = 1
    times = [horizon / selections] if isinstance(selections, int) else selections or []
    for time in (spin_up, *times, *events):
        share = Fraction(time / horizon).limit_denominator(FINEST_GRID)
        if math.isclose(share, time / horizon, rel_tol=1e-9) and math.lcm(unit, share.denominator) <= FINEST_GRID:
            unit = math.lcm(unit, share.denominator)
    if not fewest * (1 + spin_up / horizon) <= MAX_STEPS:
        raise refusal("dt", f"these equations are so fast that they take more than the limit of {MAX_STEPS:,} steps")
    return unit << max(0, math.ceil(math.log2(fewest / unit) - 1e-9))
