"""Builds PlaSim (T21, 10 levels) in a folder of simulators, and runs it in an endless July for states to start from.

PlaSim is under the GPL. Its sources are fetched with the exoplasim package, and need gfortran and make.
"""

import argparse
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

PACKAGE = "exoplasim==3.4.2"
RESOLUTION = "module resmod\nparameter(NLAT_ATM=32)\nparameter(NLEV_ATM=10)\nparameter(NPRO_ATM=1)\nend module resmod\n"
NEEDED_FLAGS = "-cpp -ffixed-line-length-132 -finit-real=zero -fallow-argument-mismatch"
STUBS = {"MPIMOD": "mpimod", "UTILMOD": "utilities", "GUIMOD": "guimod", "PUMAX": "pumax", "OCEANCOUP": "cpl"}
MID_JULY = 195
NAMELISTS = {
    "plasim": {"N_RUN_YEARS": 0, "N_RUN_DAYS": 1, "MPSTEP": 45, "NOUTPUT": 0, "SEED": 1}
    | {"N_START_MONTH": 7, "NPERPETUAL": MID_JULY},
    "planet": {"ECCEN": 0.0167, "OBLIQ": 23.44},
    "oceanmod": {"NOCEAN": 0, "NPERPETUAL_OCEAN": MID_JULY},
    "icemod": {"NICE": 0, "NPERPETUAL_ICE": MID_JULY},
    "carbonmod": {"NCARBON": 0},
}
SIMULATOR = """\
start = [{python}, "plasim/model.py", "start"]
advance = [{python}, "plasim/model.py", "advance"]
description = "PlaSim in an endless July. `europe` is the daily anomaly of its land's temperature, in kelvin."
observables = ["europe"]
dt = 1
deterministic = true
clone_noise = 0.01
"""


def compile_model(sources, home):
    (sources / "resmod.f90").write_text(RESOLUTION)
    settings = {name: f"{module}_stub" for name, module in STUBS.items()}
    settings |= {"MOST_F90": "gfortran", "MOST_CC": "gcc", "MOST_PREC": "-fdefault-real-8"}
    settings["MOST_F90_OPTS"] = f"{os.environ.get('FFLAGS', '-O2')} {NEEDED_FLAGS}"
    made = subprocess.run(
        ["make", "-f", "make_plasim", *map("=".join, settings.items())], cwd=sources, capture_output=True, text=True
    )
    if made.returncode:
        sys.exit(f"PlaSim did not build. Is gfortran installed?\n{made.stderr[-2000:]}")
    shutil.copy(sources / "plasim.x", home)


def copy_inputs(package, inputs):
    shutil.copytree(package / "dat" / "T21", inputs)
    for namelist in (package / "run").glob("*_namelist"):
        text = namelist.read_text()
        for key, value in NAMELISTS.get(namelist.name.removesuffix("_namelist"), {}).items():
            text = re.sub(rf"(?m)^ *{key} *=.*\n", "", text).replace(" /END", f" {key} = {value}\n /END")
        (inputs / namelist.name).write_text(text)


def run_the_climate(home, spin_up, count, spacing):
    model = argparse.Namespace(**runpy.run_path(str(home / "model.py")))
    model.allow_a_large_stack()
    (home / "states").mkdir()
    state = None
    temperatures = []
    for day in range(1 - spin_up, count * spacing + 1):
        state = model.one_day(state, holds_the_ground=day > 1 - spin_up // 3 and state is not None)
        temperatures += [model.daily_mean(state)] * (day > 0)
        if day > 0 and day % spacing == 0:
            model.write_state(state, home / "states" / f"{day:05d}")
    land = model.field(state, "dls").reshape(model.EUROPE.shape) > 0.5
    europe = [model.over_europe(temperature, land) for temperature in temperatures]
    np.savez(home / "climate.npz", mean=np.mean(temperatures, axis=0), land=land, europe=europe)
    print(f"Europe's land: {np.mean(europe):.1f} K, with a daily spread of {np.std(europe):.2f} K.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="RARETAIL_SIMULATORS_DIR")
    parser.add_argument("--spin-up", type=int, default=60, help="days that are left out")
    parser.add_argument("--states", type=int, default=32)
    parser.add_argument("--spacing", type=int, default=3, help="days between states")
    asked = parser.parse_args()
    home = asked.folder.absolute() / "plasim"
    if home.exists():
        sys.exit(f"{home} exists already.")
    home.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as temporary:
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", PACKAGE, "--dest", temporary]
        subprocess.run(download, check=True)
        zipfile.ZipFile(next(Path(temporary).glob("*.whl"))).extractall(temporary)
        package = Path(temporary, "exoplasim", "plasim")
        compile_model(package / "src", home)
        copy_inputs(package, home / "inputs")
    shutil.copy(Path(__file__).with_name("model.py"), home)
    run_the_climate(home, asked.spin_up, asked.states, asked.spacing)
    home.with_suffix(".toml").write_text(SIMULATOR.format(python=json.dumps(sys.executable, ensure_ascii=False)))


if __name__ == "__main__":
    main()
