"""What earlier releases stored still opens, whole. Each folder here was written once, and is never made again."""

import gzip
import json
import lzma
import tarfile
from pathlib import Path

import numpy as np
import pytest

import raretail
from tests.kinds import KINDS
from tests.outside import WALKER, Simulators
from tests.servers import Server

FOLDERS = sorted(Path(__file__).parent.glob("[0-9]*"))


def assert_holds(now, then):
    """Later releases may add fields."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_database_and_a_saved_result(folder, tmp_path):
    replies, server = json.loads((folder / "replies.json").read_text()), Server(tmp_path, workers=0)
    server.folder.mkdir()
    (server.folder / "raretail.db").write_bytes(gzip.decompress((folder / "raretail.db.gz").read_bytes()))
    with server:
        http = server.session(server.cli("user", "token", "keeper").stdout.strip())
        for route, reply in replies.items():
            assert_holds(http.get(route).json(), reply)
    job, tail, runs, paths = list(replies.values())[:4]
    result = raretail.Result.load(folder / "result.raretail")
    for part, reply in (
        (result.spec, job["spec"]),
        (result.tail, tail),
        (result.paths(1), paths),
        (result.runs[-1], runs["runs"][-1]),
    ):
        assert_holds(part.model_dump(mode="json"), reply)


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """A server on the jobs of `tests/kinds.py` as 5c2b3c5 stored them: finished, cancelled, and still running.

    The pilots' arrays were left out to keep the file small. No reply reads them.
    """
    folder = Path(__file__).parent / "2"
    server = Server(tmp_path_factory.mktemp("kinds"), workers=0)
    server.folder.mkdir()
    (server.folder / "raretail.db").write_bytes(lzma.decompress((folder / "kinds.db.xz").read_bytes()))
    with server:
        http = server.session(server.cli("user", "token", "keeper").stdout.strip())
        yield http, json.loads(lzma.decompress((folder / "kinds.json.xz").read_bytes()))


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_of_each_kind_gives_the_replies_that_it_gave(kinds, kind):
    http, replies = kinds
    jobs = {route: reply["status"] for route, reply in replies.items() if reply.get("name") == kind}
    assert sorted(jobs.values()) == ["cancelled", "succeeded"]
    for route, reply in replies.items():
        if route.startswith(tuple(jobs)):
            assert_holds(http.get(route).json(), reply)


def test_their_audits_keep_their_statuses_and_say_that_nothing_was_recorded(kinds):
    http, replies = kinds
    tails = [route for route, reply in replies.items() if route.endswith("/tail") and reply["points"]]
    for route in (route for route in tails if route.replace("/tail", "/quantiles") not in replies):
        points = http.get(route.replace("/tail", "/audit")).json()["points"]
        assert [point["status"] for point in points] == [point["status"] for point in replies[route]["points"]]
        assert "before raretail had an audit" in str(points[0]["findings"])


def test_the_jobs_that_were_running_are_queued_again(kinds):
    http, _ = kinds
    unfinished = [job for job in http.get("/v1/jobs").json()["jobs"] if job["spec"]["seed"] == 3]
    assert [job["status"] for job in unfinished] == ["queued"] * 5


def test_a_simulators_unfinished_run_goes_on(tmp_path, monkeypatch):
    """Its pilot is over, and its population failed from t = 4 with one segment of that generation finished."""
    simulators = Simulators(tmp_path)
    for name, value in simulators.settings.items():
        monkeypatch.setenv(f"RARETAIL_{name.upper()}", str(value))
    with tarfile.open(Path(__file__).parent / "2" / "unfinished.tar.gz") as archive:
        archive.extractall(simulators.scratch, filter="data")
    simulators.mischief('echo "$RARETAIL_T0" >> "$here/tries"')
    result = raretail.estimate(WALKER | {"method": {"max_trajectories": 24}})
    assert simulators.noted("tries") == ["4"] * 17 + ["5"] * 18
    for lineage in result.lineages().lineages:
        x = [np.loadtxt(f"{folder}/observables.csv", delimiter=",", skiprows=1)[1] for folder in lineage.segments]
        assert lineage.outcome == pytest.approx(np.trapezoid(x) / 6)
