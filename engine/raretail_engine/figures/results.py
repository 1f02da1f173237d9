"""A job's figures. Each asks the questions that it needs, of stored runs or of a service alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from raretail_engine.errors import printable
from raretail_engine.figures.canvas import (
    BLUE,
    GREY,
    ORANGE,
    SERIES,
    SKY,
    VERMILION,
    Picture,
    as_text,
    canvas,
    dress,
    finish,
    series_style,
)
from raretail_engine.figures.return_levels import return_levels_figure
from raretail_engine.models.exact import exact_tail
from raretail_engine.results.estimates import Errors, FigureKind, Paths, Quantiles, ReturnTimes, Tail
from raretail_engine.results.rows import event_in_words, observable_in_words, threshold_in_words
from raretail_engine.spec.job import JobSpec

Ask = Callable[..., Any]


def _estimates(axes: Axes, points: Sequence[Any], field: str) -> None:
    """Trusted points are filled, joined and banded. The others are hollow, in another colour and shape."""
    points = sorted(points, key=lambda point: point.threshold)
    table = np.array(
        [(p.threshold, getattr(p, field), *(p.interval or (None, None))) for p in points], dtype=float
    ).reshape(-1, 4)
    x, y, low, high = table.T
    is_ok = np.array([point.status == "ok" for point in points], dtype=bool) & (y > 0)
    if is_ok.any():
        axes.plot(x, np.where(is_ok, y, np.nan), "o-", color=BLUE, markersize=4, linewidth=1.2, label="estimate")
        axes.fill_between(x, low, high, where=is_ok.tolist(), color=SKY, alpha=0.45, linewidth=0, label="95% interval")
        axes.vlines(x[is_ok], low[is_ok], high[is_ok], color=BLUE, linewidth=1)
    if (doubtful := ~is_ok & (y > 0)).any():
        axes.plot(x[doubtful], y[doubtful], "D", color=VERMILION, fillstyle="none", markersize=5, label="unreliable")
        bounds = np.clip(low, y / 100, None)[doubtful], np.clip(high, None, y * 100)[doubtful]
        axes.vlines(x[doubtful], *bounds, color=VERMILION, linewidth=1, linestyle=":")
    if (y > 0).any() and (missed := [point.threshold for point in points if point.status == "not_reached"]):
        axes.margins(y=0.15)  # Or the marks would seem to continue the curve.
        axes.plot(
            missed, [0.02] * len(missed), "x", color=GREY, transform=axes.get_xaxis_transform(), label="not reached"
        )


def _passage_figure(spec: JobSpec, ask: Ask) -> Picture:
    figure, axes = canvas(spec.name, "threshold a", as_text(event_in_words(spec, "a")), log=True)
    _estimates(axes, ask("passage_times").points, "mean")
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
    _estimates(axes, tail.points, "probability")
    if spec.probabilities:
        _mark_levels(axes, ask("quantiles"))
    if reached := [point.threshold for point in tail.points if point.probability]:
        grid = np.linspace(min(reached), max(reached), 200)
        if (exact := exact_tail(spec, grid)) is not None:
            axes.plot(grid, exact, "k--" if len(reached) > 1 else "k_", linewidth=1, label="exact")
    finish(axes, "No threshold has been reached")
    return figure


def errors_figure(spec: JobSpec, ask: Ask) -> Picture:
    errors: Errors = ask("errors")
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
        label = f"weight {index}: {setting or weights[index].kind}" if weights else "this job"
        axes.plot(x, y, label=label if index < 12 else None, **series_style(index))
    if points:
        y = np.array([point.brute_force_relative_error for point in points])
        axes.plot(x, y, "k+--", linewidth=1, label="brute force, at the job's cost")
        axes.set_ylim(top=min(axes.get_ylim()[1], max(30, 3 * y.min())))
    finish(axes)
    return figure


def _label_once(lines: list[Any], label: str) -> None:
    if lines:
        lines[0].set_label(label)


def _one_route(axes: Axes, paths: Paths) -> None:
    killed = [axes.plot(k.times, k.values, color=ORANGE, linewidth=0.7, alpha=0.8)[0] for k in paths.killed_samples]
    low, high = paths.quantiles["0.05"], paths.quantiles["0.95"]
    axes.fill_between(paths.times, low, high, color=SKY, alpha=0.35, linewidth=0, label="5% to 95%")
    _label_once(axes.plot(paths.times, np.transpose(paths.samples[:10]), color=GREY, linewidth=0.5), "sample paths")
    _label_once(killed, "last stretch of killed paths")
    axes.plot(
        paths.times, paths.mean or [], color=BLUE, linewidth=2, label="mean" + " (unreliable)" * (paths.status != "ok")
    )


def _several_routes(axes: Axes, paths: Paths) -> None:
    """A mean over all of them would be a path that nobody takes."""
    for route, color in zip(paths.routes, SERIES, strict=False):
        axes.plot(paths.times, np.transpose(route.samples), color=color, linewidth=0.5, alpha=0.5)
        axes.plot(
            paths.times,
            route.mean,
            color=color,
            linewidth=2,
            label=f"{route.share:.0%} through {as_text(route.name, 40)}",
        )


def paths_figure(spec: JobSpec, ask: Ask) -> Picture:
    paths: Paths = ask("paths")
    title = f"{printable(spec.name, 34)}: " if spec.name else ""
    clock = "time since leaving the usual states" if spec.passage_time else "time t"
    heading = f"{title}paths past {threshold_in_words(paths.threshold)}"
    figure, axes = canvas(
        heading + " (unreliable)" * bool(paths.routes and paths.status != "ok"), clock, as_text(paths.expression)
    )
    if paths.mean:
        (_several_routes if paths.routes else _one_route)(axes, paths)
        if paths.expression == spec.observable.expression and spec.observable.over not in ("mean", "sum"):
            axes.axhline(paths.threshold, color="black", linewidth=0.8, linestyle=":", label="threshold")
        if curve := paths.fluctuation_path:
            axes.plot(curve.times, curve.values, "k--", linewidth=1.4, label="fluctuation path")
    finish(axes, "No path has passed this threshold")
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
    below.tick_params("y", which="minor", labelleft=False)
    above.set_ylim(0, 1.15 * max(paths.killed_fraction, default=0) or 1)
    return figure


def return_times_figure(spec: JobSpec, ask: Ask) -> Picture:
    times: ReturnTimes = ask("return_times")
    figure, axes = canvas(
        spec.name, f"level of {as_text(spec.observable.expression or '', 30)}", "return time", log=True
    )
    _estimates(axes, times.points, "return_time")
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
}


def draw(kind: FigureKind, spec: JobSpec, ask: Ask, **which_paths: Any) -> Picture:
    """`which_paths` may give the threshold, expression and weight of the paths to show."""
    return FIGURES[kind](spec, lambda question: ask(question, **(which_paths if question == "paths" else {})))
