"""Installed away from the checkout, raretail runs an example."""

import json
import re
import subprocess
import sys
import tomllib

import pytest

import raretail
from tests.conftest import ROOT
from tests.servers import environment


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git at the lowest versions"])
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
    constraints = ROOT / "constraints.txt"
    if source != "wheel":
        allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        lowest = (re.sub(r"(\[.*\])?>=([\d.]+).*", r"==\2", each) for each in allowed)
        (constraints := tmp_path / "lowest.txt").write_text("\n".join(lowest))
    run("env/bin/pip", "install", "--quiet", "--constraint", constraints, requirement)
    assert b"backup" in run("env/bin/raretail", "--help")
    spec = ROOT / "examples/heat_wave.toml"
    points = json.loads(run("env/bin/raretail", "run", spec, "--json", "--plot", "--kind", "paths"))["points"]
    for point, known in zip(points, raretail.estimate(spec).tail.points, strict=True):
        # Other versions of NumPy may give other bits.
        tolerance = 0 if source == "wheel" else 6 * known.relative_error
        assert point["probability"] == pytest.approx(known.probability, rel=tolerance, abs=0)
    for shipped in (
        "raretail/paper/specs/gaussian.toml",
        "raretail_service/pages/starters.json",
        "raretail_engine/simulators/template/simulator.toml",
    ):
        assert list(tmp_path.glob(f"env/lib/*/site-packages/{shipped}"))
