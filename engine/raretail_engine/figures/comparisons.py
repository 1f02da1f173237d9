"""Several jobs in one figure: their tails overlaid, or a sweep's results against the swept value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.figures.canvas import SERIES, Picture, as_text, canvas, finish, series_style
from raretail_engine.figures.curves import Ask, curve_thresholds, draw_curve, draw_points
from raretail_engine.results.differences import labels_of, value_in_words
from raretail_engine.results.jobs import SweepInfo
from raretail_engine.results.rows import event_in_words, threshold_in_words
from raretail_engine.results.tables import table_for
from raretail_engine.spec.job import JobSpec

MOST_COMPARED = len(SERIES)
WIDE_RANGE = 30  # Values that span this factor get a logarithmic axis.
# By question: what tells a job's points apart, and what is drawn of each.
_SWEPT = {
    "tail": ("threshold", "probability"),
    "passage_times": ("threshold", "mean"),
    "quantiles": ("probability", "threshold"),
}


def check_comparable(specs: Sequence[JobSpec]) -> None:
    if not 1 <= len(specs) <= MOST_COMPARED:
        raise refusal("jobs", f"choose from 1 to {MOST_COMPARED} to compare")
    if len({bool(spec.passage_time) for spec in specs}) > 1:
        raise refusal("jobs", "mean passage times and probabilities cannot share a figure")


def comparison_figure(jobs: Sequence[tuple[JobSpec, Ask]]) -> Picture:
    specs = [spec for spec, _ in jobs]
    check_comparable(specs)
    events = {event_in_words(spec, "a") for spec in specs}
    mixed = "mean time until a is passed" if specs[0].passage_time else "probability of passing a"
    figure, axes = canvas(None, "threshold a", as_text(events.pop()) if len(events) == 1 else mixed, log=True)
    for (spec, ask), label, color in zip(jobs, labels_of(specs), SERIES, strict=False):
        field = "mean" if spec.passage_time else "probability"
        asked = ask("passage_times" if spec.passage_time else "tail").points
        grid = [] if spec.passage_time else curve_thresholds(ask)
        draw_curve(axes, ask("tail", thresholds=grid).points if grid else asked, field, color, is_labelled=False)
        draw_points(axes, asked if spec.thresholds else [], field, color)
        is_empty = all(point.status == "not_reached" for point in asked)
        axes.plot([], [], "o-", color=color, label=f" {as_text(label)}{' (no results)' * is_empty}")
    axes.set_title("Hollow points and dotted lines are unreliable", fontsize="small")
    finish(axes, columns=2)
    return figure


def sweep_figure(sweep: SweepInfo) -> Picture:
    spec = sweep.rows[0].job.spec
    question = table_for(spec).question
    key, field = _SWEPT[question]
    values = [row.value for row in sweep.rows]
    is_numeric = all(isinstance(value, int | float) for value in values)
    x = np.array(values, float) if is_numeric else np.arange(len(values))
    events = {event_in_words(row.job.spec) for row in sweep.rows}
    event = events.pop() if len(events) == 1 else "each job's own event"
    y_label = "level" if question == "quantiles" else as_text(event)
    figure, axes = canvas(None, as_text(sweep.field), y_label, log=question != "quantiles")
    series: dict[float, list[tuple[Any, ...]]] = {}
    for place, row in zip(x, sweep.rows, strict=True):
        for point in filter(lambda point: getattr(point, field) is not None, getattr(row, question)):
            entry = place, getattr(point, field), *(point.interval or (None, None)), point.status == "ok"
            series.setdefault(getattr(point, key), []).append(entry)
    names = sorted(series)
    shown = np.linspace(len(names) - 1, 0, min(len(names), MOST_COMPARED)).round().astype(int)[::-1]
    for index, name in enumerate(names[k] for k in shown):
        places, y, low, high, is_ok = np.array(sorted(series[name], key=lambda entry: entry[0]), float).T
        style: dict[str, Any] = series_style(index) | ({} if is_numeric else {"linestyle": "none"})
        axes.plot(places, np.where(is_ok, y, np.nan), label=f"{key} {threshold_in_words(name)}", **style)
        hollow: dict[str, Any] = style | {"linestyle": "none", "fillstyle": "none"}
        axes.plot(places, np.where(is_ok, np.nan, y), **hollow)
        axes.vlines(places[is_ok > 0], low[is_ok > 0], high[is_ok > 0], color=style["color"], linewidth=1)
    if not is_numeric:
        axes.set_xticks(x, [as_text(value_in_words(value, 16)) for value in values], rotation=30, ha="right")
    elif x.min() > 0 and x.max() >= WIDE_RANGE * x.min():
        axes.set_xscale("log")
    axes.set_title("Bars are 95% intervals, and hollow points are unreliable", fontsize="small")
    finish(axes)
    return figure
