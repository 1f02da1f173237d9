"""A spec with its model resolved, its expressions checked and its times laid on a grid of steps."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from raretail_engine.equations.system import System, build_system, is_discrete
from raretail_engine.equations.tree import Node
from raretail_engine.errors import quoted, refusal, suggestion
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.models.plugins import PythonModel, as_equations, installed_models, load_model
from raretail_engine.spec.fields import canonical
from raretail_engine.spec.job import JobSpec, is_first_passage
from raretail_engine.spec.model import Model

MAX_STEPS = 10**9
MAX_SELECTIONS = 10_000


@dataclass(frozen=True)
class Source:
    """Where a model came from, and the defaults that came with it. `given` is what the filled-in spec shows."""

    given: Model
    equations: Model
    observable: str | None = None
    dt: float | None = None
    python: PythonModel | None = None


def _from_python(model: Model, python: PythonModel) -> Source:
    if model.scheme:
        raise refusal("model.scheme", "a Python model takes its own steps")
    equations = model.model_copy(update=as_equations(python))
    return Source(model, equations, "observed", getattr(python, "dt", None), python)


def _from_catalogue(model: Model, name: str) -> Source:
    entry = CATALOGUE[name]
    equations = CATALOGUE[name].model
    parameters = dict(equations.parameters)
    for key, value in model.parameters.items():
        if key not in parameters:
            raise refusal(f"model.parameters.{key}", f"{name} has no such parameter; {suggestion(key, parameters)}")
        parameters[key] = value
    if taken := sorted(model.let.keys() & equations.let.keys()):
        raise refusal(f"model.let.{taken[0]}", f"{name} already has a let of this name")
    changes = {"parameters": parameters, "let": equations.let | model.let, "scheme": model.scheme}
    given = model.model_copy(update={"name": name, "parameters": parameters})
    return Source(given, equations.model_copy(update=changes), entry.observable, entry.dt)


def resolve_model(model: Model, python: PythonModel | None = None) -> Source:
    if model.state and (python or model.name):
        raise refusal("model.state", "a model has either a name or equations; `raretail new` writes out the equations")
    if python:
        return _from_python(model, python)
    if model.name is None:
        if not model.state:
            raise refusal("model", f"give equations under state, or a name; {suggestion('', CATALOGUE)}")
        return Source(model, model, observable=next(iter(model.state)) if len(model.state) == 1 else None)
    if name := canonical(model.name, CATALOGUE):
        return _from_catalogue(model, name)
    installed = installed_models()
    if name := canonical(model.name, installed):
        return _from_python(model.model_copy(update={"name": name}), load_model(installed[name], model.parameters))
    known = [*CATALOGUE, *installed]
    raise refusal("model.name", f"unknown model {quoted(model.name)}; {suggestion(model.name, known)}")


def whole_steps(duration: float, dt: float, field: str) -> int:
    """The fewest steps no longer than dt, forgiving a dt that was typed with few digits."""
    if not duration / dt <= MAX_STEPS:
        raise refusal(field, f"this takes more than the limit of {MAX_STEPS:,} time steps")
    return math.ceil(duration / dt - 0.01)


def selection_steps(selections: int | list[float] | None, horizon: float, steps: int) -> list[int]:
    """The step of each selection as it was given, so that repeats and the horizon are still there."""
    if selections is None:
        return []
    if (selections if isinstance(selections, int) else len(selections)) > MAX_SELECTIONS:
        raise refusal("method.selections", f"the limit is {MAX_SELECTIONS:,} selections")
    if isinstance(selections, int):
        return [max(1, round(k * steps / selections)) for k in range(1, selections + 1)]
    if any(np.diff(selections) <= 0) or selections[0] <= 0 or selections[-1] > horizon * (1 + 1e-9):
        raise refusal("method.selections", f"times must increase, from above 0 to at most the horizon, {horizon:g}")
    return [max(1, round(time / horizon * steps)) for time in selections]


def stop_steps(selections: int | list[float] | None, horizon: float, steps: int) -> list[int]:
    """The steps at which particles are looked at: 0, each selection, and the horizon."""
    return sorted({0, *selection_steps(selections, horizon, steps), steps})


@dataclass(frozen=True)
class Problem:
    """The model and the event, apart from any method. `spec` must have its horizon, dt and observable."""

    spec: JobSpec
    source: Source

    @classmethod
    def of(cls, spec: JobSpec, python: PythonModel | None = None) -> "Problem":
        return cls(spec, resolve_model(spec.model, python))

    def changed(self, **fields: Any) -> "Problem":
        return Problem(self.spec.model_copy(update=fields), self.source)

    @property
    def horizon(self) -> float:
        assert self.spec.horizon
        return self.spec.horizon

    @property
    def dt(self) -> float:
        assert self.spec.dt
        return self.spec.dt

    @property
    def steps(self) -> int:
        return round(self.horizon / self.dt)

    @property
    def spin_up_steps(self) -> int:
        return round(self.spec.spin_up / self.dt)

    @property
    def trajectory_steps(self) -> int:
        return self.spin_up_steps + self.steps

    @cached_property
    def _checked(self) -> tuple[System, Node]:
        system = build_system(self.source.equations, self.dt, self.horizon)
        return system, system.measure(self.spec.observable.expression or "", "observable", so_far=False)

    @property
    def system(self) -> System:
        return self._checked[0]

    @property
    def observable(self) -> Node:
        return self._checked[1]

    @property
    def is_deterministic(self) -> bool:
        if self.source.python:
            return bool(getattr(self.source.python, "deterministic", False))
        return not self.system.dynamics.is_random

    @property
    def is_discrete(self) -> bool:
        return is_discrete(self.source.equations) and not self.source.python

    @property
    def banks(self) -> bool:
        return is_first_passage(self.spec)

    @property
    def stays(self) -> bool:
        """Whether the event is to stay within a bound: a maximum below, or a minimum above."""
        return self.spec.observable.over in ("max", "min") and not self.banks

    @property
    def default_score(self) -> str:
        return "so_far" if self.spec.observable.over == "mean" else self.spec.observable.expression or ""
