"""Estimates along a whole range of thresholds, with those that were asked for marked."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from raretail_engine.errors import SpecError
from raretail_engine.figures.canvas import BLUE, GREY, VERMILION

Ask = Callable[..., Any]
CURVE_POINTS = 48
COMMONEST = 0.3  # The curve begins at about this probability.
WIDEST_BAR = 100


def curve_thresholds(ask: Ask) -> list[float]:
    """From the common levels to the job's furthest that was reached. Nothing, if it has no such range, or fills it."""
    asked = [point.threshold for point in ask("tail").points if point.probability]
    try:
        common = [point.threshold for point in ask("quantiles", probabilities=[COMMONEST]).points]
    except SpecError:
        common = []
    ends = asked + [level for level in common if level is not None]
    if not 0 < len(asked) < CURVE_POINTS or min(ends) == max(ends):
        return []
    return [*(k for k in np.linspace(min(ends), max(ends), CURVE_POINTS).tolist() if k not in asked), *asked]


def table_of(points: Sequence[Any], field: str) -> tuple[Any, ...]:
    """Thresholds in order, with the values, the ends of their intervals, and whether each is ok."""
    points = sorted(points, key=lambda point: point.threshold)
    rows = [(point.threshold, getattr(point, field), *(point.interval or (None, None))) for point in points]
    x, y, low, high = np.array(rows, dtype=float).reshape(-1, 4).T
    return x, y, low, high, np.array([point.status == "ok" for point in points], dtype=bool) & (y > 0)


def draw_curve(axes: Axes, points: Sequence[Any], field: str, color: str = BLUE, is_labelled: bool = True) -> None:
    x, y, low, high, is_ok = table_of(points, field)
    if is_ok.sum() > 1:
        axes.plot(x, np.where(is_ok, y, np.nan), color=color, linewidth=1.3, label="estimate" * is_labelled)
        band: dict[str, Any] = {"color": color, "alpha": 0.2, "linewidth": 0}
        axes.fill_between(x, low, high, where=is_ok.tolist(), label="95% interval" * is_labelled, **band)
    is_doubtful = ~is_ok & (y > 0)
    if is_doubtful.any() and len(x) > 1:
        is_near = is_doubtful | np.roll(is_doubtful, 1) & (x > x[0]) | np.roll(is_doubtful, -1) & (x < x[-1])
        label = "not to be trusted" * is_labelled
        axes.plot(x, np.where(is_near, y, np.nan), ":", color=color, linewidth=1, label=label)


def draw_points(axes: Axes, points: Sequence[Any], field: str, color: str | None = None) -> None:
    """Trusted points are filled. The others are hollow, in another shape. Only those in no `color` are labelled."""
    x, y, low, high, is_ok = table_of(points, field)
    if is_ok.any():
        axes.plot(x[is_ok], y[is_ok], "o", color=color or BLUE, markersize=5, label="asked for" * (not color))
        axes.vlines(x[is_ok], low[is_ok], high[is_ok], color=color or BLUE, linewidth=1)
    if (doubtful := ~is_ok & (y > 0)).any():
        style: dict[str, Any] = {"color": color or VERMILION, "label": "unreliable" * (not color)}
        axes.plot(x[doubtful], y[doubtful], "D", fillstyle="none", markersize=5, **style)
        bounds = np.clip(low, y / WIDEST_BAR, None)[doubtful], np.clip(high, None, y * WIDEST_BAR)[doubtful]
        axes.vlines(x[doubtful], *bounds, color=style["color"], linewidth=1, linestyle=":")
    if (y > 0).any() and (missed := [point.threshold for point in points if point.status == "not_reached"]):
        axes.margins(y=0.15)  # Or the marks would seem to continue the curve.
        style = {"color": color or GREY, "label": "not reached" * (not color)}
        axes.plot(missed, [0.02] * len(missed), "x", transform=axes.get_xaxis_transform(), **style)
