"""Python models that are spread over processes, perturb themselves, or take text."""

import os

import numpy as np
import pytest

import raretail
from raretail_engine.models.named import texts_and_numbers
from tests.specs import genealogical

SPEC = {"horizon": 4, "observable": {"over": "mean"}, "thresholds": [1], "seed": 1}


def red_noise(folder):
    class RedNoise:
        """Defined in a function, as one in a notebook is beyond the reach of pickle."""

        dimension = 1
        dt = 1
        batch = 16

        def initial(self, count, rng):
            return rng.normal(size=(count, 1))

        def advance(self, states, t0, t1, rng):
            (folder / str(os.getpid())).touch()
            return 0.8 * states + 0.6 * rng.normal(size=states.shape)

        def observe(self, states):
            return states[:, 0]

    return RedNoise()


@pytest.mark.parametrize("executor", ["local", pytest.param("dask", marks=pytest.mark.slow)])
def test_batches_give_the_same_bits_wherever_they_run(tmp_path, monkeypatch, executor):
    spec = SPEC | {"method": genealogical(2, particles=50, replicas=2, selections=2)}
    monkeypatch.setenv("RARETAIL_SCRATCH_DIR", str(tmp_path))
    monkeypatch.setenv("RARETAIL_SLOTS", "1")
    alone = raretail.estimate(spec, red_noise(tmp_path))
    assert os.listdir(tmp_path) == [str(os.getpid())]
    monkeypatch.setenv("RARETAIL_SLOTS", "2")
    monkeypatch.setenv("RARETAIL_EXECUTOR", executor)
    assert raretail.estimate(spec, red_noise(tmp_path)).tail == alone.tail
    assert executor == "dask" or len(os.listdir(tmp_path)) > 1


def test_each_batch_has_random_numbers_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("RARETAIL_SLOTS", "1")
    model = red_noise(tmp_path)
    drawn = []
    model.advance = lambda states, t0, t1, rng: drawn.append(rng.random()) or states
    raretail.estimate(SPEC | {"method": {"name": "brute_force", "particles": 64, "replicas": 2}}, model)
    assert len(set(drawn)) == len(drawn) == 2 * 4 * 4


class OnACircle:
    dimension = 2
    dt = 1
    deterministic = True

    def __init__(self):
        self.sizes = set()

    def initial(self, count, rng):
        return self.turned(np.tile([1.0, 0.0], (count, 1)), rng.uniform(0, 7, count))

    def turned(self, states, angles):
        return (states.view(complex) * np.exp(1j * angles)[:, None]).view(float)

    def advance(self, states, t0, t1, rng):
        assert np.allclose(np.hypot(*states.T), 1), "noise on each variable would leave the circle"
        return self.turned(states, np.ones(len(states)))

    def observe(self, states):
        return states[:, 0]

    def perturb(self, states, size, rng):
        self.sizes.add(size)
        return self.turned(states, size * rng.normal(size=len(states)))


@pytest.mark.parametrize("method", [genealogical(3, selections=4), {"name": "splitting"}], ids=lambda m: m["name"])
def test_a_model_may_perturb_itself(method):
    model = OnACircle()
    method |= {"particles": 50, "replicas": 1, "clone_noise": 0.1}
    raretail.estimate(SPEC | {"observable": {"over": "max"}, "thresholds": [0.9999], "method": method}, model)
    assert model.sizes == {0.1}


def test_text_parameters_are_told_from_expressions():
    given = {"version": "1.10", "tau": "2*half", "half": 2, "scenario": "ssp5-8.5", "rate": "1/tau"}
    found = texts_and_numbers(given, {"version": True, "tau": False})
    assert found == {"version": "1.10", "tau": 4, "half": 2, "scenario": "ssp5-8.5", "rate": 0.25}
    with pytest.raises(raretail.SpecError, match="model.parameters.tau"):
        texts_and_numbers({"tau": "long"}, {"tau": False})
