"""Real servers for tests and benchmarks: raretail itself, PostgreSQL and Redis, each on loopback in its own folder."""

import contextlib
import glob
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import httpx
import psutil
import psycopg

import raretail

COMMAND = [sys.executable, "-m", "raretail"]


def until(condition, seconds=60, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(pause)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def environment(**settings):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("RARETAIL_") or "CACHE" in key}
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of many processes would compile the source again.
    return inherited | {
        key if key.isupper() else f"RARETAIL_{key.upper()}": str(value) for key, value in settings.items()
    }


def cli(*arguments, cwd=None, **settings):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment(**settings), cwd=cwd, timeout=300)


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


class Process:
    """A command that can be killed and started again. Its output goes to `log`."""

    def __init__(self, command, log, env=None):
        self.command, self.log, self.env, self.process = command, Path(log), env, None

    def start(self):
        with self.log.open("ab") as output:
            self.process = subprocess.Popen(self.command, stdout=output, stderr=output, env=self.env)
        return self

    def children(self, word=""):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with contextlib.suppress(psutil.Error):
                found += [child] if word in " ".join(child.cmdline()) and not is_gone(child) else []
        return found

    def workers(self):
        return self.children("raretail_worker.process")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.terminate()
            self.process.wait(30)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Server(Process):
    def __init__(self, folder, workers=2, **settings):
        self.folder, port = Path(folder) / "data", free_port()
        self.url, self.settings = f"http://127.0.0.1:{port}", {"data_dir": self.folder, **settings}
        Path(folder).mkdir(exist_ok=True)
        command = [*COMMAND, "serve", "--port", str(port), "--workers", str(workers)]
        super().__init__(command, Path(folder) / "server.log", environment(**self.settings))
        self.http = self.session()

    @property
    def database_url(self):
        return self.settings.get("database_url") or f"sqlite:///{self.folder}/raretail.db"

    def session(self, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False, verify=False)

    def client(self, token=None):
        return raretail.Client(self.url, token=token)

    def is_up(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/healthz").is_success
        return False

    def start(self):
        super().start()
        until(self.is_up)
        return self

    def await_workers(self, count):
        until(lambda: self.log.read_text().count("worker ready") >= count, 120)

    def cli(self, *arguments):
        return cli(*arguments, **self.settings)

    def add_user(self, *arguments):
        return self.cli("user", "add", *arguments).stdout.strip()


class Postgres:
    """A private cluster. PostgreSQL refuses to run as root, so root runs it as the postgres user."""

    INITDB = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)

    def __init__(self):
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="raretail-postgres-", dir="/tmp")), free_port()
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.folder, self.user)
        self._run("initdb", "--auth=trust", "--username=admin", "--encoding=UTF8", "--no-sync")

    def _run(self, program, *arguments):
        command = [Path(self.INITDB).resolve().with_name(program), "-D", self.folder / "data", *arguments]
        subprocess.run(command, check=True, user=self.user, cwd=self.folder, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("pg_ctl", "start", "-l", self.folder / "log", "-o", f"-p {self.port} -h 127.0.0.1 -k {self.folder}")

    def crash(self):
        self._run("pg_ctl", "stop", "--mode=immediate")

    def execute(self, statement):
        with psycopg.connect(f"postgresql://admin@127.0.0.1:{self.port}/postgres", autocommit=True) as connection:
            connection.execute(statement)

    def new_database(self, options=""):
        self.execute(f"CREATE DATABASE {(name := 'test_' + uuid.uuid4().hex)} {options}")
        return f"postgresql://admin@127.0.0.1:{self.port}/{name}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        try:
            self.crash()
        finally:
            shutil.rmtree(self.folder)


class Redis(Process):
    BINARY = shutil.which("redis-server")

    def __init__(self, folder):
        port = free_port()
        self.url = f"redis://127.0.0.1:{port}/0"
        command = [self.BINARY, "--port", str(port), "--bind", "127.0.0.1", "--save", "", "--dir", str(folder)]
        super().__init__(command, Path(folder) / "redis.log")


def is_listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class Pgbouncer(Process):
    """In transaction mode, before a cluster. It too refuses to run as root."""

    BINARY = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")

    def __init__(self, postgres, connections=20):
        self.port, self.behind = free_port(), postgres.port
        file = postgres.folder / f"pgbouncer-{self.port}.ini"
        file.write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=admin\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {self.port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n"
            f"default_pool_size = {connections}\nmax_client_conn = 2000\nlog_connections = 0\nlog_disconnections = 0\n"
        )
        super().__init__([self.BINARY, *["-u", "postgres"] * bool(postgres.user), str(file)], file.with_suffix(".log"))

    def start(self):
        super().start()
        until(lambda: is_listening(self.port))
        return self

    def through(self, url):
        return url.replace(f":{self.behind}/", f":{self.port}/")


@contextlib.contextmanager
def small_disk(folder, megabytes):
    """A tmpfs, which needs root."""
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={megabytes}m,mode=700", "tmpfs", folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill_up(folder):
    with contextlib.suppress(OSError), (folder / "ballast").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))
