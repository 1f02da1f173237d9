import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.servers import Postgres, Server

ROOT = Path(__file__).parents[1]
FAULTY = ("raising", "crashing", "sleeping", "forking")


def needs(program, name):
    if not program:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")


@pytest.fixture(scope="session")
def postgres():
    needs(Postgres.INITDB, "PostgreSQL")
    with Postgres() as cluster:
        yield cluster


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def new_database(request):
    """Gives the settings for one more empty database of this kind."""
    if request.param == "sqlite":
        return dict
    cluster = request.getfixturevalue("postgres")
    return lambda: {"database_url": cluster.new_database()}


@pytest.fixture(scope="session")
def plugins(tmp_path_factory):
    """A PYTHONPATH on which the misbehaving models of tests/faulty.py are installed."""
    folder = tmp_path_factory.mktemp("plugins")
    (info := folder / "faulty-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[raretail.models]\n" + "".join(f"{name} = tests.faulty:{name.title()}\n" for name in FAULTY)
    )
    return f"{folder}{os.pathsep}{ROOT}"


@pytest.fixture(scope="module")
def server(new_database, tmp_path_factory, plugins):
    with Server(tmp_path_factory.mktemp("server"), PYTHONPATH=plugins, **new_database()) as running:
        running.await_workers(2)
        yield running


@pytest.fixture
def client(server):
    with server.client() as opened:
        yield opened


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """Compiles the particle loop once, before servers' workers would each do so."""
    code = "import raretail; raretail.estimate({'model': 'gaussian', 'method': 'brute_force'})"
    subprocess.run([sys.executable, "-c", code], check=True)
