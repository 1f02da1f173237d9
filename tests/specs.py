"""Small builders and assertions that many tests share."""

import math

import pytest

import raretail
from raretail.spec_files import read_spec
from raretail_engine.admission.job import admit
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.runners import RUNNERS
from raretail_engine.samplers.settings import Settings
from raretail_engine.storage.records import pack, unpack
from tests.exact import LORENZ96, OU

STANDARD_ERRORS = 4


def tilts(*values):
    return [{"kind": "exponential", "c": c} for c in values]


def genealogical(*c, **settings):
    return {"name": "genealogical", "weights": tilts(*c), **settings}


def brute_force(particles, replicas=1, **settings):
    return {"name": "brute_force", "particles": particles, "replicas": replicas, **settings}


def one_variable(**keys):
    return {"state": {"x": {"initial": 0, **keys}}}


def jumping(state, *jumps, **model):
    state = {name: value if isinstance(value, dict) else {"initial": value} for name, value in state.items()}
    return {"state": state, "jumps": [{"rate": rate, "change": change} for rate, change in jumps], **model}


def lorenz96(particles, replicas):
    method = genealogical(0.005, particles=particles, replicas=replicas, selections=64, clone_noise=0.1)
    return LORENZ96 | {"thresholds": [1400, 1600], "seed": 1, "method": method}


SMALL = OU | {"thresholds": [1, 2], "seed": 1, "method": genealogical(2, 4, particles=300, replicas=12, selections=16)}
ENDLESS = lorenz96(2000, 50_000)


def admitted(spec, python=None):
    return admit(read_spec(spec), Limits(), python)


def fault_in(spec):
    with pytest.raises(raretail.SpecError) as raised:
        admitted(spec)
    return raised.value.faults[0]


def assert_agrees(point, truth, truth_error=0.0, resolves=0.1):
    """Within four standard errors, which must themselves be small enough for a bias of `resolves` to fail."""
    error = math.hypot(point.relative_error, truth_error)
    assert point.status == "ok"
    assert STANDARD_ERRORS * error < resolves, "too few runs to see a bias"
    assert abs(point.probability / truth - 1) < STANDARD_ERRORS * error


def final_values(model, observable, particles=1, **spec):
    """Every particle's outcome, in float64."""
    spec = {"model": model, "horizon": 1, "observable": observable, "seed": 1, "method": brute_force(particles), **spec}
    run = finished_run(spec)
    return run.now.outcome[: run.count].copy()


def runner_of(spec, python=None):
    problem = admitted(spec, python).problem
    method = problem.spec.method
    rule = getattr(method, "weights", [None])[0]
    twins = ("step",) * bool(problem.spec.checks.step_bias)
    settings = Settings(problem, method, rule, twins=twins, twin_levels=tuple(problem.spec.thresholds or ()))
    return RUNNERS[method.name](settings, problem.spec.thresholds or [])


def finished_run(spec, group=0, replica=0, threads=1):
    return finished(runner_of(spec).start(group, replica, threads=threads))


def finished(run):
    while not run.proceed():
        pass
    return run


def finished_with_restarts(runner):
    """Replica 1, restored from its checkpoint after every step. Gives how often that was, too."""
    run = runner.start(0, 1)
    restorations = 0
    run.stretch = 1
    while not run.proceed():
        run = runner.start(0, 1, unpack(pack(run.checkpoint())))
        run.stretch, restorations = 1, restorations + 1
    return run, restorations
