"""A simulator's file. Whoever runs the machine writes it, and it is the only source of commands."""

import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, JsonValue

from raretail_engine.errors import SpecError, refusal, suggestion
from raretail_engine.simulators.spreading.site import Site
from raretail_engine.spec.fields import Count, Index, Name, Positive, Table
from raretail_engine.spec.model import MAX_NAMES
from raretail_engine.spec.reading import read_file, validate

MAX_PARAMETER_BYTES = 100_000  # Linux allows a variable 128 KiB.
Command = Annotated[list[str], Field(min_length=1)]


def _without_defaults(names: Any) -> Any:
    return dict.fromkeys(map(str, names)) if isinstance(names, list) else names


class Simulator(Table):
    start: Command
    advance: Command
    observables: list[Name] = Field(min_length=1, max_length=MAX_NAMES)
    dt: Positive
    deterministic: bool = False
    parameters: Annotated[dict[Name, JsonValue], BeforeValidator(_without_defaults)] = {}
    description: str = "An outside simulator."
    clone_noise: Positive | None = None
    timeout: Positive | None = None
    retries: Index = 2
    trajectories: Count = 1000
    keep_last_restarts: bool = False

    def accepted(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every parameter's value. One that has a default must be of the same kind."""
        values = {name: default for name, default in self.parameters.items() if default is not None}
        for name, value in given.items():
            field = f"model.parameters.{name}"
            if name not in self.parameters:
                raise refusal(field, f"this simulator has no such parameter; {suggestion(name, self.parameters)}")
            values[name] = _like(self.parameters[name], value, field)
        if len(json.dumps(values)) > MAX_PARAMETER_BYTES:
            raise refusal("model.parameters", f"a simulator takes at most {MAX_PARAMETER_BYTES:,} bytes of them")
        return values


def _kind_of(value: Any) -> str:
    kinds = {bool: "true or false", int: "a number", float: "a number", str: "text", list: "a list"}
    return kinds.get(type(value), "as the simulator's file has it")


def _like(default: Any, value: Any, field: str) -> Any:
    if isinstance(default, bool) and value in (0, 1):
        return bool(value)
    if default is not None and _kind_of(value) != _kind_of(default):
        raise refusal(field, f"must be {_kind_of(default)}")
    return float(value) if isinstance(default, float) else value


def simulator_files() -> dict[str, Path]:
    """By name. A request's name is only ever looked up here, and never made into a path."""
    folder = Site.load().simulators_dir
    return {file.stem: file for file in sorted(folder.expanduser().absolute().glob("*.toml"))} if folder else {}


def _located(command: list[str], folder: Path) -> list[str]:
    """A command runs elsewhere, so each word that names something beside the file becomes its whole path."""

    def is_beside(word: str, is_program: bool) -> bool:
        # A bare word such as `start` may be an argument that a file happens to be named for.
        is_a_path = is_program or "/" in word or "." in word.strip(".")
        return is_a_path and (os.path.isfile(folder / word) or ("/" in word and os.path.isdir(folder / word)))

    return [os.path.abspath(folder / word) if is_beside(word, k == 0) else word for k, word in enumerate(command)]


def read_simulator(file: Path) -> Simulator:
    try:
        simulator = validate(Simulator, read_file(file))
    except SpecError as error:
        raise refusal("model.name", f"{file.name} is not a valid simulator: {error}") from None
    names = simulator.observables
    if len(set(names)) < len(names) or "t" in names:
        raise refusal("model.name", f"{file.name}: observables need names that differ from each other, and from t")
    commands = {key: _located(getattr(simulator, key), file.absolute().parent) for key in ("start", "advance")}
    for key, (program, *_) in commands.items():
        # A bare name may be on the path of the compute nodes alone.
        if "/" in program and not shutil.which(program):
            raise refusal("model.name", f"{file.name}: {key} names {program}, which is missing or not executable")
    return simulator.model_copy(update=commands)
