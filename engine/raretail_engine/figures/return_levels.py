"""The level against its return period, on a logarithmic axis, as climate scientists draw it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from raretail_engine.figures.canvas import BLUE, SKY, VERMILION, Picture, as_text, canvas, finish
from raretail_engine.figures.curves import Ask, curve_thresholds, table_of
from raretail_engine.results.rows import observable_in_words
from raretail_engine.spec.job import JobSpec, is_first_passage

FEWEST_FOR_A_CURVE = 8


def _curve(axes: Axes, ask: Ask, question: str, field: str, as_period: Callable[[Any], Any]) -> None:
    """The band is that of each level's period."""
    asked = ask(question).points
    grid = [] if question == "passage_times" else curve_thresholds(ask)
    level, *values, is_ok = table_of(ask(question, thresholds=grid).points if grid else asked, field)
    with np.errstate(all="ignore"):
        period, low, high = map(as_period, values)
    is_asked = np.isin(level, [point.threshold for point in asked])
    if is_ok.any() and not grid and len(level) < FEWEST_FOR_A_CURVE:  # What lies between them is not known.
        axes.hlines(level[is_ok], low[is_ok], high[is_ok], color=SKY, linewidth=3, label="95% interval")
        axes.plot(period[is_ok], level[is_ok], "o", color=BLUE, markersize=4, label="return level")
    elif is_ok.any():
        axes.plot(np.where(is_ok, period, np.nan), level, color=BLUE, label="return level")
        axes.fill_betweenx(level, low, high, where=is_ok.tolist(), color=SKY, alpha=0.45, lw=0, label="95% interval")
        axes.plot(period[is_ok & is_asked], level[is_ok & is_asked], "o", color=BLUE, markersize=4)
    if (doubtful := ~is_ok & (period > 0)).any():
        axes.plot(np.where(doubtful, period, np.nan), level, ":", color=VERMILION, label="unreliable")
        axes.plot(period[doubtful & is_asked], level[doubtful & is_asked], "D", color=VERMILION, fillstyle="none", ms=5)


def return_levels_figure(spec: JobSpec, ask: Ask) -> Picture:
    """Where the event is no passage in time, the period counts independent trials."""
    is_in_time = spec.passage_time or (is_first_passage(spec) and not spec.until and not spec.probabilities)
    unit = "return period" if is_in_time else "return period, in trials (1 / probability)"
    what = spec.observable.expression or "" if is_in_time else observable_in_words(spec)
    figure, axes = canvas(spec.name, unit, f"return level of {as_text(what, 30)}")
    if spec.passage_time:
        _curve(axes, ask, "passage_times", "mean", np.asarray)
    elif is_in_time:
        _curve(axes, ask, "return_times", "return_time", np.asarray)
    else:
        _curve(axes, ask, "tail", "probability", np.reciprocal)
    if levels := [point for point in ask("quantiles").points if point.interval] if spec.probabilities else []:
        period, level, low, high = np.array([(1 / p.probability, p.threshold, *p.interval) for p in levels]).T
        axes.errorbar(period, level, np.abs([level - low, high - level]), fmt="k*", ms=9, label="levels asked for")
    if axes.has_data():
        axes.set_xscale("log")
    finish(axes, "No threshold has been reached")
    return figure
