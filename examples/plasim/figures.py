"""`figures.py RESULT FIGURE` draws the return times and the composite map of a saved result."""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import raretail

SUMMER_DAYS = 90
COMPOSITE_PROBABILITY = 0.05


def in_summers(probability, window):
    """With independent windows, one after another."""
    return window / SUMMER_DAYS / np.asarray(probability)


def draw_return_times(axes, result):
    window = result.spec.horizon
    outcomes = sorted(lineage.outcome for lineage in result.lineages().lineages)
    points = [p for p in result.tail_at(np.linspace(outcomes[0], outcomes[-1], 60)).points if p.status == "ok"]
    if points:
        levels = [point.threshold for point in points]
        longest, shortest = in_summers([point.interval for point in points], window).T
        axes.fill_betweenx(levels, shortest, longest, alpha=0.2, label="95% interval")
        axes.plot(in_summers([point.probability for point in points], window), levels, label="Where it is ok")
    particles = result.spec.method.particles
    axes.axvline(in_summers(1 / particles, window), color="0.4", ls=":", label=f"The reach of {particles} plain runs")
    axes.set(xscale="log", xlabel="Return time (summers)", ylabel=f"Anomaly over {window:g} days (K)")
    axes.legend(loc="lower right", fontsize="small")


def draw_composite(axes, result, threshold, land):
    maps = result.composite("maps.nc", threshold)
    anomaly = maps.anomaly.sel(time=maps.time > result.spec.spin_up).mean("time")
    longitudes = np.roll((anomaly.lon + 180) % 360 - 180, 32)
    reach = float(abs(anomaly.sel(lat=slice(80, 20))).max())
    picture = axes.pcolormesh(longitudes, anomaly.lat, np.roll(anomaly, 32, 1), cmap="RdBu_r", vmin=-reach, vmax=reach)
    axes.contour(longitudes, anomaly.lat, np.roll(land, 32, 1), [0.5], colors="k", linewidths=0.6)
    title = f"Above {threshold:.2f} K: {maps.lineages} lineages, {maps.families:.1f} families"
    axes.set(xlim=(-100, 100), ylim=(20, 80), xlabel="Longitude", ylabel="Latitude", title=title)
    axes.figure.colorbar(picture, label="Mean anomaly (K)")


if __name__ == "__main__":
    result = raretail.Result.load(sys.argv[1])
    climate = np.load(Path(os.environ["RARETAIL_SIMULATORS_DIR"], "plasim", "climate.npz"))
    level = result.quantiles_at(COMPOSITE_PROBABILITY).points[0].threshold
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    draw_return_times(left, result)
    draw_composite(
        right, result, level or np.median([each.outcome for each in result.lineages().lineages]), climate["land"]
    )
    figure.savefig(sys.argv[2], dpi=110)
