"""Backups, quotas, retention, and a disk that is full."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

import raretail
from tests.exact import OU
from tests.servers import Server, cli, fill_up, small_disk, until
from tests.specs import ENDLESS, SMALL, genealogical

BULKY = SMALL | {"method": genealogical(2, 3, 4, particles=3000, replicas=40, selections=16)}
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")


def size_on_disk(server):
    return sum(file.stat().st_size for file in server.folder.glob("raretail.db*"))


@pytest.mark.slow
def test_a_backup_under_load_restores_after_a_crash_and_to_the_other_database(new_database, postgres, tmp_path):
    backup = tmp_path / "backup"
    with Server(tmp_path / "first", **new_database()) as server:
        token = server.add_user("keeper")
        kept = server.client(token).submit(SMALL | {"name": "é'\\"})
        tail = kept.wait().tail
        running = server.client(token).submit(ENDLESS)
        until(lambda: running.refresh().info.cost.model_steps)
        assert server.cli("backup", backup).returncode == 0
        later = server.client(token).submit(SMALL)
        assert (
            "--yes" in server.cli("restore", backup).stderr or "already running" in server.cli("restore", backup).stderr
        )
        server.kill()
        (tmp_path / "torn").write_bytes(backup.read_bytes()[:-9000])
        assert "not a whole raretail backup" in server.cli("restore", tmp_path / "torn", "--yes").stderr
        assert server.cli("restore", backup, "--yes").returncode == 0
        server.start()
        assert kept.result().tail == tail
        with pytest.raises(raretail.NotFoundError):
            later.refresh()
        steps = running.refresh().info.cost.model_steps
        until(lambda: running.refresh().info.cost.model_steps > steps)
    other = Server(
        tmp_path / "other", 1, **{} if "database_url" in server.settings else {"database_url": postgres.new_database()}
    )
    assert other.cli("restore", backup, "--yes").returncode == 0
    with other, other.client(token) as client:
        client.job(running.id).cancel()
        assert client.job(kept.id).result().tail == client.submit(SMALL).wait().tail == tail


@pytest.mark.slow
def test_admins_see_and_free_space_without_reading_and_a_quota_holds(tmp_path):
    with Server(tmp_path, workers=1, max_stored_bytes=1_000_000) as server:
        admin = server.session(server.add_user("boss", "--admin"))
        token = server.add_user("user")
        job = server.client(token).submit(BULKY | {"name": "secret"})
        job.wait()
        with pytest.raises(raretail.LimitError, match="max_stored_bytes"):
            server.client(token).submit(SMALL)
        assert server.session(token).get("/v1/storage").status_code == 403
        seen = admin.get("/v1/storage")
        with closing(sqlite3.connect(server.folder / "raretail.db")) as database:
            (stored,) = database.execute(
                "SELECT sum(length(figures) + length(summary) + length(paths)) FROM runs"
            ).fetchone()
        assert seen.json()["users"] == [{"owner": "user", "jobs": 1, "stored_bytes": stored}]
        assert "secret" not in seen.text + server.cli("storage").stdout
        assert admin.get(f"/v1/jobs/{job.id}").status_code == 404
        assert size_on_disk(server) > stored
        assert admin.delete(f"/v1/storage/{job.id}").status_code == 204
        assert size_on_disk(server) < stored / 5
        again = server.client(token).submit(SMALL)
        assert server.cli("delete", again.id).returncode == 0
        assert "there is no job" in server.cli("delete", again.id).stderr


@pytest.mark.slow
def test_the_readmes_job_stores_little(server, client):
    def stored():
        return sum(user["stored_bytes"] for user in server.http.get("/v1/storage").json()["users"])

    before = stored()
    client.submit(OU | {"thresholds": [3, 4.5], "seed": 1}).wait()
    assert stored() - before < 300_000


@pytest.mark.slow
def test_old_jobs_go_only_if_retention_is_set(tmp_path):
    with Server(tmp_path, workers=1, retention_days=1) as server, server.client() as client:
        old, new = (client.submit(SMALL) for _ in range(2))
        old.wait(), new.wait()
        with closing(sqlite3.connect(server.folder / "raretail.db")) as database, database:
            database.execute("UPDATE jobs SET ended_at = ended_at - 90000 WHERE id = ?", [old.id])
        until(lambda: [job.id for job in client.jobs()] == [new.id], 30, 0.3)


@as_root
@pytest.mark.slow
@pytest.mark.parametrize("is_running", [True, False], ids=["through the API", "with the server stopped"])
def test_a_full_disk_is_reported_and_can_be_freed(tmp_path, is_running):
    with small_disk(tmp_path / "data", 24) as disk, Server(tmp_path) as server, server.client() as client:
        bulky, kept = client.submit(BULKY), client.submit(SMALL)
        bulky.wait(), kept.wait()
        running = client.submit(ENDLESS)
        fill_up(disk)
        until(lambda: "disk is full" in server.log.read_text() or running.refresh().status == "failed", 120, 0.3)
        fill_up(disk)
        assert server.http.get("/readyz").status_code == 503
        if is_running:
            running.delete(), bulky.delete()
        else:
            server.kill()
            for job in (running, bulky):
                assert not server.cli("delete", job.id).stderr
            server.start()
        assert shutil.disk_usage(disk).free > 2_000_000
        assert server.http.get("/readyz").status_code == 200
        assert client.submit(SMALL).wait().tail == kept.result().tail


@as_root
@pytest.mark.slow
def test_a_cache_that_fills_up_or_is_full_costs_only_time(tmp_path):
    (tmp_path / "spec.toml").write_text('model = "gaussian"\nthresholds = [1]')
    with small_disk(tmp_path / "cache", 1) as cache:
        for room in (20_000, 0):
            fill_up(cache)
            os.truncate(cache / "ballast", (cache / "ballast").stat().st_size - room)
            done = cli("run", tmp_path / "spec.toml", cache_dir=cache, data_dir=tmp_path / "data", workers=1)
            assert " ok " in done.stdout, done.stderr


@pytest.mark.slow
def test_workers_that_cannot_start_fail_the_command_with_the_cause(tmp_path):
    (tmp_path / "spec.toml").write_text('model = "gaussian"')
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif 'raretail_worker.process' in sys.orig_argv:\n"
        "    print('no licence', flush=True); os._exit(3)"
    )
    done = cli("run", tmp_path / "spec.toml", data_dir=tmp_path / "data", PYTHONPATH=tmp_path)
    assert "The workers cannot start" in done.stderr
    assert "no licence" in done.stderr


@pytest.mark.slow
def test_each_restore_keeps_what_it_replaces(tmp_path):
    server = Server(tmp_path, 0)
    assert server.cli("migrate").returncode == server.cli("backup", tmp_path / "empty").returncode == 0
    server.add_user("keeper")
    for _ in range(2):
        assert server.cli("restore", tmp_path / "empty", "--yes").returncode == 0
    kept = sorted(server.folder.glob("raretail.db.before-restore*"))
    assert [b"keeper" in file.read_bytes() for file in kept] == [True, False]
