"""For an event at one site of a ring whose sites are all alike: a plain trajectory counts at every site.

Many trajectories are scouted with the observable's extreme over the sites. A sample of them, in which the best are
certain, starts again in every turn round the ring. A turned start is as likely as the start itself, so this is unbiased
whatever the scouting showed. It needs no clone noise.
"""

import math
import re
from dataclasses import replace

import numpy as np

from raretail_engine.equations.kernels.layout import Context
from raretail_engine.equations.tree import DRAWS
from raretail_engine.errors import SpecError
from raretail_engine.models.outcomes import Outcomes
from raretail_engine.models.problem import Problem
from raretail_engine.models.tiles import TiledStates
from raretail_engine.samplers.particles.run import ParticleRun, ParticleRunner
from raretail_engine.samplers.particles.structures import Clock
from raretail_engine.samplers.particles.summary import descending, sample_of
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.method import SCOUTS_PER_TURN, BruteForce
from raretail_engine.storage.records import Arrays, Contributions

_FIXED_SITE = re.compile(r"(\w+)\s*\[\s*(-?\d+)\s*\]")


def sites_of(problem: Problem) -> int:
    """0 unless every variable is a ring of one size."""
    sizes = {0 if node.columns else node.size or 0 for node in problem.system.variables.values()}
    return sizes.pop() if len(sizes) == 1 else 0


def at_any_site(problem: Problem) -> Problem | None:
    """The problem with the observable's extreme over all turns of the ring, if this method suits it."""
    traits = problem.traits
    dynamics = problem.system.dynamics
    initial = [equation.initial for equation in dynamics.equations]
    singled_out = (
        node.op in ("i", "table") or (node.op == "state" and node.size is None)
        for node in dynamics.nodes(*initial, *dynamics.step_roots, *dynamics.event_roots)
    )
    is_alike = sites_of(problem) > 1 and traits.has_equations and not (dynamics.histories or any(singled_out))
    has_a_random_start = traits.is_deterministic and dynamics.depends_on(initial, *DRAWS)
    if not (is_alike and has_a_random_start and (problem.is_first_passage or problem.spec.observable.over == "final")):
        return None
    observable = problem.spec.observable
    turning, count = _FIXED_SITE.subn(r"\1[i + (\2)]", observable.expression or "")
    extreme = f"{'max' if problem.spec.tail == 'upper' else 'min'}({turning})"
    scouted = problem.changed(observable=observable.model_copy(update={"expression": extreme}), paths=[])
    try:
        return scouted if count and scouted.observable else None
    except SpecError:
        return None


def _tiles(run: ParticleRun) -> TiledStates:
    assert isinstance(run.memory.states, TiledStates)
    return run.memory.states


class SymmetricRun(ParticleRun):
    runner: "SymmetricRunner"

    def _start(self) -> None:
        super()._start()
        runner = self.runner
        scouts = runner.scouting.start(self.group, self.replica)
        numbers = np.arange(scouts.count)
        starts = _tiles(scouts).read(numbers)
        while not scouts.proceed():
            pass
        scouted = Contributions(scouts.now.outcome[numbers], scouts.final_log_weights(), numbers.astype(np.int32))
        uniform = np.random.default_rng(self.now.context[[Context.SEED, Context.RUN]].tolist()).random()
        _, picked = sample_of(descending(scouted)[1], self.simulation.levels, runner.picks, uniform)
        rings = starts[:, picked.family].reshape(-1, runner.sites, len(picked.family))
        turned = np.concatenate([np.roll(rings, -turn, axis=1) for turn in range(runner.sites)], axis=2)
        rows = turned.reshape(len(starts), -1)
        slots = np.arange(rows.shape[1])
        _tiles(self).write(slots, rows)
        _tiles(self).so_far[slots] = Outcomes.of(self.simulation.settings.blueprint).at_the_start(rows)
        self.now.log_weight[slots] = np.tile(picked.log_weight, runner.sites) - math.log(runner.sites)
        self.now.family[slots] = np.tile(np.arange(len(picked.family)), runner.sites)
        self.now.context[Context.COUNT] = len(slots)
        self.now.clock[Clock.MODEL_STEPS] = scouts.model_steps


class SymmetricRunner(ParticleRunner):
    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        scouted = at_any_site(settings.problem)
        assert scouted
        particles = settings.method.particles
        self.sites = sites_of(settings.problem)
        self.picks = max(particles // (SCOUTS_PER_TURN * self.sites), 1)
        # Systematic sampling may pick one more.
        turned = BruteForce(particles=(self.picks + 1) * self.sites, selections=settings.selections)
        super().__init__(replace(settings, method=turned), thresholds)
        self.scouting = ParticleRunner(Settings(scouted, BruteForce(particles=particles)), thresholds)
        self.bytes_per_run += self.scouting.bytes_per_run

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> ParticleRun:
        return SymmetricRun(self, group, replica, checkpoint, threads)
