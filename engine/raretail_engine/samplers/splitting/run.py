"""Adaptive multilevel splitting, in the form of Bréhier, Gazeau, Goudenège, Lelièvre and Rousset (2016).

Every path runs to its end, and its height is the highest score that it had. The level is the k-th lowest height. All
paths that are not above it, ties included, retire with their weight. Each is replaced by a branch of a survivor, from
the first state at which that was strictly above the level, and the survivors' weight is shared among them all. Summed
over every path that ever retires, the weights are unbiased for any event and any number of particles.
"""

import math
import time
from dataclasses import replace
from functools import lru_cache

import numpy as np

from raretail_engine.equations.proposals import Record
from raretail_engine.errors import JobFailedError
from raretail_engine.estimates.tallies import just_below
from raretail_engine.samplers.particles.run import MAX_STRETCH_GROWTH, REPLICA_BITS, SECONDS_BETWEEN_PAUSES
from raretail_engine.samplers.particles.structures import Floats, Integers
from raretail_engine.samplers.settings import BOOSTS, Settings
from raretail_engine.samplers.splitting.cycles import burn_in_deadlines, start_cycles
from raretail_engine.samplers.splitting.ledger import Ledger
from raretail_engine.samplers.splitting.population import Population
from raretail_engine.samplers.splitting.settings import SURVEYED_POINTS, SplittingSettings
from raretail_engine.samplers.splitting.strata import Round, next_round
from raretail_engine.samplers.splitting.structures import Counter
from raretail_engine.samplers.splitting.summary import summarise
from raretail_engine.spec.job import rarest_probability, sign_of
from raretail_engine.storage.records import Arrays, RunRecord

LEAST_LOG_WEIGHT = -690.0  # Near the end of float64.
FIRST_STRETCH_WORK = 1e6  # Numbers of state updated, before anything has been timed.
SPLITTING_DRAWS = 1  # In the generator's counter, which a Python model's own draws leave at 0.
ROUNDS_IN_A_BLOCK = 64
NEGLIGIBLE = 0.02  # Of the weight that has passed: a stratum with less is split no further.


@lru_cache(maxsize=16)
def _block_of_uniforms(seed: int, run: int, block: int) -> Floats:
    key = np.array([seed, run], np.uint64)
    counter = np.array([0, 0, SPLITTING_DRAWS, block], np.uint64)
    return np.random.Generator(np.random.Philox(key=key, counter=counter)).random((ROUNDS_IN_A_BLOCK, 2))


class SplittingRun:
    def __init__(self, runner: "SplittingRunner", group: int, replica: int, checkpoint: Arrays | None) -> None:
        began = time.thread_time()
        settings = runner.settings
        self.runner = runner
        self.method = settings.method
        self.address = group, replica
        self.number = group << REPLICA_BITS | replica
        self.population = Population(settings, runner.make_states, self.number, runner.goal, runner.timed_levels)
        self.ledger = Ledger(self.method.particles, len(runner.timed_levels))
        self.is_over = self.gave_up = False
        self.cpu_seconds = 0.0
        work = settings.lanes * settings.problem.system.dynamics.stored_rows
        self.stretch = math.ceil(FIRST_STRETCH_WORK / work) if settings.problem.traits.has_equations else 1
        if checkpoint:
            self.population.restore(checkpoint)
            self.ledger.restore(checkpoint)
            self.cpu_seconds = float(checkpoint["cpu_seconds"][0])
            self._set_rules()
        else:
            self._start()
        self.cpu_seconds += time.thread_time() - began

    @property
    def model_steps(self) -> int:
        return self.population.counter(Counter.MODEL_STEPS)

    @property
    def _is_burning_in(self) -> bool:
        return bool(self.method.cycles) and not len(self.ledger["waiting"])

    def _set_rules(self) -> None:
        """They follow from the ledger, so that a checkpoint need not hold them."""
        settings = self.runner.settings
        usual_score, usual_distance = self.ledger["usual"].tolist() or (-math.inf, -math.inf)
        has_branches = len(self.ledger["rounds"]) > 0
        spacing = settings.burn_in_steps / SURVEYED_POINTS if self._is_burning_in else settings.point_spacing
        self.population.set_boosts(0.0 if self._is_burning_in else BOOSTS)
        self.population.change_rules(
            is_burning_in=self._is_burning_in,
            splits=self.method.killed_fraction > 0 and not self._is_burning_in,
            point_spacing=spacing if settings.keeps_points else math.inf,
            usual_score=usual_score,
            usual_distance=usual_distance,
            perturb=self.population.addresses["perturb"] if has_branches and self.method.clone_noise else 0,
        )

    def _start(self) -> None:
        settings = self.runner.settings
        self._set_rules()
        self.population.draw_initial_states()
        if settings.role == "relaxation":
            self.population.begin(settings.burn_in_steps)
        elif self.method.cycles:
            self.population.begin(burn_in_deadlines(settings.burn_in_steps, self.method.particles))
        else:
            self.population.begin(settings.deadline)

    def _uniforms(self) -> Floats:
        """Two for each round."""
        block, row = divmod(len(self.ledger["rounds"]) + 1, ROUNDS_IN_A_BLOCK)
        uniforms: Floats = _block_of_uniforms(self.runner.settings.problem.spec.seed or 0, self.number, block)[row]
        return uniforms

    def _even_round(self, uniform: float) -> Round:
        """Of paths that all weigh the same. With no path above the level, all retire."""
        heights = self.population.paths.height
        everyone = np.arange(len(heights))
        if self.ledger.log_shares[0] + math.log(len(heights)) < self.runner.least_log_weight:
            return Round(everyone, everyone[:0])
        rank = max(round(self.method.killed_fraction * len(heights)) - 1, 0)
        level = float(np.partition(heights, rank)[rank])
        killed, survivors = everyone[heights <= level], everyone[heights > level]
        if not len(survivors):
            self.ledger.add(all_tied=[level] * (level < math.inf))
            return Round(killed, survivors)
        self.population.rise_above(np.array([level]))
        spread = (np.arange(len(killed)) + uniform) * (len(survivors) / len(killed))
        return Round(killed, survivors[np.minimum(spread.astype(np.int64), len(survivors) - 1)])

    def _weighted_round(self, uniform: float) -> Round:
        log_found = np.logaddexp.reduce(self.ledger["log_passed"], initial=-math.inf)
        least = max(self.runner.least_log_weight, log_found + math.log(NEGLIGIBLE))
        return next_round(self.population, self.ledger.log_shares, least, uniform)

    def _retire(self, retiring: Integers, is_last: bool, uniform: float) -> None:
        paths = self.population.paths
        if not self.runner.settings.proposal:
            return self.ledger.retire(paths, retiring, uniform, is_last)
        has_passed = paths.outcome[retiring] > self.runner.goal
        self.ledger.retire(paths, retiring[~has_passed], uniform, is_last)
        self.ledger.retire(paths, passed := retiring[has_passed], uniform, is_last=True)
        log_weights = self.ledger.log_shares[passed] + paths.records[passed, Record.LOG_RATIO]
        return self.ledger.add(log_passed=np.logaddexp.reduce(log_weights, initial=-math.inf))

    def _split(self, may_branch: bool) -> None:
        ledger = self.ledger
        is_weighted = bool(self.runner.settings.proposal)
        for_the_ledger, for_parents = self._uniforms()
        everyone = np.arange(self.method.particles)
        a_round = self._weighted_round if is_weighted else self._even_round
        retiring, parents = a_round(for_parents) if may_branch else Round(everyone, everyone[:0])
        self.is_over = len(parents) < len(retiring)
        self._retire(retiring, self.is_over, for_the_ledger)
        ledger.add(rounds=len(retiring))
        if self.is_over:
            return
        if is_weighted:
            ledger.log_shares -= np.log1p(np.bincount(parents, minlength=len(everyone)))
            ledger.log_shares[retiring] = ledger.log_shares[parents]
        else:
            ledger.log_shares += math.log((len(everyone) - len(retiring)) / len(everyone))
        ledger.family[retiring] = ledger.family[parents]
        self.population.branch(retiring, parents)
        if self.method.clone_noise:
            self._set_rules()

    def _when_all_have_ended(self) -> None:
        if self._is_burning_in:
            if self.runner.settings.role == "relaxation" or not start_cycles(self.population, self.ledger):
                return self._split(may_branch=False)
            self._set_rules()
            return self.population.begin(math.inf)
        if not len(self.ledger["rounds"]):
            self.ledger.add(plain_steps=self.model_steps / self.method.particles)
        self.ledger.collect_samples(self.population.paths)
        is_spent = self.model_steps >= (self.method.max_model_steps or 0)
        return self._split(may_branch=bool(self.method.killed_fraction) and not is_spent)

    def _work(self) -> None:
        began = time.perf_counter()
        last_tick = self.population.counter(Counter.TICK) + self.stretch
        while not self.is_over and time.perf_counter() - began < SECONDS_BETWEEN_PAUSES:
            if not self.population.walk(last_tick - self.population.counter(Counter.TICK)):
                growth = min(MAX_STRETCH_GROWTH, SECONDS_BETWEEN_PAUSES / (time.perf_counter() - began))
                self.stretch = max(1, int(self.stretch * growth))
                return
            self._when_all_have_ended()

    def proceed(self) -> bool:
        began = time.thread_time()
        try:
            self._work()
        except JobFailedError:
            if not self.runner.settings.tentative:
                raise
            self.is_over = self.gave_up = True
        self.cpu_seconds += time.thread_time() - began
        return self.is_over

    def checkpoint(self) -> Arrays:
        return self.population.arrays() | self.ledger.arrays() | {"cpu_seconds": np.array([self.cpu_seconds])}

    def summarise(self) -> RunRecord:
        began = time.thread_time()
        record = RunRecord(*self.address, self.model_steps, self.cpu_seconds, np.empty((0, 2)))
        if self.gave_up:
            return record
        record = summarise(record, self.population, self.ledger, self.runner.levels, self._uniforms())
        return replace(record, cpu_seconds=self.cpu_seconds + time.thread_time() - began)


class SplittingRunner:
    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        self.settings = SplittingSettings.like(settings)
        spec = settings.problem.spec
        group = settings.group
        self.levels = sign_of(spec) * np.array(thresholds, dtype=float)
        first, last = (group and group.level_range) or (-math.inf, math.inf)
        own = np.unique(self.levels[(first <= self.levels) & (self.levels <= last)])
        aimed_at = own[own <= settings.goal]
        self.goal = float(aimed_at[-1]) if len(aimed_at) else math.inf
        timed = np.union1d(own, just_below(own)) if spec.inclusive else own  # To see paths that rounding holds back.
        self.timed_levels = timed if spec.passage_time else own[:0]
        usual_depth = LEAST_LOG_WEIGHT if thresholds else math.log(rarest_probability(spec))
        self.least_log_weight = (group and group.least_log_weight) or usual_depth
        self.make_states = settings.problem.model.prepare(self.settings.blueprint)
        self.bytes_per_run = self.settings.bytes_needed

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> SplittingRun:
        return SplittingRun(self, group, replica, checkpoint)
