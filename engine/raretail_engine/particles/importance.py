"""Importance sampling: independent particles from a mixture of shifted laws, weighted at the end.

The weight is 1 / sum_k a_k q_k(z) / p(z), over all the laws q_k and their shares a_k. The model's own law p is one of
them, so no weight is above 1 / a_0.
"""

import math

import numpy as np

from raretail_engine.equations.kernels.layout import Context
from raretail_engine.equations.kernels.loader import host
from raretail_engine.models.tiles import address_of, aligned
from raretail_engine.particles.run import ParticleRun, ParticleRunner
from raretail_engine.particles.structures import Floats
from raretail_engine.records import Arrays
from raretail_engine.settings import Settings
from raretail_engine.shift_table import NO_PATTERN, ShiftTable
from raretail_engine.spec.method import Importance

NUMBERS_AT_A_TIME = 1 << 18  # So that weighing many laws stays in the cache.


class ImportanceRun(ParticleRun):
    runner: "ImportanceRunner"

    def _prepare(self) -> None:
        table = self.runner.table
        mixture = table.mixture
        lanes = self.runner.lanes
        slots = self.simulation.settings.slots
        context = self.now.context
        rng = np.random.default_rng([context[Context.SEED], context[Context.RUN], 1])
        laws = np.minimum(np.searchsorted(np.cumsum(mixture.share), rng.uniform(size=slots)), len(mixture.share) - 1)
        self.memory.chosen = np.vstack([mixture.patterns, mixture.initial_scale])[:, laws]
        self.chosen = np.ascontiguousarray(self.memory.chosen.reshape(3, -1, lanes).swapaxes(0, 1))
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
        return super()._living_arrays() | {"projections": self.projections}

    def _fits(self, saved: Arrays) -> bool:
        return super()._fits(saved) and saved["projections"].shape == self.projections.shape

    def _log_densities(self, tiles: slice) -> Floats:
        """Of each law times its share, over the model's own; for each particle of these tiles."""
        mixture = self.runner.table.mixture
        projections = self.projections[tiles].swapaxes(0, 1).reshape(self.runner.table.pattern_count, -1).copy()
        squares = projections[NO_PATTERN].copy()
        projections[NO_PATTERN] = 0
        scale = mixture.initial_scale
        constant = np.log(mixture.share) - mixture.half_square - self.runner.initial_draws * np.log(scale)
        logs: Floats = projections[mixture.patterns[0]] + projections[mixture.patterns[1]] + constant[:, None]
        is_scaled = scale > 1
        logs[is_scaled] += np.outer((1 - scale[is_scaled] ** -2) / 2, squares)
        return logs

    def final_log_weights(self) -> Floats:
        """Also gives each particle the route of the law that is likeliest to have drawn it."""
        mixture = self.runner.table.mixture
        lanes = self.runner.lanes
        stride = max(1, NUMBERS_AT_A_TIME // (len(mixture.share) * lanes))
        log_mixtures = []
        for first in range(0, math.ceil(self.count / lanes), stride):
            logs = self._log_densities(slice(first, first + stride))
            largest = logs.max(axis=0)
            log_mixtures.append(largest + np.log(np.exp(np.maximum(logs - largest, -40)).sum(axis=0)))
            self.now.route[first * lanes :][: logs.shape[1]] = mixture.route[1 + logs[1:].argmax(axis=0)]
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
