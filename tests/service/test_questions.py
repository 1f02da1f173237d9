"""Which comes first, how long and how high, through a real server and its command line."""

import csv
import json

import pytest

import raretail
from raretail_engine.spec.writing import as_toml
from tests.exact import OU
from tests.servers import Server
from tests.specs import one_variable
from validation.causes import LISTABLE
from validation.stopping import STOPPING

WAITING = {"model": one_variable(drift="-x", noise=1), "passage_time": True, "thresholds": [1, 3.5], "seed": 1}
LEVELS = OU | {"dt": 1 / 16, "probabilities": [1e-3, 1e-6], "seed": 1}
SPECS = {
    "tail": STOPPING["A tandem queue"].spec | {"horizon": 2, "seed": 1, "method": {"max_states": 0}},
    "passage_times": WAITING,
    "quantiles": LEVELS,
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("questions")) as running:
        running.await_workers(2)
        yield running


@pytest.mark.slow
@pytest.mark.parametrize("question", SPECS)
def test_two_workers_a_saved_file_and_one_thread_give_the_same_bits(client, question, tmp_path):
    served, local = client.submit(SPECS[question]).wait(), raretail.estimate(SPECS[question], threads=1)
    served.save(tmp_path / "result")
    for result in (served, raretail.Result.load(tmp_path / "result")):
        for part in (question, "audit", "spec", "tail", "errors", "runs", "checks", "warnings", "tuning"):
            assert getattr(result, part) == getattr(local, part)
        assert result.paths() == local.paths()
    points = getattr(local, question).points
    assert {point.status for point in points} == {"ok"}
    assert local.to_xarray()["threshold"].values.tolist() == [point.threshold for point in points]
    assert local.plot(kind="return_levels").axes[0].get_xscale() == "log"
    assert "95% interval" in local._repr_html_()


def test_a_solved_job_is_served_like_any_other(client):
    spec = LISTABLE["A queue in a storm"].spec | {"seed": 1}
    job = client.submit(spec)
    served, local = job.wait(), raretail.estimate(spec)
    assert served.tail.points[0].solved
    assert (served.tail, served.audit, served.paths()) == (local.tail, local.audit, local.paths())
    assert served.trajectories(count=5) == local.trajectories(count=5)
    assert job.extend().wait().tail == local.tail
    for kind in ("tail", "errors", "paths", "crossing", "state", "return_levels"):
        assert local.plot(kind=kind).axes


@pytest.mark.parametrize(
    ("question", "fields"),
    [
        ("passage_times", {"threshold", "mean", "relative_error", "interval", "status"}),
        ("quantiles", {"probability", "threshold", "interval", "expected_shortfall", "status"}),
    ],
)
def test_the_routes_answer_in_json_and_csv_and_only_when_asked_for(server, client, question, fields):
    (job := client.submit(SPECS[question])).wait()
    points = server.http.get(f"/v1/jobs/{job.id}/{question}").json()["points"]
    rows = list(csv.DictReader(server.http.get(f"/v1/jobs/{job.id}/{question}?format=csv").text.splitlines()))
    assert fields <= points[0].keys()
    assert [[float(row["low"]), float(row["high"])] for row in rows] == [point["interval"] for point in points]
    (other,) = {"passage_times", "quantiles"} - {question}
    for route in (other, "return_times", "scgf"):
        assert server.http.get(f"/v1/jobs/{job.id}/{route}").status_code == 422


@pytest.mark.slow
def test_extending_a_passage_time_halves_its_error(client):
    before = (job := client.submit(WAITING)).wait().passage_times.points
    after = job.extend().wait().passage_times.points
    assert max(point.relative_error for point in after) <= max(point.relative_error for point in before) / 2


@pytest.mark.slow
def test_the_command_line_prints_what_was_asked_for(server, tmp_path):
    (file := tmp_path / "spec.toml").write_text(as_toml(WAITING))
    shown = server.cli("run", file, "--plot", tmp_path / "levels.png", "--kind", "return_levels").stdout
    assert shown.startswith("Mean time until x > threshold\nThreshold  Mean time")
    assert (tmp_path / "levels.png").exists()
    file.write_text(as_toml(LEVELS))
    assert [point["probability"] for point in json.loads(server.cli("run", file, "--json").stdout)["points"]] == [
        1e-3,
        1e-6,
    ]
    file.write_text(as_toml({"spec": LEVELS, "field": "seed", "values": [7, 8]}))
    rows = [line.split()[:2] for line in server.cli("run", file).stdout.splitlines()]
    assert rows[:1] + rows[2:4] == [["seed", "Probability"], ["7", "0.001"], ["7", "1e-06"]]
