"""A job's figures. Each asks the questions that it needs, of stored runs or of a service alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from raretail_engine.figures.canvas import SERIES, Picture, as_text, canvas, dress, finish, series_style
from raretail_engine.figures.curves import Ask, curve_thresholds, draw_curve, draw_points
from raretail_engine.figures.paths import crossing_figure, paths_figure
from raretail_engine.figures.return_levels import return_levels_figure
from raretail_engine.figures.states import state_figure
from raretail_engine.models.exact import exact_tail
from raretail_engine.results.estimates import Errors, FigureKind, Paths, Quantiles, ReturnTimes, Tail
from raretail_engine.results.rows import event_in_words, observable_in_words
from raretail_engine.spec.job import JobSpec


def _passage_figure(spec: JobSpec, ask: Ask) -> Picture:
    figure, axes = canvas(spec.name, "threshold a", as_text(event_in_words(spec, "a")), log=True)
    draw_points(axes, ask("passage_times").points, "mean")
    finish(axes, "No threshold has been reached")
    return figure


def _mark_levels(axes: Axes, levels: Quantiles) -> None:
    if found := [point for point in levels.points if point.threshold is not None]:
        x, y = np.array([(point.threshold, point.probability) for point in found]).T
        axes.plot(x, y, "k*", markersize=9, label="levels asked for")


def tail_figure(spec: JobSpec, ask: Ask) -> Picture:
    """A job that has passage times in place of a tail shows those."""
    if spec.passage_time:
        return _passage_figure(spec, ask)
    tail: Tail = ask("tail")
    figure, axes = canvas(spec.name, "threshold a", as_text(event_in_words(spec, "a")), log=True)
    grid = curve_thresholds(ask)
    curve = ask("tail", thresholds=grid).points if grid else tail.points
    draw_curve(axes, curve, "probability")
    draw_points(axes, tail.points if spec.thresholds else [], "probability")
    if spec.probabilities:
        _mark_levels(axes, ask("quantiles"))
    if reached := [point.threshold for point in curve if point.probability]:
        levels = np.linspace(min(reached), max(reached), 200)
        if (exact := exact_tail(spec, levels)) is not None:
            axes.plot(levels, exact, "k--" if len(reached) > 1 else "k_", linewidth=1, label="exact")
    finish(axes, "No threshold has been reached")
    return figure


def errors_figure(spec: JobSpec, ask: Ask) -> Picture:
    errors: Errors = ask("errors", thresholds=curve_thresholds(ask) or None)
    figure, axes = canvas(spec.name, f"threshold of {as_text(observable_in_words(spec))}", "relative error", log=True)
    points = sorted(
        (point for point in errors.points if point.brute_force_relative_error), key=lambda point: point.threshold
    )
    x = [point.threshold for point in points]
    weights = getattr(spec.method, "weights", [])
    for index in range(len(points[0].by_weight) if points else 0):
        y = np.array([point.by_weight[index].relative_error or None for point in points], dtype=float)
        setting = weights and next(
            (f"{key} = {value:g}" for key, value in weights[index] if isinstance(value, float)), None
        )
        label = f"weight {index}: {setting or weights[index].kind}" if len(weights) > 1 else "this job"
        axes.plot(x, y, label=label if index < 12 else None, color=SERIES[index % len(SERIES)])
    if points:
        y = np.array([point.brute_force_relative_error for point in points])
        axes.plot(x, y, "k--", linewidth=1, label="brute force, at the job's cost")
        axes.set_ylim(top=min(axes.get_ylim()[1], max(30, 3 * y.min())))
    finish(axes)
    return figure


def genealogy_figure(spec: JobSpec, ask: Ask) -> Picture:
    paths: Paths = ask("paths")
    figure = Picture(figsize=(6.4, 4.2), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    dress(above, "", "fraction killed").set_title(as_text(spec.name or ""))
    dress(below, "time t", "ancestors of the\nfinal population", log=any(paths.ancestors))
    if paths.ancestors:
        above.plot(paths.times[1:-1], paths.killed_fraction[1:-1], **series_style(1) | {"markersize": 2})
        below.plot(paths.times, paths.ancestors, **series_style(0) | {"markersize": 2})
    if not any(paths.killed_fraction):
        why = "No particle was killed" if paths.ancestors else "This job has no selections at set times to show"
        above.text(0.5, 0.5, why, ha="center", va="center", transform=above.transAxes)
    below.tick_params("y", which="minor", labelleft=False)
    above.set_ylim(0, 1.15 * max(paths.killed_fraction, default=0) or 1)
    return figure


def return_times_figure(spec: JobSpec, ask: Ask) -> Picture:
    times: ReturnTimes = ask("return_times")
    figure, axes = canvas(
        spec.name, f"level of {as_text(spec.observable.expression or '', 30)}", "return time", log=True
    )
    grid = curve_thresholds(ask)
    draw_curve(axes, ask("return_times", thresholds=grid).points if grid else times.points, "return_time")
    draw_points(axes, times.points, "return_time")
    if times.warnings:
        axes.set_ylabel("return time, if the start is stationary")
    finish(axes, "No threshold has been reached")
    return figure


FIGURES: dict[FigureKind, Callable[[JobSpec, Ask], Picture]] = {
    "tail": tail_figure,
    "errors": errors_figure,
    "paths": paths_figure,
    "genealogy": genealogy_figure,
    "return_times": return_times_figure,
    "return_levels": return_levels_figure,
    "crossing": crossing_figure,
    "state": state_figure,
}


def draw(kind: FigureKind, spec: JobSpec, ask: Ask, **which_paths: Any) -> Picture:
    """`which_paths` may give the threshold, expression and weight of the paths to show."""
    of_trajectories = {name: value for name, value in which_paths.items() if name != "expression"}
    given = {"paths": which_paths, "trajectories": of_trajectories}
    return FIGURES[kind](spec, lambda question, **more: ask(question, **given.get(question, {}) | more))
