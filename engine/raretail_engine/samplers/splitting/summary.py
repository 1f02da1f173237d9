"""A finished run of splitting, cut down to a record whose size does not grow with its particles."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from raretail_engine.equations.proposals import STRATUM_WIDTH, Record
from raretail_engine.estimates.tallies import NEAR_TIE, just_below, tallies_at
from raretail_engine.samplers.particles.structures import Floats
from raretail_engine.samplers.particles.summary import (
    descending,
    path_count,
    sample_of,
    summary_size,
    sums_of_the_furthest,
)
from raretail_engine.samplers.splitting.cycles import NOTHING, rate_tally, time_tally
from raretail_engine.samplers.splitting.ledger import Ledger
from raretail_engine.samplers.splitting.population import Population
from raretail_engine.samplers.splitting.settings import SURVEYED_POINTS
from raretail_engine.samplers.splitting.structures import ENDLESS, Ending, Paths
from raretail_engine.storage.records import PATH_REPLICAS, Arrays, Contributions, RunRecord, as_text, narrowed

REPLAYED_PATHS = 256
MOST_WAITS = 1024
# A feature has forgotten its start if no more than this share of its variance lies between walkers, where 1/16 would
# by chance, and its mean moves by no more than this many standard deviations.
LASTING_SHARE = 0.16
LASTING_DRIFT = 0.2
MOST_SAMPLES = 12_000
LINGERING = 4  # Times the burn-in: a cycle that lasts longer was in a trap.


def _whole_paths(ledger: Ledger, levels: Floats, size: int, uniform: float, dt: float) -> Arrays:
    """Each has as many points as any, with its last one repeated."""
    order, kept = descending(Contributions(ledger["kept_high"], ledger["kept_log_weight"], ledger["kept_family"]))
    picked, ends = sample_of(kept, levels, size, uniform)
    rows = order[picked][:, None]
    points = ledger["points"][rows, np.minimum(np.arange(ledger["points"].shape[1]), ledger["point_count"][rows] - 1)]
    records = ledger["kept_records"][rows[:, 0]]
    routes = {"route": records[:, Record.ROUTE].astype(np.int32)} if records.shape[1] else {}
    return ends.arrays() | routes | {"times": narrowed(points[:, :, 0] * dt), "values": narrowed(points[:, :, 1:].T)}


def _ratios(paths: Paths) -> Floats:
    """The likelihood ratio of each."""
    return np.exp(paths.records[:, Record.LOG_RATIO] if paths.records.shape[1] else np.zeros(len(paths.clock)))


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
        return time_tally(paths.passed_at[:, index], paths.clock, _ratios(paths), settings.problem.dt)

    return np.array([tally(level) for level in levels]).reshape(-1, 2)


def _endings(population: Population, ledger: Ledger) -> Arrays:
    """How the paths ended, for the warnings: weights, and the furthest that any which was cut could be excused."""
    ending = ledger["ending"]
    weights = np.exp(ledger["log_weight"])
    steps = weights * ledger["clock"]
    is_cut = ending == Ending.CUT
    is_lingering = is_cut | (ledger["clock"] > LINGERING * population.settings.burn_in_steps)
    passing = weights * (ledger["high"] > population.rules.goal)
    is_boosted = ledger["records"][:, Record.RARITY : Record.RARITY + 1].sum(axis=1) >= STRATUM_WIDTH
    figures = {
        "boosted_share": passing[is_boosted].sum() / (passing.sum() or 1.0),
        "still_running": weights[ending == Ending.DEADLINE].sum(),
        "log_cut": logsumexp(ledger["log_weight"][is_cut]) if is_cut.any() else -math.inf,
        "least_cut": ledger["high"][is_cut].min(initial=math.inf),
        "lingering": steps[is_lingering].sum() / (steps.sum() or 1.0),
        "duration": steps[ledger["clock"] < ENDLESS].sum(),
        "plain_steps": ledger["plain_steps"].sum(),
    }
    return {name: np.array([value], float) for name, value in figures.items()} | {"all_tied": ledger["all_tied"]}


def _remarks(population: Population, counted: Contributions, levels: Floats) -> Arrays:
    ties = levels[np.isin(levels, counted.high)]
    text = as_text(population.states.remarks)
    return {name: array for name, array in (("ties", ties), ("remarks", text)) if len(array)}


def _remembered(points: Floats) -> Arrays:
    """The features that have not forgotten their start. `points` has them by walker and time."""
    late = points[:, points.shape[1] // 2 + 1 :]
    if len(late) < 2:
        return {"remembered": np.empty(0, np.int64)}
    spread = late.std(axis=(0, 1))
    spread[spread <= NEAR_TIE * np.abs(late).max(axis=(0, 1))] = np.inf
    standard = (late - late.mean(axis=(0, 1))) / spread
    earlier, later = np.array_split(standard, 2, axis=1)
    drift = np.abs(later.mean(axis=(0, 1)) - earlier.mean(axis=(0, 1)))
    between_walkers = standard.mean(axis=1).var(axis=0)
    return {"remembered": np.flatnonzero((between_walkers > LASTING_SHARE) | (drift > LASTING_DRIFT))}


def _waits(population: Population, ledger: Ledger, levels: Floats) -> Arrays:
    """The share of passages that wait for a level although they came within rounding of it, and plain paths' waits."""
    passed_at = population.paths.passed_at
    timed = population.rules.timed_levels
    shares = np.zeros(len(distinct := np.unique(levels)))
    for k, level in enumerate(distinct):
        at, before = (int(np.searchsorted(timed, each)) for each in (level, just_below(level)))
        if level in timed and before < at and (passed := np.isfinite(passed_at[:, before])).any():
            shares[k] = np.mean(passed_at[passed, before] < passed_at[passed, at])
    is_plain = not population.settings.method.cycles
    return {"near_ties": shares} | (
        {"waits": (population.paths.clock * _ratios(population.paths))[:MOST_WAITS]} if is_plain else {}
    )


def _trace(population: Population, ledger: Ledger, levels: Floats) -> Arrays | None:
    paths = population.paths
    if population.settings.role == "relaxation":
        points = paths.points[paths.ending == Ending.DEADLINE, : SURVEYED_POINTS + 1, 1:]
        return {
            "points": points,
            "passed_at": paths.passed_at[:, np.searchsorted(population.rules.timed_levels, np.unique(levels))],
        }
    samples = ledger["samples"]
    trace = {"samples": samples[:: 1 + len(samples) // MOST_SAMPLES], "plain_samples": ledger["plain_samples"]}
    return trace if population.settings.traces else None


def summarise(record: RunRecord, population: Population, ledger: Ledger, levels: Floats, uniforms: Floats) -> RunRecord:
    problem = population.settings.problem
    order, counted = descending(Contributions(ledger["high"], ledger["log_weight"], ledger["family"]))
    paths = _endings(population, ledger) | _remarks(population, counted, levels)
    if population.settings.point_spacing:
        paths |= _whole_paths(ledger, levels, REPLAYED_PATHS, uniforms[0], problem.dt)
    elif population.settings.role == "estimate" and record.replica < PATH_REPLICAS:
        count = path_count(record.replica, np.float32().itemsize * population.paths.points[0].size)
        paths |= _whole_paths(ledger, levels, count, uniforms[0], problem.dt)
    is_timed = problem.spec.passage_time
    trace = _trace(population, ledger, levels)
    paths |= _remembered(trace["points"]) if trace and "points" in trace else {}
    records = ledger["records"][order]
    if (names := population.settings.jump_routes) and not is_timed:
        of_each = (tallies_at(counted.take(records[:, Record.ROUTE] == route), levels) for route in range(len(names)))
        paths |= {"route_tallies": np.stack(list(of_each)), "route_names": as_text(names)}
    if (goal := population.settings.tilt_goal) is not None:
        trace = sums_of_the_furthest(counted, records[:, len(Record) :], goal)
    paths |= _waits(population, ledger, levels) if is_timed else {}
    return replace(
        record,
        tallies=_passage_tallies(population, ledger, levels) if is_timed else tallies_at(counted, levels),
        summary=sample_of(counted, levels, summary_size(record.replica), uniforms[1])[1].arrays(),
        paths=paths,
        trace=trace,
    )
