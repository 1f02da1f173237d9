"""A kind of model and a method that the engine has never seen, each through its seam alone."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import raretail
import raretail_engine
from raretail_engine.equations.kernels.layout import SUCCESS, Context
from raretail_engine.estimates.tails import tail
from raretail_engine.execution.local import run_job
from raretail_engine.models.kind import ModelKind, Traits
from raretail_engine.models.problem import Problem
from raretail_engine.models.tiles import Compiled, TiledStates
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.runners import RUNNERS
from raretail_engine.storage.records import Contributions, RunRecord
from tests.specs import admitted, assert_agrees, brute_force, one_variable


class Walkers(TiledStates):
    """Each particle's state is held outside the engine, as a simulator's files would be."""

    def __init__(self, compiled, links):
        super().__init__(compiled, links)
        self.held = {}

    def show(self):
        assert sorted(self.held) == list(range(self.links.context[Context.COUNT])), "none is lost, and none left over"
        self.tiles.reshape(-1)[: len(self.held)] = [self.held[slot] for slot in range(len(self.held))]
        return SUCCESS

    def start(self, first, last):
        self.held = dict.fromkeys(range(first, last), 0.0)
        return self.show()

    def advance(self, first, last, first_step, last_step):
        for step in range(first_step, last_step):
            kicks = np.random.default_rng([self.links.context[Context.RUN], step]).normal(size=last)
            self.held = {slot: x + kicks[slot] for slot, x in self.held.items()}
        return self.show()

    def discard(self, first, last):
        for slot in self.links.targets[first:last]:
            del self.held[slot]
        return SUCCESS

    def copy(self, first, last):
        for source, target in zip(self.links.sources[first:last], self.links.targets[first:last], strict=True):
            assert target not in self.held, "it was discarded first"
            self.held[int(target)] = self.held[source]
        self.held = {slot: x for slot, x in self.held.items() if slot < self.links.context[Context.COUNT]}
        return self.show()


@dataclass(frozen=True, kw_only=True)
class WalkerKind(ModelKind):
    def traits(self, system, observable):
        return Traits(state=system.variables, is_deterministic=False)

    def prepare(self, blueprint):
        compiled = Compiled(blueprint)
        return lambda links, threads: Walkers(compiled, links)


def test_a_new_kind_of_model_is_tuned_and_run():
    spec = admitted({"model": one_variable(step="x"), "horizon": 9, "thresholds": [12], "seed": 1}).problem.spec
    evidence = run_job(Problem(spec, WalkerKind(given=spec.model, equations=spec.model)), Limits())
    assert evidence.plan.tuning.spec.method.name == "genealogical"
    assert_agrees(tail(evidence).points[0], stats.norm.sf(4), resolves=0.4)


def test_only_the_resolver_tells_the_kinds_of_model_apart():
    files = Path(raretail_engine.__file__).parent.rglob("*.py")
    knowing = {
        file.name for file in files if re.search(r"models\.(python|equations|simulator) import", file.read_text())
    }
    assert knowing == {"resolve.py"}


class Counting:
    """A runner that is its own run, with no particle loop: one sample in four passes."""

    bytes_per_run = 1
    cpu_seconds = 0.0

    def __init__(self, settings=None, thresholds=None):
        self.model_steps = 0

    def start(self, group, replica, checkpoint=None, threads=1):
        run = Counting()
        run.address = group, replica
        return run

    def proceed(self):
        self.model_steps += 100
        return self.model_steps == 400

    def summarise(self):
        passed = Contributions(np.ones(100), np.full(100, -math.log(400)), np.arange(100, dtype=np.int32))
        return RunRecord(*self.address, self.model_steps, 0.0, np.array([[math.log(0.25), 100]]), passed.arrays())


def test_a_new_runner_is_driven_to_a_result(monkeypatch):
    monkeypatch.setitem(RUNNERS, "brute_force", Counting)
    result = raretail.estimate({"model": "gaussian", "thresholds": [0.5], "method": brute_force(400, 3)})
    assert (result.tail.points[0].probability, result.cost.model_steps) == (0.25, 1200)
