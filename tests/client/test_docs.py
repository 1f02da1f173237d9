"""The examples in the README and docs/ run as they are written, and their links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from raretail_engine.spec.reading import read_file
from raretail_worker.config import Config
from tests.conftest import ROOT
from tests.servers import Server, environment
from tests.specs import admitted

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("docs")) as server:
        yield server


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, local, tmp_path):
    text = page.read_text().replace("http://127.0.0.1:8000", local.url)
    env = environment(
        data_dir=local.folder, PATH=f"{Path(sys.executable).parent}:{environment()['PATH']}", NO_PROXY="*"
    )
    for language, block in re.findall(r"^```(python|sh|toml)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "toml":
            file = tmp_path / block.split()[1]  # The first line names it.
            file.write_text(block)
            assert not admitted(read_file(file).get("spec", file)).quote.warnings
        else:
            runner = [sys.executable, "-c"] if language == "python" else ["bash", "-eo", "pipefail", "-c"]
            done = subprocess.run([*runner, block], cwd=tmp_path, env=env, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert re.search(r"\de-\d", done.stdout), "it prints a small probability"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    text = page.read_text()
    assert [link for link in re.findall(r'(?:\]\(|src=")([^)#"]+)', text) if not (page.parent / link).exists()] == []


def test_every_setting_is_documented():
    assert [name for name in Config.model_fields if f"`{name}`" not in (ROOT / "docs/team-server.md").read_text()] == []
