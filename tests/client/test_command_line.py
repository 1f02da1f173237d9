"""The command line, as separate processes."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys

import psutil
import pytest

import raretail
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.spec.writing import as_toml
from tests.servers import COMMAND, Server, cli, environment, is_gone, until
from tests.specs import ENDLESS, SMALL, admitted, lorenz96


def spec_file(folder, spec, name="spec.toml"):
    (file := folder / name).write_text(as_toml(spec))
    return file


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("local"), workers=1) as server:
        yield server


@pytest.mark.slow
def test_run_starts_and_stops_a_service_of_its_own(tmp_path):
    """The folder's path is too long for a socket, and is not plain."""
    folder, outputs = tmp_path / ("données #1? " * 10), ["--plot", tmp_path / "tail.png", "--save", tmp_path / "result"]
    done = cli("run", spec_file(tmp_path, SMALL), "--json", "--data-dir", folder, *outputs)
    assert json.loads(done.stdout) == json.loads(raretail.estimate(SMALL).tail.model_dump_json())
    assert (tmp_path / "tail.png").read_bytes().startswith(b"\x89PNG")
    assert raretail.Result.load(tmp_path / "result").spec.seed == 1
    assert "succeeded" in cli("jobs", data_dir=folder).stdout


@pytest.mark.slow
def test_a_run_outlives_the_run_whose_service_it_borrowed(tmp_path):
    def start(spec, name):
        return subprocess.Popen(
            [*COMMAND, "run", spec_file(tmp_path, spec, name), "--json"],
            stdout=subprocess.PIPE,
            env=environment(data_dir=tmp_path / "d", workers=1),
        )

    lender = start(lorenz96(1000, 300), "first")
    until(lambda: psutil.Process(lender.pid).children())
    children, borrower = psutil.Process(lender.pid).children(), start(spec := lorenz96(1000, 301), "second")
    assert (
        json.loads(borrower.communicate(timeout=200)[0])["points"][0]["probability"]
        == raretail.estimate(spec).tail.points[0].probability
    )
    assert lender.wait() == 0
    assert all(map(is_gone, children))


@pytest.mark.slow
def test_commands_use_the_folders_server_and_show_names_as_text(local, tmp_path):
    table = local.cli("run", spec_file(tmp_path, SMALL | {"name": "[bold]\x1b[2Jx"})).stdout
    job = next(local.client().jobs())
    assert table.startswith("[bold]\\x1b[2Jx: P(x > threshold)\nThreshold  Probability")
    assert local.cli("show", job.id).stdout == table
    assert "[bold]\\x1b[2Jx" in cli("jobs", "--url", local.url).stdout
    sweep = local.cli("run", spec_file(tmp_path, {"spec": SMALL, "field": "seed", "values": [7, 8]})).stdout
    assert [line.split()[:2] for line in sweep.splitlines()[2:]] == [["7", "1"], ["7", "2"], ["8", "1"], ["8", "2"]]


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_only_stops_the_waiting(local, tmp_path):
    screen, terminal = pty.openpty()
    command = [*COMMAND, "run", spec_file(tmp_path, ENDLESS), "--url", local.url]
    # Tests that a shell has put in the background would pass on its order to ignore Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process, shown = subprocess.Popen(command, stderr=terminal, env=environment(TERM="xterm")), b""
    signal.signal(signal.SIGINT, inherited)
    while b"0:00:01" not in shown:
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    while b"raretail cancel" not in shown:
        shown += os.read(screen, 4096)
    job = next(local.client().jobs())
    assert (process.wait(), job.status) == (130, "running")
    assert f"raretail show {job.id} --wait".encode() in shown
    assert local.cli("cancel", job.id).stdout == f"Job {job.id} cancelled.\n"


@pytest.mark.slow
def test_mistakes_get_one_clear_line(local, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "already running on the data folder": local.cli("serve", "--port", 0),
            "port is already in use": cli("serve", "--port", taken.getsockname()[1], data_dir=tmp_path),
            "add a user first": cli("serve", "--host", "0.0.0.0", data_dir=tmp_path),
            "RARETAIL_WORKERS": cli("serve", workers="many", data_dir=tmp_path),
            "needs RARETAIL_BROKER_URL": cli("worker", data_dir=tmp_path),
            "No such file": local.cli("run", tmp_path / "missing.toml"),
            "observable, column 1: unknown name 'y'": local.cli(
                "run", spec_file(tmp_path, SMALL | {"observable": "y"})
            ),
            "there is no job": local.cli("show", "nothing"),
            "did you mean 'double_well'": cli("new", "double_wel"),
        }
    for words, done in cases.items():
        assert done.returncode != 0
        assert words in done.stderr
        assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_serve_stops_everything_on_a_signal(tmp_path, number):
    with Server(tmp_path) as server:
        job = server.client().submit(ENDLESS)
        until(lambda: job.refresh().info.progress)
        children = server.children()
        with server.http.stream("GET", f"/v1/jobs/{job.id}/events"):
            server.process.send_signal(number)
            assert server.process.wait(30) == 0
    assert len(children) == 3
    assert all(map(is_gone, children))
    assert "Traceback" not in server.log.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_new_writes_the_catalogue_model_as_equations(tmp_path, name):
    file = tmp_path / "new.toml"
    assert cli("new", name, file).returncode == 0
    problem = admitted(file).problem
    named = admitted(problem.spec.model_dump() | {"model": {"name": name}}).problem
    assert (problem.spec.model.name, problem.system.dynamics) == (None, named.system.dynamics)


def test_importing_and_help_load_nothing_heavy():
    heavy = {"numba", "numpy", "httpx", "pydantic", "sqlalchemy"}
    code = f"import sys, raretail.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.slow
def test_the_version_and_a_plot_without_a_name(tmp_path):
    assert cli("--version").stdout.startswith(f"raretail {raretail.__version__}, engine ")
    (tmp_path / "bell.toml").write_text('model = "gaussian"\nthresholds = [2]')
    done = cli("run", "--plot", "bell.toml", cwd=tmp_path, data_dir=tmp_path / "data")
    assert (tmp_path / "bell.png").read_bytes().startswith(b"\x89PNG"), done.stderr
