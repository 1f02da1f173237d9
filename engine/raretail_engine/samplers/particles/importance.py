"""Importance sampling: independent particles from a mixture of shifted laws, weighted at the end.

The weight is 1 / sum_k a_k q_k(z) / p(z), over all the laws q_k and their shares a_k. The model's own law p is one of
them, so no weight is above 1 / a_0.
"""

import math

import numpy as np

from raretail_engine.equations.kernels.layout import CHOSEN_PATTERNS, Context
from raretail_engine.equations.kernels.loader import host
from raretail_engine.models.tiles import address_of, aligned
from raretail_engine.samplers.particles.run import ParticleRun, ParticleRunner
from raretail_engine.samplers.particles.structures import Floats
from raretail_engine.samplers.settings import Settings
from raretail_engine.samplers.shift_table import NO_PATTERN, Mixture, ShiftTable
from raretail_engine.spec.method import Importance
from raretail_engine.storage.records import Arrays

NUMBERS_AT_A_TIME = 1 << 18  # So that weighing many laws stays in the cache.
LOG_ODDS_PER_KICK = math.log(10)  # In naming a path's route, so that a fairly large draw does not count as a kick.
LOG_LEAST_TERM = -200.0  # Beside the largest of a sum. Nothing is lost, and nothing underflows.


def _choices(mixture: Mixture, count: int, rng: np.random.Generator) -> Floats:
    """A column for each particle: its patterns, and the scale of its initial draws."""
    laws = np.minimum(np.searchsorted(np.cumsum(mixture.share), rng.uniform(size=count)), len(mixture.share) - 1)
    chosen = np.full((CHOSEN_PATTERNS + 1, count), float(NO_PATTERN))
    chosen[:2] = mixture.patterns[:, laws]
    chosen[-1] = mixture.initial_scale[laws]
    for particle in np.flatnonzero(mixture.kicks[laws] > 1):
        law = laws[particle]
        picks = rng.choice(mixture.copies[law], mixture.kicks[law], replace=False)
        chosen[1 : 1 + len(picks), particle] = mixture.patterns[1, law] + picks
    return chosen


def _log_mean_product(logs: Floats, count: int) -> Floats:
    """Over every choice of `count` rows, of exp of their sum."""
    largest = logs.max(axis=0)
    terms = np.exp(np.maximum(logs - largest, LOG_LEAST_TERM))
    products = terms
    for _ in range(count - 1):
        products = terms[len(terms) - len(products) + 1 :] * np.cumsum(products, axis=0)[:-1]
    mean: Floats = np.log(products.sum(axis=0) / math.comb(len(logs), count)) + count * largest
    return mean


class ImportanceRun(ParticleRun):
    runner: "ImportanceRunner"

    def _prepare(self) -> None:
        table = self.runner.table
        lanes = self.runner.lanes
        slots = self.simulation.settings.slots
        context = self.now.context
        rng = np.random.default_rng([context[Context.SEED], context[Context.RUN], 1])
        self.memory.chosen = _choices(table.mixture, slots, rng)
        self.chosen = np.ascontiguousarray(self.memory.chosen.reshape(-1, slots // lanes, lanes).swapaxes(0, 1))
        self.projections = aligned((slots // lanes, table.pattern_count, lanes), float)
        arrays = {
            Context.CHOSEN: self.chosen,
            Context.PROJECTIONS: self.projections,
            Context.SHIFT_STARTS: table.starts,
            Context.SHIFT_PLACES: table.places,
            Context.SHIFT_VALUES: table.values,
        }
        for entry, array in arrays.items():
            context[entry] = address_of(array)
        context[Context.PATTERNS] = table.pattern_count

    def _living_arrays(self) -> Arrays:
        return super()._living_arrays() | {"projections": self.projections.swapaxes(1, 2)}

    def _log_densities(self, tiles: slice) -> Floats:
        """Of each law times its share, over the model's own; for each particle of these tiles."""
        mixture = self.runner.table.mixture
        projections = self.projections[tiles].swapaxes(0, 1).reshape(self.runner.table.pattern_count, -1).copy()
        squares = projections[NO_PATTERN].copy()
        projections[NO_PATTERN] = 0
        scale = mixture.initial_scale
        constant = np.log(mixture.share) - mixture.half_square - self.runner.initial_draws * np.log(scale)
        logs: Floats = projections[mixture.patterns[0]] + projections[mixture.patterns[1]] + constant[:, None]
        for law in np.flatnonzero(mixture.kicks > 1):
            copies = projections[mixture.patterns[1, law] :][: mixture.copies[law]]
            logs[law] += _log_mean_product(copies, mixture.kicks[law]) - copies[0]
        is_scaled = scale > 1
        logs[is_scaled] += np.outer((1 - scale[is_scaled] ** -2) / 2, squares)
        return logs

    def final_log_weights(self) -> Floats:
        """Also gives each particle the route of the law that is likeliest to have drawn it."""
        mixture = self.runner.table.mixture
        lanes = self.runner.lanes
        stride = max(1, NUMBERS_AT_A_TIME // (self.runner.table.pattern_count * lanes))
        simplicity = LOG_ODDS_PER_KICK * mixture.kicks[:, None]
        log_mixtures = []
        for first in range(0, math.ceil(self.count / lanes), stride):
            logs = self._log_densities(slice(first, first + stride))
            largest = logs.max(axis=0)
            log_mixtures.append(largest + np.log(np.exp(np.maximum(logs - largest, LOG_LEAST_TERM)).sum(axis=0)))
            self.now.route[first * lanes :][: logs.shape[1]] = mixture.route[1 + (logs - simplicity)[1:].argmax(axis=0)]
        log_mixture: Floats = np.concatenate(log_mixtures)[: self.count]
        return super().final_log_weights() - log_mixture


class ImportanceRunner(ParticleRunner):
    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        assert isinstance(settings.method, Importance)
        super().__init__(settings, thresholds)
        dynamics = settings.problem.system.dynamics
        self.table = ShiftTable.of(settings.problem, settings.method.shifts)
        self.lanes = settings.blueprint.shape(host().vector_bytes).lanes
        self.initial_draws = dynamics.normals + dynamics.uniforms

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> ParticleRun:
        return ImportanceRun(self, group, replica, checkpoint, threads)
