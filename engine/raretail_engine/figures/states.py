"""The whole state on the way to the event: a ring in space and time, a grid as a map, or a phase plane."""

from typing import Any

import numpy as np

from raretail_engine.figures.canvas import BLUE, GREY, VERMILION, Picture, as_text, canvas, dress, finish
from raretail_engine.figures.curves import Ask
from raretail_engine.figures.paths import (
    COUNT,
    NOTHING,
    SAMPLES,
    aligned,
    clock_of,
    crossing_index,
    draw_ensemble,
    title_of,
    typical,
    while_running,
)
from raretail_engine.results.trajectories import Trajectories
from raretail_engine.spec.job import JobSpec

NUMBERS = 600_000
SMALLEST_RING = 5
MOST_PANELS = 4


def _pair(title: str, pictures: dict[str, Any], name: str, labels: tuple[str, str], **options: Any) -> Picture:
    figure = Picture(figsize=(6.4, 4.2), layout="constrained")
    figure.suptitle(as_text(title))
    low, high = np.nanmin(list(pictures.values())), np.nanmax(list(pictures.values()))
    reach = max(-low, high)
    colors = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if low < 0 < high else {"vmin": low, "vmax": high}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (heading, picture) in zip(panels, pictures.items(), strict=True):
        image = axes.imshow(picture, interpolation="nearest", **colors, **options)
        axes.set_title(heading, fontsize="medium")
        axes.set_xlabel(labels[0])
    panels[0].set_ylabel(labels[1])
    figure.colorbar(image, ax=panels, label=as_text(name), shrink=0.8)
    return figure


def _is_symmetric(spec: JobSpec, name: str) -> bool:
    """Whether the event can come anywhere round the ring, so that a plain composite would wash it out."""
    variable = spec.model.state.get(name)
    is_periodic = variable.boundary in (None, "periodic") if variable else spec.model.name == "lorenz96"
    has_tables = any(isinstance(value, list) for value in spec.model.parameters.values())
    return is_periodic and not has_tables and "[" not in (spec.observable.expression or "")


def _prominence(spec: JobSpec, name: str, values: Any) -> Any:
    """Of each site in each path's event. Another observable may be made by a crest or by a trough."""
    sign = {f"max({name})": 1, f"min({name})": -1}.get("".join((spec.observable.expression or "").split()))
    return sign * values if sign else abs(values - values.mean(axis=1, keepdims=True))


def _ring(spec: JobSpec, found: Trajectories, name: str, values: Any, title: str) -> Picture:
    weights = np.array(found.weights)
    sites = values.shape[2]
    if is_centred := _is_symmetric(spec, name):
        at_the_event = values[np.arange(len(values)), crossing_index(found)]
        peaks = _prominence(spec, name, at_the_event).argmax(axis=1)
        values = np.array([np.roll(path, sites // 2 - peak, axis=1) for path, peak in zip(values, peaks, strict=True)])
    times, values = aligned(found, values) if found.crossing_times else (found.times, values)
    composite = np.ma.filled(np.ma.average(np.ma.masked_invalid(values), axis=0, weights=weights), np.nan)
    first = -(sites // 2) * is_centred
    labels = (
        "site, from the peak" if is_centred else "site",
        "time from the crossing" if found.crossing_times else "time t",
    )
    pictures = {"One event": values[typical(weights, 1)[0]], f"Composite of {len(weights)}": composite}
    extent = first - 0.5, first + sites - 0.5, times[0], times[-1]
    return _pair(title, pictures, name, labels, origin="lower", aspect="auto", extent=extent)


def _grid(found: Trajectories, name: str, values: Any, title: str) -> Picture:
    weights = np.array(found.weights)
    maps = values[np.arange(len(values)), crossing_index(found)]
    when = "just after its crossing" if found.crossing_times else "at the end"
    pictures = {
        f"One event, {when}": maps[typical(weights, 1)[0]],
        f"Composite of {len(maps)}": np.average(maps, 0, weights),
    }
    return _pair(title, pictures, name, ("column", "row"))


def _phase_plane(found: Trajectories, variables: dict[str, Any], title: str) -> Picture:
    (x_name, x), (y_name, y) = variables.items()
    figure, axes = canvas(title, as_text(x_name), as_text(y_name))
    weights = np.array(found.weights)
    events = crossing_index(found)
    for number, path in enumerate(typical(weights, SAMPLES)):
        own = slice(events[path] + 1)
        axes.plot(x[path, own], y[path, own], color=GREY, linewidth=0.5, label="sample paths" * (not number))
    if len(set(found.routes)) < 2:
        pairs = np.stack([x, y], axis=2)
        times, pairs = aligned(found, pairs) if found.crossing_times else (-np.array(found.times), pairs)
        mean = np.ma.average(np.ma.masked_invalid(pairs), axis=0, weights=weights)[times <= 0]
        axes.plot(*mean.T, color=BLUE, linewidth=2, label="mean")
    shown = typical(weights, COUNT // 2)
    axes.plot(x[shown, 0], y[shown, 0], "ks", markersize=3, label="start")
    at_the_event = shown, events[shown]
    label = "just after the crossing" if found.crossing_times else "at the event"
    axes.plot(x[at_the_event], y[at_the_event], "o", color=VERMILION, markersize=2.5, label=label)
    finish(axes)
    return figure


def _panels(spec: JobSpec, found: Trajectories, variables: dict[str, Any], title: str) -> Picture:
    figure = Picture(figsize=(6.4, 4.2), layout="constrained")
    panels = figure.subplots(min(len(variables), MOST_PANELS), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, variables.items(), strict=False):
        draw_ensemble(dress(axes, "", as_text(name, 16)), found.times, while_running(found, values), found)
    panels[0].set_title(as_text(title))
    panels[-1].set_xlabel(clock_of(spec))
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def state_figure(spec: JobSpec, ask: Ask) -> Picture:
    found: Trajectories = ask("trajectories", count=1, state=True)
    if not found.weights:
        figure, axes = canvas(title_of(spec, found.threshold, found.status), "", "")
        finish(axes, NOTHING)
        return figure
    count = NUMBERS // sum(np.size(values) for values in found.state.values())
    found = ask("trajectories", count=min(max(count, 2), COUNT // 2), state=True)
    title = title_of(spec, found.threshold, found.status)
    state = {name: np.array(values) for name, values in found.state.items()}
    name, largest = max(state.items(), key=lambda item: item[1].size)
    if largest.ndim == 4:
        return _grid(found, name, largest, title)
    if largest.ndim == 3 and largest.shape[2] >= SMALLEST_RING:
        return _ring(spec, found, name, largest, title)
    variables: dict[str, Any] = {}
    for name, values in state.items():
        variables |= {f"{name}[{k}]": each.T for k, each in enumerate(values.T)} if values.ndim == 3 else {name: values}
    return _phase_plane(found, variables, title) if len(variables) == 2 else _panels(spec, found, variables, title)
