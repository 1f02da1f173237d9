"""Outside simulators on a real server: cancelled, deleted, resumed, killed, upgraded, and on Slurm."""

import ipaddress
import json
import shutil
import sqlite3
import sys
from contextlib import closing

import psutil
import pytest

import raretail
from tests.conftest import ROOT, needs
from tests.outside import SMALL, WALKER, Simulators, Slurm, fingerprint
from tests.servers import Process, Server, cli, environment, until

WAIT_AT_T4 = 'if [ "$RARETAIL_T0" = 4 ]; then sleep 600 & echo $! >> "$here/pids"; wait; fi'
NOTE_THE_TRY = 'echo "$RARETAIL_T0" >> "$here/tries"'
FRUGAL = WALKER | {"method": {"max_trajectories": 24}}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    simulators = Simulators(folder)
    with Server(folder, workers=1, **simulators.settings) as server, server.client() as client:
        yield simulators, server, client, fingerprint(client.submit(FRUGAL).wait())


def stuck_job(simulators, client):
    for name in ("pids", "tries"):
        (simulators.folder / name).unlink(missing_ok=True)
    simulators.mischief(WAIT_AT_T4.replace("]; then", '] && [ "${PWD#*run-1-0}" != "$PWD" ]; then'))
    job = client.submit(FRUGAL)
    until(lambda: simulators.noted("pids"))
    return job


def test_the_service_gives_the_bits_of_estimate(site, monkeypatch):
    simulators, _, client, calm = site
    for name, value in simulators.settings.items():
        monkeypatch.setenv(f"RARETAIL_{name.upper()}", str(value))
    assert fingerprint(raretail.estimate(FRUGAL)) == calm
    assert "walker" in [model.name for model in client.models()]


@pytest.mark.slow
def test_cancelling_ends_the_processes_and_resuming_repeats_no_segment(site):
    simulators, server, client, calm = site
    job = stuck_job(simulators, client).cancel()
    simulators.await_the_end_of("pids")
    simulators.mischief(NOTE_THE_TRY)
    assert fingerprint(job.resume().wait()) == calm
    assert simulators.noted("tries") == ["4"] * 18 + ["5"] * 18
    table = server.http.get(f"/v1/jobs/{job.id}/lineages?format=csv").text.splitlines()
    assert (table[0], len(table)) == ("lineage,replica,family,outcome,weight,time,folder", 1 + 18 * 7)
    assert len(job.extend().wait().lineages().lineages) == 2 * 18


def test_deleting_removes_the_folders(site):
    simulators, _, client, _ = site
    job = stuck_job(simulators, client)
    assert (simulators.scratch / job.id).is_dir()
    job.delete()
    simulators.await_the_end_of("pids")
    simulators.mischief()
    client.submit(SMALL).wait()
    assert not (simulators.scratch / job.id).exists()


def test_a_failed_job_resumes_after_an_upgrade(site):
    simulators, server, client, calm = site
    simulators.mischief('if [ "$RARETAIL_T0" = 3 ]; then echo "no licence"; exit 1; fi')
    job = client.submit(FRUGAL)
    with pytest.raises(raretail.JobFailedError, match=f"no licence.*raretail resume {job.id}"):
        job.wait()
    with closing(sqlite3.connect(server.folder / "raretail.db")) as database, database:
        database.execute("UPDATE jobs SET engine_version = 'older' WHERE id = ?", [job.id])
    simulators.mischief()
    assert server.cli("resume", job.id).returncode == 0
    assert fingerprint(job.wait()) == calm
    assert any("upgraded" in warning for warning in job.info.warnings)


@pytest.mark.slow
def test_a_killed_server_leaves_no_process_and_goes_on_after_an_upgrade(site):
    simulators, server, client, calm = site
    job = stuck_job(simulators, client)
    server.kill()
    simulators.await_the_end_of("pids")
    with closing(sqlite3.connect(server.folder / "raretail.db")) as database, database:
        database.execute("UPDATE jobs SET engine_version = 'older' WHERE id = ?", [job.id])
    simulators.mischief(NOTE_THE_TRY)
    server.start()
    assert fingerprint(job.wait()) == calm
    assert set(simulators.noted("tries")) == {"4", "5"}


@pytest.mark.slow
def test_the_database_does_not_grow_with_the_state(site):
    simulators, server, client, _ = site

    def stored(mischief):
        simulators.mischief(mischief)
        job = client.submit(SMALL)
        job.wait()
        query = "SELECT length(summary) + length(paths) FROM runs JOIN jobs ON number = job_number WHERE id = ?"
        with closing(sqlite3.connect(server.folder / "raretail.db")) as database:
            return database.execute(query, [job.id]).fetchall()

    assert stored("") == stored("mkdir restart; head -c 3000000 /dev/zero > restart/big")


def listening_addresses(processes):
    sockets = (each for process in processes for each in process.net_connections() if each.status == "LISTEN")
    return {each.laddr.ip for each in sockets}


@pytest.mark.slow
def test_slurm_gives_the_same_bits_through_cancelled_workers_failures_and_a_killed_server(site, tmp_path_factory):
    needs(Slurm.PROGRAM, "Slurm, or root,")
    folder = tmp_path_factory.mktemp("slurm")
    simulators = Simulators(folder)
    simulators.mischief(
        """echo "$SLURM_JOB_ID $PPID" >> "$here/tries"; sleep 0.1
        if [ $((RARETAIL_SEED % 5)) = 0 ] && mkdir "$here/first-$RARETAIL_SEED" 2>/dev/null; then exit 1; fi"""
    )
    options = {"slots": 4, "slurm": json.dumps({"cores": 2})}
    with Slurm(folder) as slurm, Server(folder, 1, **simulators.settings, **slurm.settings, **options) as server:
        job = server.client().submit(FRUGAL)
        until(lambda: len(simulators.noted("tries")) > 10, 120)
        workers = [psutil.Process(int(line.split()[1])) for line in simulators.noted("tries")]
        addresses = listening_addresses([*workers, *(worker.parent() for worker in workers), *server.workers()])
        assert addresses
        assert all(ipaddress.ip_address(address).is_loopback for address in addresses)
        slurm.ask("scancel", *slurm.running())
        until(lambda: len(simulators.noted("tries")) > 90, 120)
        server.kill()
        until(lambda: not slurm.running(), 90, 0.3)
        server.start()
        assert fingerprint(job.wait(240)) == site[3]
    assert len({int(line.split()[0]) for line in simulators.noted("tries")}) >= 3


@pytest.mark.slow
def test_a_new_simulator_passes_its_check_and_faults_are_found(tmp_path):
    settings = {"simulators_dir": tmp_path, "scratch_dir": tmp_path / "scratch"}
    assert cli("simulator", "new", "mine", **settings).returncode == 0
    assert cli("simulator", "new", "mine", **settings).returncode == 1
    script, declaration = tmp_path / "mine.py", tmp_path / "mine.toml"
    original = script.read_text()

    def failed(*changes):
        text = original
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        script.write_text(text)
        checked = cli("simulator", "check", "mine", **settings)
        questions = [line.partition(":")[0] for line in checked.stdout.splitlines() if " NO " in line]
        assert checked.returncode == bool(questions), checked.stderr
        return questions

    assert failed() == []
    assert "Reruns match" in failed(('int(os.environ["RARETAIL_SEED"])', ""))
    assert failed(("json.load(file)", "0")) == ["Restarts are read"]
    declaration.write_text(declaration.read_text().replace("deterministic = false", "deterministic = true"))
    without_noise = ("temperature + rng.gauss(0, parameters", "temperature + 0 * max(0, parameters")
    assert failed(without_noise) == []
    assert failed(without_noise, ("json.dump(temperature", "json.dump(round(temperature, 2)")) == ["Split runs match"]
    assert failed(without_noise, ("rng.gauss(0, clone_noise)", "0")) == ["Clones part"]


@pytest.mark.slow
def test_plasim_runs_to_a_curve_and_a_map(tmp_path):
    needs(shutil.which("gfortran"), "gfortran")
    example = ROOT / "examples" / "plasim"
    env = environment(simulators_dir=tmp_path, data_dir=tmp_path / "data")

    def python(*arguments):
        run = Process([sys.executable, *map(str, arguments)], tmp_path / "log", env).start()
        assert run.process.wait(600) == 0, run.log.read_text()

    python(example / "build.py", tmp_path, "--spin-up", 2, "--states", 2, "--spacing", 1)
    text = (example / "heat_wave.toml").read_text()
    for old, new in (("horizon = 30", 2), ("particles = 24", 6), ("selections = 5", 2)):
        text = text.replace(old, f"{old.split()[0]} = {new}")
    (tmp_path / "small.txt").write_text(text)
    python("-m", "raretail", "run", tmp_path / "small.txt", "--save", tmp_path / "result")
    python(example / "figures.py", tmp_path / "result", tmp_path / "figure.png")
    maps = raretail.Result.load(tmp_path / "result").composite("maps.nc")
    assert maps.anomaly.shape == (3, 32, 64)
    assert 0 < abs(maps.anomaly).max() < 40
    assert (tmp_path / "figure.png").stat().st_size > 10_000
