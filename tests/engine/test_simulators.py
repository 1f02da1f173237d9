"""Outside simulators through `estimate`: the contract, failures, and what stays on disk."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.simulators import generation
from raretail_engine.simulators.observables import BadOutputError, read_observables
from raretail_engine.simulators.seeds import seed_of
from tests.outside import SMALL, WALKER, Simulators, fingerprint
from tests.specs import STANDARD_ERRORS, admitted, brute_force, fault_in, genealogical

NOTE_THE_TRY = 'echo "$RARETAIL_T0 $RARETAIL_SEED" >> "$here/tries"\n'


@pytest.fixture
def simulators(tmp_path, monkeypatch):
    made = Simulators(tmp_path)
    for name, value in made.settings.items():
        monkeypatch.setenv(f"RARETAIL_{name.upper()}", str(value))
    return made


def rows_of(lineage):
    return np.vstack([np.loadtxt(f"{s}/observables.csv", delimiter=",", skiprows=1) for s in lineage.segments])


def test_a_command_gets_the_contract_and_no_secret(simulators, monkeypatch):
    monkeypatch.setenv("RARETAIL_TOKEN", "secret")
    simulators.mischief('found=$(ls -A); env | grep ^RARETAIL_ > seen; echo "FOUND=$found" >> seen')
    label = "007; $(touch x) `y` 'é' \"1,5\""
    model = {"name": "walker", "parameters": {"label": label, "size": "2*3"}}
    (lineage, *_) = raretail.estimate(SMALL | {"model": model}).lineages().lineages
    seen = [dict(line.split("=", 1) for line in Path(s, "seen").read_text().splitlines()) for s in lineage.segments]
    assert [(each["RARETAIL_T0"], each["RARETAIL_T1"]) for each in seen] == list(zip("0024", "0246", strict=True))
    assert [each.get("RARETAIL_IN") for each in seen] == [None, *lineage.segments[:-1]]
    for each in seen:
        assert json.loads(each["RARETAIL_PARAMETERS"]) == {"label": label, "size": 6}
        assert (each["FOUND"], each["RARETAIL_CLONE_NOISE"], each.get("RARETAIL_TOKEN")) == ("", "0", None)


@pytest.mark.parametrize("label", ["007", "1,5", "", "nan", "1e3"])
def test_text_that_looks_like_a_number_stays_text(simulators, label):
    once = admitted(SMALL | {"model": {"name": "walker", "parameters": {"label": label}}}).quote.spec
    assert admitted(json.loads(once.model_dump_json())).problem.model.parameters["label"] == label


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"model": {"name": "walker", "parameters": {"command": "ls"}}}, "model.parameters.command"),
        ({"model": {"name": "walker", "parameters": {"size": "large"}}}, "model.parameters.size"),
        ({"model": {"name": "walker", "parameters": {"label": 3}}}, "model.parameters.label"),
        ({"model": "../simulators/walker"}, "model.name"),
        ({"dt": 0.5}, "dt"),
        ({"horizon": 6.5}, "horizon"),
        ({"until": "x < 0", "method": "auto"}, "until"),
        ({"observable": "lag(x, 2)"}, "observable"),
    ],
    ids=str,
)
def test_what_a_simulator_cannot_do_is_refused(simulators, change, field):
    assert fault_in(SMALL | change).field == field


@pytest.mark.parametrize("over", ["final", "mean", "sum", "max", "min"])
def test_an_outcome_is_that_of_its_lineages_files(simulators, over):
    result = raretail.estimate(SMALL | {"spin_up": 2, "observable": {"expression": "x + size*t", "over": over}})
    for lineage in result.lineages().lineages:
        times, x = rows_of(lineage).T
        assert times.tolist() == list(range(9))
        y = (x + times - 2)[2:]
        known = {"final": y[-1], "mean": np.trapezoid(y) / 6, "sum": y[1:].sum(), "max": y.max(), "min": y.min()}
        assert lineage.outcome == pytest.approx(known[over])
    found = result.trajectories(lineage.outcome - 1e-9, state=True)
    assert any(np.allclose(path, y) for path in found.observable)
    assert np.allclose(np.array(found.state["x"]) + found.times, found.observable)


def test_only_survivors_stay_and_never_more_than_two_generations_of_restarts(simulators):
    count = "ls -d ../../[0-9]*/*/restart 2>/dev/null | cut -d/ -f3 | sort -u | grep -c . >> $here/generations"
    simulators.mischief(f"{count} || true")
    result = raretail.estimate(SMALL | {"method": SMALL["method"] | {"selections": 6}})
    assert max(map(int, simulators.noted("generations"))) == 2
    lineages = result.lineages().lineages
    kept = {str(file.parent) for file in simulators.scratch.rglob("observables.csv")}
    assert kept == {folder for lineage in lineages for folder in lineage.segments}
    assert len(kept) < 7 * 12
    assert not list(simulators.scratch.rglob("restart"))
    passing = result.lineages(0.5).to_pandas().groupby("lineage").weight.first()
    assert passing.sum() == pytest.approx(result.tail.points[0].probability)


def test_a_composite_is_the_weighted_mean_of_the_output(simulators):
    result = raretail.estimate(SMALL)
    lineages = result.lineages(0.5).lineages
    known = np.average([rows_of(each)[:, 1] for each in lineages], 0, [each.weight for each in lineages])
    composite = result.composite("observables.csv", 0.5)
    assert composite.t.values.tolist() == list(range(7))
    assert composite.x.values == pytest.approx(known)
    last_rows = result.composite(
        lambda s: np.loadtxt(s / "observables.csv", delimiter=",", skiprows=1, ndmin=2)[-1], 0.5
    )
    assert last_rows.sel(time=[0, 2, 4, 6])[:, 1].values == pytest.approx(known[::2])
    with pytest.raises(raretail.RaretailError, match="no segment has the output 'maps.nc'"):
        result.composite("maps.nc")


def test_failures_and_hangs_are_tried_again_with_the_same_seed_and_change_no_bit(simulators, monkeypatch):
    monkeypatch.setenv("RARETAIL_SLOTS", "1")
    calm = fingerprint(raretail.estimate(SMALL))
    monkeypatch.setenv("RARETAIL_SLOTS", "4")
    monkeypatch.setattr(generation, "LEAST_PATIENCE", 0.5)
    simulators.mischief(
        NOTE_THE_TRY
        + """if mkdir "$here/first-$RARETAIL_SEED" 2>/dev/null; then case $((RARETAIL_SEED % 8)) in
        0) exit 1;; 1) kill -9 $$;; 2) exit 0;; 3) printf 't,x\\n0,nan\\n' > observables.csv; exit 0;; esac; fi
        if [ "$RARETAIL_T0" = 2 ] && mkdir "$here/hung" 2>/dev/null
        then sleep 600 & echo $! > "$here/pids"; wait; fi"""
    )
    assert fingerprint(raretail.estimate(SMALL)) == calm
    tries = simulators.noted("tries")
    assert len(set(tries)) == 4 * 12 < len(tries) - 12
    assert simulators.noted("pids")
    simulators.await_the_end_of("pids")


def test_a_hang_in_every_running_segment_is_ended_too(simulators, monkeypatch):
    monkeypatch.setenv("RARETAIL_SLOTS", "1")
    monkeypatch.setattr(generation, "LEAST_PATIENCE", 0.5)
    simulators.mischief(
        """if [ "$RARETAIL_T0" = 2 ] && mkdir "$here/hung" 2>/dev/null
        then sleep 600 & echo $! > "$here/pids"; wait; fi"""
    )
    assert raretail.estimate(SMALL).cost.model_steps == 12 * 6
    assert simulators.noted("pids")
    simulators.await_the_end_of("pids")


def test_a_lasting_failure_names_its_output_and_the_job_goes_on_from_its_segments(simulators):
    calm = fingerprint(raretail.estimate(SMALL))
    simulators.mischief('if [ "$RARETAIL_T0" = 4 ]; then echo "disk <full>" >&2; touch clue; exit 7; fi')
    with pytest.raises(raretail.JobFailedError, match="t = 4 to 6 failed 3 time.*status 7.*disk <full>.*seed = 1") as e:
        raretail.estimate(SMALL)
    (clue,) = simulators.scratch.rglob("clue")
    assert str(clue.parent) in str(e.value)
    simulators.mischief(NOTE_THE_TRY)
    resumed = raretail.estimate(SMALL)
    assert fingerprint(resumed) == calm
    assert [line.split()[0] for line in simulators.noted("tries")] == ["4"] * 12
    assert any("went on from" in warning for warning in resumed.warnings)


def test_only_extra_copies_get_the_clone_noise(simulators):
    simulators.declare("deterministic = true\nclone_noise = 0.25")
    simulators.mischief('echo "$RARETAIL_IN $RARETAIL_CLONE_NOISE" >> "$here/clones"')
    result = raretail.estimate(WALKER | {"method": {"max_trajectories": 20}})
    assert result.cost.model_steps == 20 * 6
    pairs = [line.split() for line in simulators.noted("clones") if line[0] != " "]
    assert {noise for _, noise in pairs} == {"0", "0.25"}
    assert sorted(parent for parent, noise in pairs if noise == "0") == sorted({parent for parent, _ in pairs})


def test_the_cpu_of_commands_is_counted(simulators):
    simulators.mischief('python3 -c "import time\nwhile time.process_time() < 0.2: pass"')
    assert raretail.estimate(WALKER | {"method": brute_force(2)}).cost.cpu_seconds > 4 * 0.2


@pytest.mark.slow
@pytest.mark.long
def test_a_simulator_is_unbiased(simulators):
    method = genealogical(particles=250, replicas=16, selections=3, weights=["rank"])
    (point,) = raretail.estimate(WALKER | {"observable": "x", "thresholds": [2], "method": method}).tail.points
    assert point.relative_error < 0.1
    assert abs(math.log(point.probability / stats.norm.sf(2))) < STANDARD_ERRORS * point.relative_error


@pytest.mark.parametrize(
    "text",
    [
        "t,a\n1.5,2\n2,-3e-101\n",
        '\ufeff "a" , extra, t\r\n\r\n 2.0D+00, x, 1.4999999\r\n -3.0-101, y, 2.0000001 \r\n'.replace('" ,', '",'),
        "# t,a\n1,9\n1.5,2,\n2,-3E-101,\n",
    ],
)
def test_observables_are_read_as_programs_write_them(tmp_path, text):
    (tmp_path / "observables.csv").write_bytes(text.encode())
    assert read_observables(tmp_path, ["a"], 1, 2, 0.5) == [[2], [-3e-101]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,a\n1.5,2\n", "needs 2 row"),
        ("t,a\n0.5,2\n1,3\n", "at 0.5, 1"),
        ("t,b\n1.5,2\n2,3\n", "needs a once"),
        ("t,a\n1.5,2\n2,*****\n", "line 3: a is '\\*"),
        ("t,a\n1,5,2\n2,0,3\n", "line 2: has 3 values"),
        ("", "needs t once"),
    ],
)
def test_wrong_observables_are_refused_with_the_cause(tmp_path, text, words):
    (tmp_path / "observables.csv").write_text(text)
    with pytest.raises(BadOutputError, match=words):
        read_observables(tmp_path, ["a"], 1, 2, 0.5)


def test_seeds_differ_and_look_uniform():
    seeds = np.array([seed_of(1, 2, index) for index in range(100_000)])
    assert len(set(seeds)) == len(seeds)
    assert 1 <= seeds.min() < seeds.max() < 2**31
    assert stats.kstest(np.diff(seeds) % 2**31 / 2**31, "uniform").pvalue > 1e-4


def test_a_deterministic_simulators_clone_noise_is_never_guessed(simulators):
    simulators.declare("deterministic = true")
    assert fault_in(WALKER).field == "method.clone_noise"
