"""Every model that can be used by name, described so that it can be copied and changed."""

import inspect
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any

from raretail_engine.errors import SpecError
from raretail_engine.models.catalogue import CATALOGUE, Entry
from raretail_engine.models.plugins import cause_of, installed_models
from raretail_engine.results.jobs import ModelInfo, Models
from raretail_engine.simulators.declaration import read_simulator, simulator_files

EXAMPLE_STEPS = 30


def _built_in(name: str, entry: Entry) -> ModelInfo:
    example = {"name": name, "model": {"name": name}, "horizon": entry.horizon, "thresholds": entry.thresholds}
    return ModelInfo(
        name=name,
        description=entry.description,
        parameters=entry.equations["parameters"],
        equations=entry.equations,
        observable=entry.observable,
        dt=entry.dt,
        example=example | {"observable": {"expression": entry.observable, "over": entry.over}},
    )


def _installed(name: str, entry: EntryPoint) -> ModelInfo:
    parameters: dict[str, Any] = {}
    try:
        factory = entry.load()
        description = (inspect.getdoc(factory) or "A Python model.").split("\n\n")[0]
        dt = getattr(factory, "dt", None)
        for key, given in inspect.signature(factory).parameters.items():
            parameters[key] = given.default if isinstance(given.default, int | float | str) else None
    except Exception as error:
        description = f"This model cannot be loaded: {cause_of(error)}"
        dt = None
    return ModelInfo(
        name=name,
        description=description,
        parameters=parameters,
        equations=None,
        observable="observed",
        dt=dt if isinstance(dt, int | float) else None,
        example={"name": name, "model": {"name": name}, "horizon": 1},
    )


def _outside(name: str, file: Path) -> ModelInfo:
    example = {"name": name, "model": {"name": name}}
    try:
        simulator = read_simulator(file)
    except SpecError as error:
        described: dict[str, Any] = {"description": error.faults[0].message, "parameters": {}, "observable": ""}
        return ModelInfo(name=name, equations=None, dt=None, example=example, **described)
    return ModelInfo(
        name=name,
        description=simulator.description,
        parameters=simulator.parameters,
        equations=None,
        observable=simulator.observables[0],
        dt=simulator.dt,
        example=example | {"horizon": EXAMPLE_STEPS * simulator.dt, "method": {"max_trajectories": 200}},
    )


def list_models() -> Models:
    plugins = [_installed(name, entry) for name, entry in sorted(installed_models().items()) if name not in CATALOGUE]
    taken = {*CATALOGUE, *installed_models()}
    outside = [_outside(name, file) for name, file in simulator_files().items() if name not in taken]
    return Models(models=[_built_in(name, entry) for name, entry in CATALOGUE.items()] + plugins + outside)
