"""The service among real outside parts: nginx, pgbouncer, TLS, shared folders and control groups."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import time

import httpx
import psycopg
import pytest
from playwright.sync_api import expect, sync_playwright

import raretail
from raretail_engine.machine import cgroup_cores, cgroup_memory
from raretail_engine.spec.writing import as_toml
from raretail_service import folder as folders
from raretail_worker.tickets import Tickets
from tests.conftest import ROOT, needs
from tests.servers import COMMAND, Pgbouncer, Process, Redis, Server, cli, environment, free_port, is_listening, until
from tests.specs import ENDLESS, SMALL


@pytest.mark.slow
def test_the_manuals_nginx_serves_a_sub_path_on_another_port(tmp_path):
    needs(nginx := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin"), "nginx")
    needs(chromium := shutil.which("chromium"), "Chromium")
    (location,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/team-server.md").read_text(), re.DOTALL)
    port = free_port()
    with Server(tmp_path, workers=1) as server, sync_playwright() as playwright:
        token = server.add_user("reader")
        folders = "".join(
            f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        site = f"server {{ listen 127.0.0.1:{port}; {location.replace('http://127.0.0.1:8000', server.url)} }}"
        (tmp_path / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} "
            f"http {{ access_log off; {folders} {site} }}"
        )
        with Process([nginx, "-e", "stderr", "-c", str(tmp_path / "nginx.conf")], tmp_path / "nginx.log"):
            until(lambda: is_listening(port))
            root = f"http://127.0.0.1:{port}/raretail"
            page, strays = playwright.chromium.launch(executable_path=chromium).new_page(), []
            page.on("request", lambda request: request.url.startswith(f"{root}/") or strays.append(request.url))
            page.goto(f"{root}/new")
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Sign in").click()
            page.get_by_role("button", name="Submit").click()
            expect(page.get_by_alt_text("The tail")).to_have_js_property("naturalWidth", 960, timeout=90_000)
            page.get_by_role("link", name="Jobs").click()
            page.get_by_role("button", name="Sign out").click()
            expect(page.get_by_label("Token")).to_be_visible()
            assert strays == []
            assert raretail.Client(root, token).submit(SMALL).wait().tail.points
            for headers in (
                {"Origin": "http://localhost:1"},
                {"Origin": "http://127.0.0.1:1", "Sec-Fetch-Site": "same-site"},
            ):
                assert httpx.post(f"{root}/sign-in", headers=headers, trust_env=False).status_code == 403


@pytest.mark.slow
def test_pgbouncer_in_transaction_mode_and_one_connection_for_each_worker(postgres, tmp_path):
    needs(Pgbouncer.BINARY, "pgbouncer")
    url = postgres.new_database()
    with Pgbouncer(postgres, 3) as bouncer, Server(tmp_path, database_url=bouncer.through(url)) as server:
        client = server.client()
        jobs = [client.submit(SMALL) for _ in range(15)]
        assert len({job.wait().tail.model_dump_json() for job in jobs}) == 1
        endless = client.submit(ENDLESS)
        until(lambda: endless.refresh().info.cost.model_steps > 2e8)
        for worker in server.workers():
            assert sum(each.raddr.port == bouncer.port for each in worker.net_connections() if each.raddr) == 1
    assert "WARNING" not in server.log.read_text()


@pytest.mark.slow
def test_encodings_and_a_table_that_can_never_be_read(postgres, tmp_path):
    latin = postgres.new_database("ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    assert "ENCODING 'UTF8'" in cli("migrate", database_url=latin, data_dir=tmp_path).stderr
    url = postgres.new_database("ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0")
    with Server(tmp_path, workers=1, database_url=url) as server:
        job = server.client().submit(SMALL | {"name": "Ωé"})
        assert job.wait().spec.name == "Ωé"
        with psycopg.connect(url) as connection:
            connection.execute("ALTER TABLE runs RENAME figures TO lost")
        with pytest.raises(raretail.JobFailedError, match="could not be read.*figures"):
            server.client().submit(SMALL).wait(60)


@pytest.mark.slow
def test_a_tls_broker_is_verified(tmp_path):
    needs(Redis.BINARY, "redis-server")
    key, certificate, port = tmp_path / "key", tmp_path / "certificate", free_port()
    subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost", "-keyout", key, "-out", certificate]
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject], check=True, capture_output=True
    )
    redis = Redis(tmp_path)
    redis.command += ["--tls-port", str(port), "--tls-key-file", key, "--tls-cert-file", certificate]
    redis.command += ["--tls-auth-clients", "no", "--unixsocket", tmp_path / "socket"]

    def connections(url):
        """Whether each of the two libraries connects."""
        with contextlib.closing(Tickets(url)) as tickets, tickets.app.connection_for_write() as celery:
            try:
                celery.ensure_connection(max_retries=0)
            except Exception:
                return tickets.is_reachable(), False
            return tickets.is_reachable(), True

    with redis:
        until(lambda: is_listening(port))
        trusted = f"rediss://localhost:{port}/1?ssl_cert_reqs=CERT_REQUIRED&ssl_ca_certs={certificate}"
        assert connections(f"rediss://localhost:{port}/0") == (False, False)
        assert connections(trusted.replace("localhost", "127.0.0.1")) == (False, False)
        assert connections(f"rediss://localhost:{port}/0?ssl_cert_reqs=CERT_NONE") == (True, True)
        for url in (trusted, f"redis+socket://{tmp_path}/socket?virtual_host=2"):
            with Server(tmp_path, workers=1, broker_url=url) as server:
                assert server.client().submit(SMALL).wait(90).tail.points


@pytest.mark.slow
def test_twenty_commands_at_once_on_three_nodes_with_one_folder(tmp_path):
    """A node is a network namespace of this machine, in which nothing but loopback exists."""
    needs(os.geteuid() == 0 and shutil.which("unshare") and shutil.which("ip"), "unshare, ip or root")
    (tmp_path / "spec.toml").write_text(as_toml(SMALL))
    script = 'ip link set lo up; n=$1; shift; for k in $(seq $n); do ("$@" > "$$-$k.out" || echo failed) & done; wait'
    command = [*COMMAND, "run", "spec.toml", "--json", "--data-dir", "shared"]
    options = {"cwd": tmp_path, "env": environment(workers=1), "stdout": subprocess.PIPE, "text": True}
    nodes = [subprocess.Popen(["unshare", "--net", "sh", "-c", script, "sh", n, *command], **options) for n in "776"]
    assert [node.communicate(timeout=400)[0] for node in nodes] == [""] * 3
    tails = [json.loads(file.read_text()) for file in tmp_path.glob("*.out")]
    assert tails == [raretail.estimate(SMALL).tail.model_dump(mode="json")] * 20


@pytest.mark.slow
def test_a_commands_service_is_closed_to_others(tmp_path):
    (tmp_path / "spec.toml").write_text(as_toml(ENDLESS))
    with Process(
        [*COMMAND, "run", str(tmp_path / "spec.toml")], tmp_path / "log", environment(data_dir=tmp_path, workers=0)
    ):
        door = until(lambda: folders.running_door(tmp_path))
        assert httpx.get(f"{door.url}/v1/jobs", trust_env=False).status_code == 403
        assert cli("jobs", data_dir=tmp_path).returncode == 0
        assert (tmp_path / "server.json").stat().st_mode & 0o077 == 0


def test_on_a_network_disk_one_node_has_the_folder(tmp_path, monkeypatch):
    home = tmp_path / "my home"
    escaped = str(home).replace(" ", r"\040")
    (mounts := tmp_path / "mounts").write_text(f"/dev/vda / ext4 rw 0 0\nfiler:/home {escaped} nfs4 rw 0 0\n")
    assert (folders.network_system(home / "data", mounts), folders.network_system(tmp_path, mounts)) == ("nfs4", None)
    monkeypatch.setattr(folders, "network_system", lambda _: "nfs4")
    assert folders.folder_for_this_node(home) == home
    monkeypatch.setattr(socket, "gethostname", lambda: "node2")
    assert folders.folder_for_this_node(home) == home / "nodes" / "node2"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": "4096"}),
        (
            "4:memory:/job\n1:cpu,cpuacct:/elsewhere",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "3",
                "cpu,cpuacct/cpu.cfs_period_us": "2",
                "memory/job/memory.limit_in_bytes": "4096",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_control_groups_count(tmp_path, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (cgroup_cores(tmp_path, tmp_path / "membership"), cgroup_memory(tmp_path, tmp_path / "membership")) == (
        1.5,
        4096,
    )


@pytest.mark.slow
def test_a_long_revision_makes_way_and_the_queue_is_not_a_jobs_own_time(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, time\nif 'raretail_worker.process' in sys.orig_argv and '-P' in sys.orig_argv:\n"
        "    from raretail_worker import work\n    usual = work.revise\n"
        "    def revise(problem, evidence, limits, elapsed):\n"
        "        print('revising', problem.spec.name, 'at', elapsed, flush=True)\n"
        "        time.sleep(600 * (problem.spec.name == 'slow'))\n"
        "        return usual(problem, evidence, limits, elapsed)\n    work.revise = revise\n"
    )
    with Server(tmp_path, workers=1, PYTHONPATH=tmp_path) as server:
        first, second = (server.client(server.add_user(name)) for name in ("first", "second"))
        first.submit(SMALL | {"name": "slow"})
        until(lambda: "revising slow" in server.log.read_text(), 90)
        time.sleep(3)
        assert second.submit(SMALL | {"name": "quick"}).wait(60).tail.points
        until(lambda: server.log.read_text().count("revising slow") > 1)
    own_times = [float(seconds) for seconds in re.findall(r"revising quick at (\S+)", server.log.read_text())]
    assert own_times[0] < 0.5
