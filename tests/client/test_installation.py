"""Installed away from the checkout, raretail runs an example."""

import json
import subprocess
import sys

import pytest

import raretail
from tests.conftest import ROOT
from tests.servers import environment


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_installation(source, tmp_path):
    def run(*command):
        return subprocess.run(
            command, check=True, cwd=tmp_path, stdout=subprocess.PIPE, env=environment(data_dir=tmp_path / "data")
        ).stdout

    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        (requirement,) = tmp_path.glob("dist/*.whl")
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", requirement)
    spec = ROOT / "examples/heat_wave.toml"
    assert json.loads(run("env/bin/raretail", "run", spec, "--json")) == json.loads(
        raretail.estimate(spec).tail.model_dump_json()
    )
    for shipped in (
        "raretail/paper/specs/gaussian.toml",
        "raretail_service/pages/starters.json",
        "raretail_engine/simulators/template/simulator.toml",
    ):
        assert list(tmp_path.glob(f"env/lib/*/site-packages/{shipped}"))
