"""Specs as people write and save them."""

import json
from pathlib import Path

import numpy as np
import pytest

import raretail
from raretail_engine.spec.reading import load_spec
from raretail_engine.spec.writing import as_toml
from tests.exact import LORENZ96, OU
from tests.specs import SMALL, admitted, brute_force, fault_in, final_values, genealogical, one_variable

TEXT = """name = "Été – 5 €"
horizon = 2
thresholds = [-1, 2]

[model]
name = "lorenz96"

[method]
name = "brute_force"
particles = 10000
"""


def read(tmp_path, data):
    (file := tmp_path / "spec").write_bytes(data if isinstance(data, bytes) else data.encode())
    return load_spec(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_reads_like_utf8(tmp_path, encoding, newline):
    clean = read(tmp_path, TEXT)
    assert clean.name == "Été – 5 €"
    for text in (TEXT, clean.model_dump_json(indent=2)):
        assert read(tmp_path, text.replace("\n", newline).encode(encoding)) == clean


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(("10000", typed) for typed in ("1e4", "10000.0", '"10000"', '" 1e4 "', "10_000")),
        *(("-1", typed) for typed in ("−1", '"−1"', "–1")),
        *(('"lorenz96"', typed) for typed in ('"Lorenz96"', '"Lorenz \'96"')),
        ('"brute_force"', '"Brute force"'),
        ("horizon = 2", "horizon\u00a0= 2"),
    ],
)
def test_values_as_people_type_them(tmp_path, clean, typed):
    def filled(text):
        return admitted(read(tmp_path, "seed = 1\n" + text)).quote.spec

    assert filled(TEXT.replace(clean, typed)) == filled(TEXT)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace("10000", '"10,000"'), "method.particles: '10,000' is ambiguous"),
        (TEXT.replace("10000", '"10.000"'), "method.particles: '10.000' is ambiguous"),
        (TEXT.replace("10000", "10.5"), "whole number"),
        (TEXT.replace("10000", "true"), "must be a number"),
        (TEXT.replace("= 2\n", "= nan\n"), "horizon: must be a finite number"),
        (TEXT.replace('"lorenz96"', "“lorenz96”"), "curly quotes"),
        (TEXT.replace("horizon", "horizn"), "horizn: unknown key; did you mean 'horizon'?"),
        (TEXT + "seed = 1\n", "method.seed: unknown key; in TOML it goes above"),
        (TEXT.replace('"lorenz96"', "lorenz96"), "go in quotes"),
        ('{"horizon": 1, "horizon": 2}', "'horizon' appears twice"),
        ('{"horizon": 1,', "not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"name": "' + '\\"' * 500_000, "not valid JSON"),
        ("", "model: is required"),
        (TEXT.replace("Été – 5 €", "Прогноз").encode("cp1251"), "save it as UTF-8"),
        (f"```toml\n{TEXT}```", "remove the ```"),
        (b"\x81\x8d\xff", "save it as UTF-8"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, words):
    with pytest.raises(raretail.SpecError) as raised:
        read(tmp_path, text)
    assert words in str(raised.value)


def test_greek_names_keywords_and_pasted_signs():
    model = {
        "parameters": {"lambda": 2, "µ": 3, "in": 5},
        "state": {"θ": {"initial": "−lambda × μ² + in", "step": "θ"}},
    }
    assert final_values(model, "θ")[0] == -13


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"model": {"name": "lorentz96"}}, "model.name", "did you mean 'lorenz96'"),
        ({"model": {"name": "lorenz96", "parameters": {"forcng": 8}}}, "model.parameters.forcng", "'forcing'"),
        ({"model": one_variable(drift="-x/dt")}, "dt", "required, since model.state.x.drift uses it"),
        ({"model": one_variable(step="x"), "dt": "auto"}, "dt", "steps of its own"),
        ({"model": one_variable(drift="-1e30*x", noise=1)}, "dt", "so fast"),
        ({"model": one_variable(drift="99*x") | {"scheme": "implicit"}, "dt": 1}, "dt", "too long for the implicit"),
        ({"dt": "fast"}, "dt", "not a number"),
        ({"dt": "Auto", "checks": {"step_bias": False}}, "checks.step_bias", "give a dt"),
        ({"checks": {"step_bias": True}}, "checks.step_bias", "drift and noise"),
        ({"horizon": None}, "horizon", "required"),
        ({"horizon": -1}, "horizon", "greater than 0"),
        ({"dt": 1e-12}, "dt", "limit"),
        ({"seed": 2**53}, "seed", "less than or equal"),
        ({"name": "a\0b"}, "name", "NUL"),
        ({"thresholds": []}, "thresholds", "at least 1"),
        ({"thresholds": {"start": 0, "stop": 1, "count": 10**12}}, "thresholds", "max_thresholds"),
        ({"method": {"name": "genealogic"}}, "method.name", "'genealogical'"),
        ({"method": {"name": "genealogical"}}, "method.weights", "required"),
        ({"method": genealogical("high")}, "method.weights[0].c", "not a number"),
        ({"method": genealogical(1, particles=10**12)}, "method.particles", "memory"),
        ({"method": genealogical(1, replicas=10**7)}, "method.replicas", "max_runs"),
        ({"method": genealogical(1, selections=[1, 0.5])}, "method.selections", "increase"),
        ({"method": genealogical(1, selections=[1, 3])}, "method.selections", "horizon"),
        ({"method": genealogical(1, score="y")}, "method.score", "unknown name"),
        ({"method": genealogical(weights=[{"kind": "schedule", "c": [1]}])}, "method.weights[0].c", "1 entries for 32"),
        (
            {"method": genealogical(weights=[{"kind": "expression", "potential": "normal()"}])},
            "method.weights[0].potential",
            "random",
        ),
        (
            {"method": {"name": "tilted_gaussian", "weights": [{"kind": "exponential", "c": 1}]}},
            "method.name",
            "gaussian",
        ),
        ({"method": {"name": "non_interacting", "weights": ["flat"]}}, "method.weights[0].kind", "interact"),
        ({"method": brute_force(10, clone_noise=1)}, "method.selections", "times"),
        ({"checks": {"noise": True}}, "checks.noise", "no clone noise"),
        (LORENZ96 | {"method": genealogical(1)}, "method.clone_noise", "never part"),
        (
            LORENZ96 | {"thresholds": [1], "method": genealogical(weights=["fluctuation_path"], clone_noise=1)},
            "method.weights[0].kind",
            "auto",
        ),
    ],
)
def test_a_spec_that_cannot_run_names_its_field(change, field, words):
    fault = fault_in(OU | change)
    assert fault.field == field
    assert words in fault.message


def test_times_are_adjusted_with_a_warning():
    quote = admitted(OU | {"dt": 0.3, "spin_up": 0.5, "method": genealogical(1, selections=[0.5, 0.6, 1.1])}).quote
    assert (quote.spec.dt, quote.spec.spin_up) == pytest.approx((2 / 7, 4 / 7))
    assert [warning.split()[0] for warning in quote.warnings] == ["dt", "spin_up", "3"]
    assert "2 distinct" in quote.warnings[2]
    assert not admitted(OU | {"method": genealogical(1, selections=100)}).quote.warnings


@pytest.mark.parametrize(
    "file", sorted((Path(__file__).parents[2] / "examples").glob("*.toml")), ids=lambda file: file.name
)
def test_a_filled_spec_can_be_submitted_again_unchanged(tmp_path, file):
    filled = admitted(file).quote.spec
    assert admitted(json.loads(filled.model_dump_json())).quote.spec == filled
    assert admitted(read(tmp_path, as_toml(filled))).quote.spec == filled


def test_numpy_values_and_grids():
    spec = admitted(SMALL | {"thresholds": np.array([1, 2]), "seed": np.int64(3), "horizon": np.float32(2)}).quote.spec
    assert (spec.thresholds, spec.seed) == ([1, 2], 3)
    assert admitted(OU | {"thresholds": {"start": 0, "stop": 0.3, "count": 4}}).quote.spec.thresholds == [
        0,
        0.1,
        0.2,
        0.3,
    ]
