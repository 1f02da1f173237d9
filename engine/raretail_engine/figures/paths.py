"""How paths get to a threshold: against time, or aligned on their crossing."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from raretail_engine.errors import SpecError, printable, refusal
from raretail_engine.estimates.evidence import weighted_quantiles
from raretail_engine.figures.canvas import BLUE, GREY, SERIES, SKY, Picture, as_text, canvas, finish
from raretail_engine.figures.curves import Ask
from raretail_engine.results.estimates import Paths
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.results.trajectories import ROUNDED, Trajectories
from raretail_engine.spec.job import JobSpec, is_first_passage, sign_of

COUNT = 200
SAMPLES = 8
LEAST_ROUTE = 0.02
LEAST_PRESENT = 0.5  # Of the weight, for a mean to be drawn at a time.
NOTHING = "No path has passed this threshold"


def title_of(spec: JobSpec, threshold: float, status: str) -> str:
    name = f"{printable(spec.name, 42 - 12 * (status == 'unreliable'))}: " if spec.name else ""
    return f"{name}past {threshold_in_words(threshold)}" + " (few paths)" * (status == "unreliable")


def clock_of(spec: JobSpec) -> str:
    return "time since leaving the usual states" if spec.passage_time else "time t"


def typical(weights: Any, count: int) -> Any:
    """Some paths, in proportion to their weights."""
    return np.unique(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum()))


def while_running(found: Trajectories, values: Any) -> Any:
    """NaN from the time after a path's last value has been shown."""
    values = np.array(values, float)
    if found.end_times:
        values[np.r_[-np.inf, found.times[:-1]] >= np.array(found.end_times)[:, None] * (1 - ROUNDED)] = np.nan
    return values


def _mean(values: Any, weights: Any) -> Any:
    present = weights @ np.isfinite(values)
    is_shown = present >= LEAST_PRESENT * weights.sum()
    return np.where(is_shown, weights @ np.nan_to_num(values) / np.where(is_shown, present, 1), np.nan)


def draw_ensemble(axes: Axes, times: Any, values: Any, found: Trajectories, paths: Paths | None = None) -> None:
    """Where there are several routes, a mean over all of them would be a path that nobody takes."""
    weights = np.array(found.weights)
    routes = np.array(found.routes)
    shares = {name: weights[routes == name].sum() for name in dict.fromkeys(found.routes)}
    main = sorted((name for name in shares if shares[name] >= LEAST_ROUTE), key=lambda name: -shares[name])
    if len(main) > 1:
        whole = {route.name: f"{route.share:.0%}" for route in paths.routes} if paths else {}  # Of every run.
        for name, color in zip(main, SERIES, strict=False):
            own = weights * (routes == name)
            axes.plot(times, values[typical(own, SAMPLES // 2)].T, color=color, linewidth=0.5, alpha=0.5)
            label = f"{whole.get(name, 'mean')} through {as_text(name, 32)}"
            axes.plot(times, _mean(values, own), color=color, linewidth=2, label=label)
        return
    mean = _mean(values, weights)
    band = np.full((len(mean), 2), np.nan)
    for k in np.flatnonzero(np.isfinite(mean)):
        is_known = np.isfinite(values[:, k])
        band[k] = weighted_quantiles(values[is_known, k], weights[is_known], (0.05, 0.95))
    axes.fill_between(times, *band.T, color=SKY, alpha=0.35, linewidth=0, label="5% to 95%")
    axes.plot(times, values[typical(weights, SAMPLES)].T, color=GREY, linewidth=0.5)[0].set_label("sample paths")
    label = "mean of those still running" if found.end_times and times[0] >= 0 else "mean"
    axes.plot(times, mean, color=BLUE, linewidth=2, label=label)


def _at_known_times(axes: Axes, paths: Paths) -> None:
    """What happened between the times that were kept is not known, so nothing joins them."""
    for route, color in zip(paths.routes, SERIES, strict=False):
        axes.plot(paths.times, route.mean, "o", color=color, markersize=3, label=f"through {as_text(route.name, 32)}")
    if not paths.routes:
        axes.vlines(paths.times, paths.quantiles["0.05"], paths.quantiles["0.95"], color=SKY, label="5% to 95%")
        axes.plot(paths.times, paths.mean or [], "o", color=BLUE, markersize=3, label="mean, at the times kept")


def _mark_threshold(axes: Axes, spec: JobSpec, expression: str, threshold: float) -> None:
    if expression == spec.observable.expression and spec.observable.over != "sum" and axes.has_data():
        label = "threshold of the time average" if spec.observable.over == "mean" else "threshold"
        axes.axhline(threshold, color="black", linewidth=0.8, linestyle=":", label=label)


def _mark_unseen_crossings(axes: Axes, spec: JobSpec, found: Trajectories) -> None:
    """A brief peak can fall between two of the times, and its path would then seem to stop short."""
    if not found.crossing_times or len(set(found.routes)) > 1:
        return
    shown = typical(np.array(found.weights), SAMPLES)
    beyond = sign_of(spec) * (np.array(found.observable)[shown] - found.threshold)
    if len(times := np.array(found.crossing_times)[shown][beyond.max(axis=1) < 0]):
        axes.plot(times, [found.threshold] * len(times), "x", color=GREY, ms=4, label="a crossing between points")


def _values(found: Trajectories, expression: str) -> Any:
    return while_running(found, found.paths.get(expression, found.observable))


def paths_figure(spec: JobSpec, ask: Ask) -> Picture:
    paths: Paths = ask("paths")
    try:
        found = ask("trajectories", threshold=paths.threshold, count=COUNT)
    except SpecError:
        found = None
    status = found.status if found else paths.status
    figure, axes = canvas(title_of(spec, paths.threshold, status), clock_of(spec), as_text(paths.expression))
    if found and found.weights:
        draw_ensemble(axes, found.times, _values(found, paths.expression), found, paths)
        if paths.expression == found.expression:
            _mark_unseen_crossings(axes, spec, found)
    elif paths.mean:
        _at_known_times(axes, paths)
    if (curve := paths.fluctuation_path) and axes.has_data():
        axes.plot(curve.times, curve.values, "k--", linewidth=1.4, label="fluctuation path")
    _mark_threshold(axes, spec, paths.expression, paths.threshold)
    finish(axes, NOTHING)
    return figure


def crossing_index(found: Trajectories) -> Any:
    """Of each path's event among the times: its crossing, or else the end."""
    times = found.crossing_times or found.end_times or [found.times[-1]] * len(found.weights)
    return np.minimum(np.searchsorted(found.times, np.array(times) * (1 - ROUNDED)), len(found.times) - 1)


def aligned(found: Trajectories, values: Any) -> tuple[Any, Any]:
    """Times from the event, as far as half of the weight has values; and those values, or NaN."""
    count = len(found.times)
    shifted = np.full((len(values), 2 * count - 1, *values.shape[2:]), np.nan)
    is_seen = np.array(found.crossing_times or [0] * len(values)) <= found.times[-1] * (1 + ROUNDED)
    for path, index in zip(np.flatnonzero(is_seen), crossing_index(found)[is_seen], strict=True):
        shifted[path, count - 1 - index :][:count] = values[path]
    is_known = np.isfinite(shifted).reshape(*shifted.shape[:2], -1).all(axis=2)
    is_kept = np.array(found.weights) @ is_known >= LEAST_PRESENT
    times = np.arange(1 - count, count) * found.times[-1] / max(count - 1, 1)
    return times[is_kept], shifted[:, is_kept]


def crossing_figure(spec: JobSpec, ask: Ask) -> Picture:
    if not is_first_passage(spec):
        raise refusal("kind", "only the paths of a first passage have a crossing to be aligned on")
    paths: Paths = ask("paths")
    found: Trajectories = ask("trajectories", threshold=paths.threshold, count=COUNT)
    title = title_of(spec, found.threshold, found.status)
    figure, axes = canvas(title, "time from the crossing (a peak may lie between points)", as_text(paths.expression))
    if found.weights:
        draw_ensemble(axes, *aligned(found, _values(found, paths.expression)), found)
    _mark_threshold(axes, spec, paths.expression, found.threshold)
    finish(axes, NOTHING)
    return figure
