"""A finished run of splitting, cut down to a record whose size does not grow with its particles."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from raretail_engine.estimates.tallies import tallies_at
from raretail_engine.samplers.particles.structures import Floats
from raretail_engine.samplers.particles.summary import descending, path_count, sample_of, summary_size
from raretail_engine.samplers.splitting.cycles import NOTHING, rate_tally, time_tally
from raretail_engine.samplers.splitting.ledger import Ledger
from raretail_engine.samplers.splitting.population import Population
from raretail_engine.samplers.splitting.settings import SURVEYED_POINTS
from raretail_engine.samplers.splitting.structures import Ending
from raretail_engine.storage.records import PATH_REPLICAS, Arrays, Contributions, RunRecord, narrowed

REPLAYED_PATHS = 256
MOST_SAMPLES = 12_000
LINGERING = 4  # Times the burn-in: a cycle that lasts longer was in a trap.


def _whole_paths(ledger: Ledger, levels: Floats, size: int, uniform: float, dt: float) -> Arrays:
    """Each has as many points as any, with its last one repeated."""
    order, kept = descending(Contributions(ledger["kept_high"], ledger["kept_log_weight"], ledger["kept_family"]))
    picked, ends = sample_of(kept, levels, size, uniform)
    rows = order[picked][:, None]
    points = ledger["points"][rows, np.minimum(np.arange(ledger["points"].shape[1]), ledger["point_count"][rows] - 1)]
    return ends.arrays() | {"times": narrowed(points[:, :, 0] * dt), "values": narrowed(points[:, :, 1:].T)}


def _passage_tallies(population: Population, ledger: Ledger, levels: Floats) -> Floats:
    settings = population.settings
    paths = population.paths
    timed = population.rules.timed_levels

    def tally(level: float) -> tuple[float, float]:
        if level not in timed:
            return NOTHING
        index = int(np.searchsorted(timed, level))
        if len(ledger["waiting"]):
            return rate_tally(ledger, index, level, settings.problem.dt)
        return time_tally(paths.passed_at[:, index], paths.clock, settings.problem.dt)

    return np.array([tally(level) for level in levels]).reshape(-1, 2)


def _endings(population: Population, ledger: Ledger) -> Arrays:
    """How the paths ended, for the warnings: weights, and the furthest that any which was cut could be excused."""
    ending = ledger["ending"]
    weights = np.exp(ledger["log_weight"])
    steps = weights * ledger["clock"]
    is_cut = ending == Ending.CUT
    is_lingering = is_cut | (ledger["clock"] > LINGERING * population.settings.burn_in_steps)
    figures = {
        "still_running": weights[ending == Ending.DEADLINE].sum(),
        "log_cut": logsumexp(ledger["log_weight"][is_cut]) if is_cut.any() else -math.inf,
        "least_cut": ledger["high"][is_cut].min(initial=math.inf),
        "lingering": steps[is_lingering].sum() / (steps.sum() or 1.0),
        "plain_steps": ledger["plain_steps"].sum(),
    }
    return {name: np.array([value], float) for name, value in figures.items()} | {"all_tied": ledger["all_tied"]}


def _remarks(population: Population, counted: Contributions, levels: Floats) -> Arrays:
    ties = levels[np.isin(levels, counted.high)]
    text = np.frombuffer("\n".join(population.states.remarks).encode(), np.uint8)
    return {name: array for name, array in (("ties", ties), ("remarks", text)) if len(array)}


def _trace(population: Population, ledger: Ledger) -> Arrays | None:
    paths = population.paths
    if population.settings.role == "relaxation":
        points = paths.points[paths.ending == Ending.DEADLINE, : SURVEYED_POINTS + 1, 1:]
        return {"points": points, "passed_at": paths.passed_at}
    samples = ledger["samples"]
    trace = {"samples": samples[:: 1 + len(samples) // MOST_SAMPLES], "plain_samples": ledger["plain_samples"]}
    return trace if population.settings.traces else None


def summarise(record: RunRecord, population: Population, ledger: Ledger, levels: Floats, uniforms: Floats) -> RunRecord:
    problem = population.settings.problem
    _, counted = descending(Contributions(ledger["high"], ledger["log_weight"], ledger["family"]))
    paths = _endings(population, ledger) | _remarks(population, counted, levels)
    if population.settings.point_spacing:
        paths |= _whole_paths(ledger, levels, REPLAYED_PATHS, uniforms[0], problem.dt)
    elif population.settings.role == "estimate" and record.replica < PATH_REPLICAS:
        count = path_count(record.replica, np.float32().itemsize * population.paths.points[0].size)
        paths |= _whole_paths(ledger, levels, count, uniforms[0], problem.dt)
    is_timed = problem.spec.passage_time
    return replace(
        record,
        tallies=_passage_tallies(population, ledger, levels) if is_timed else tallies_at(counted, levels),
        summary=sample_of(counted, levels, summary_size(record.replica), uniforms[1])[1].arrays(),
        paths=paths,
        trace=_trace(population, ledger),
    )
