"""docker-compose.yml's own commands and environment, run without Docker: only host names and ports are changed."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import raretail
from raretail_worker.config import Config
from tests.conftest import ROOT, needs
from tests.servers import Process, Redis, environment, free_port, until
from tests.specs import SMALL

TEXT = (ROOT / "docker-compose.yml").read_text()
PASSWORDS = {"POSTGRES_PASSWORD": "first0secret", "REDIS_PASSWORD": "second0secret"}


def test_every_limit_is_passed_on():
    passed = yaml.safe_load(TEXT)["services"]["worker"]["environment"]
    assert {f"RARETAIL_{name.upper()}" for name in Config.model_fields if name.startswith("max_")} <= passed.keys()


def test_only_the_api_is_published_with_no_default_password_and_no_root():
    assert [name for name, service in yaml.safe_load(TEXT)["services"].items() if "ports" in service] == ["api"]
    assert set(re.findall(r"\$\{\w+_PASSWORD(..)", TEXT)) == {":?"}
    assert re.findall(r"^USER (\w+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE) == ["raretail"]


@pytest.mark.slow
def test_the_services_run_a_job_with_no_shared_disk(postgres, tmp_path):
    needs(Redis.BINARY, "redis-server")
    api_port = free_port()
    text = re.sub(r"\$\{(\w+):[-?]([^}]*)\}", lambda found: PASSWORDS.get(found[1], found[2]), TEXT)
    local = {
        "@postgres:": "@127.0.0.1:",
        "@redis:": "@127.0.0.1:",
        "0.0.0.0": "127.0.0.1",
        "5432": postgres.port,
        "6379": free_port(),
        "8000": api_port,
    }
    services = yaml.safe_load(re.sub("|".join(map(re.escape, local)), lambda found: str(local[found[0]]), text))[
        "services"
    ]
    given = services["postgres"]["environment"]
    postgres.execute(f"CREATE USER {given['POSTGRES_USER']} PASSWORD '{given['POSTGRES_PASSWORD']}'")
    postgres.execute(f"CREATE DATABASE {given['POSTGRES_DB']} OWNER {given['POSTGRES_USER']}")

    def env(name):
        path = f"{Path(sys.executable).parent}:{environment()['PATH']}:{Path(postgres.INITDB).parent}"
        # Compose fills in variables after it has parsed the file, so an empty one stays text.
        given = {key: "" if value is None else value for key, value in services[name]["environment"].items()}
        return environment(data_dir=tmp_path / name, PATH=path, **given)

    def once(name, *command):
        return subprocess.run(command or services[name]["command"], env=env(name), capture_output=True, text=True)

    def is_healthy(name):
        return once(name, *services[name]["healthcheck"]["test"][1:]).returncode == 0

    def started(name, *more):
        return Process([*services[name]["command"], *more], tmp_path / f"{name}.log", env(name))

    with contextlib.ExitStack() as stack:
        redis = stack.enter_context(started("redis", "--bind", "127.0.0.1"))
        until(lambda: is_healthy("postgres") and is_healthy("redis"))
        assert once("migrate").returncode == 0
        token = once("migrate", "raretail", "user", "add", "first", "--admin").stdout.strip()
        for name in ("api", "worker"):
            stack.enter_context(started(name))
        until(lambda: is_healthy("api"))
        assert (
            raretail.Client(f"127.0.0.1:{api_port}", token).submit(SMALL).wait(120).tail
            == raretail.estimate(SMALL).tail
        )
        with pytest.raises(raretail.AccessError):
            raretail.Client(f"127.0.0.1:{api_port}").models()
        assert not (tmp_path / "worker").exists()
        redis.stop()
        assert not is_healthy("api")
