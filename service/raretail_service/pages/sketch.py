"""A preview as the coordinates of a small SVG, which a template draws. It needs no second request."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from raretail_engine.estimates.evidence import round_grid

WIDTH = 480
HEIGHT = 260
LEFT = 62
BOTTOM = 36
MARGIN = 12
TICK_THINNING = 3
NEAR = 4  # A threshold within this many ranges of the paths is drawn.


def sketch_of(times: Any, values: Any, thresholds: Sequence[float]) -> dict[str, Any]:
    values = np.clip(values, -1e150, 1e150)
    reach = NEAR * (np.ptp(values) or 1.0)
    near = [level for level in thresholds if values.min() - reach <= level <= values.max() + reach]
    low = min([values.min(), *near])
    high = max([values.max(), *near])
    low, high = (low, high) if high > low else (low - max(abs(low), 1), high + max(abs(high), 1))

    def x_of(time: Any) -> Any:
        return np.round(np.interp(time, (0, times[-1]), (LEFT, WIDTH - MARGIN)), 1)

    def y_of(value: Any) -> Any:
        return np.round(np.interp(value, (low, high), (HEIGHT - BOTTOM, MARGIN)), 1)

    def ticks(first: float, last: float) -> list[float]:
        return [tick for tick in round_grid(first, last) if first <= tick <= last][::TICK_THINNING]

    return {
        "size": (WIDTH, HEIGHT),
        "frame": (LEFT, MARGIN, WIDTH - MARGIN, HEIGHT - BOTTOM),
        "lines": [" ".join(map("{},{}".format, x_of(times), y_of(path))) for path in values],
        "levels": [y_of(level) for level in near],
        "x_ticks": [(x_of(tick), f"{tick:g}") for tick in ticks(0, times[-1])],
        "y_ticks": [(y_of(tick), f"{tick:g}") for tick in ticks(low, high)],
    }
