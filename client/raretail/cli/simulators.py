"""Commands for whoever connects an outside simulator."""

import re
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from raretail_engine.errors import RaretailError, printable, quoted, suggestion

simulators = typer.Typer(help="Connect a program of your own as a model.", no_args_is_help=True)
_VERDICTS = {True: "yes", False: "NO", None: "-"}


@simulators.command()
def new(
    name: Annotated[str, typer.Argument(help="The model's name in specs.")],
    folder: Annotated[
        Path, typer.Argument(envvar="RARETAIL_SIMULATORS_DIR", help="Default: RARETAIL_SIMULATORS_DIR, or here.")
    ] = Path(),
) -> None:
    """Write a small simulator that works, to change into yours."""
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise RaretailError(f"{quoted(name)} cannot name a simulator: use letters, digits, _ and -")
    templates = {folder / f"{name}.toml": "simulator.toml", folder / f"{name}.py": "simulator.py.txt"}
    if taken := next(filter(Path.exists, templates), None):
        raise RaretailError(f"{taken} exists already; choose another name")
    folder.mkdir(parents=True, exist_ok=True)
    for file, template in templates.items():
        text = files("raretail_engine.simulators").joinpath("template", template).read_text("utf-8")
        file.write_text(text.replace("NAME", name), encoding="utf-8")
    (folder / f"{name}.py").chmod(0o755)
    print(f"Wrote {printable(' and '.join(map(str, templates)))}. Change them, and then:")
    print(f"  export RARETAIL_SIMULATORS_DIR={printable(str(folder.absolute()))}")
    print(f"  raretail simulator check {name}")
    print(f"  raretail new {name} job.toml")


@simulators.command()
def check(
    name: Annotated[str, typer.Argument(help="A simulator in RARETAIL_SIMULATORS_DIR, or the path of its file.")],
    steps: Annotated[int, typer.Option(min=1, help="The rows of one trial segment.")] = 2,
) -> None:
    """Run a dozen short segments, and tell whether reruns match, split runs match, and clones part."""
    from raretail_engine.simulators.check import Checker
    from raretail_engine.simulators.declaration import read_simulator, simulator_files
    from raretail_engine.simulators.segment import remove
    from raretail_engine.simulators.spreading.site import Site

    known = simulator_files()
    file = known.get(name) or next(filter(Path.is_file, (Path(f"{name}.toml"), Path(name))), None)
    if file is None:
        raise RaretailError(f"RARETAIL_SIMULATORS_DIR has no simulator {quoted(name)}; {suggestion(name, known)}")
    simulator = read_simulator(file)
    (scratch := Site.load().scratch()).mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="check-", dir=scratch))
    is_fine = True
    for finding in Checker(simulator, simulator.accepted({}), folder, steps).findings():
        print(f"{finding.question + ':':26}{_VERDICTS[finding.is_fine]:5}{finding.detail}", flush=True)
        is_fine = is_fine and finding.is_fine is not False
    if not is_fine:
        raise RaretailError(f"the simulator failed a check. The trial segments are in {folder}")
    remove(folder)
