"""Models written in Python. They are installed or passed in; code never travels in a request."""

import inspect
import json
from collections.abc import Mapping
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import printable, refusal
from raretail_engine.models.named import texts_and_numbers

ENTRY_POINT_GROUP = "raretail.models"


class PythonModel(Protocol):
    """A model that equations cannot express. States are arrays of shape (particles, dimension).

    Optional: `dt`, the default time step; `deterministic`, which must be true if `advance` draws no random numbers;
    `perturb(states, size, rng)`, which gives clones their noise; and `batch`, the particles that one process takes.
    """

    @property
    def dimension(self) -> int: ...

    def initial(self, count: int, rng: np.random.Generator) -> NDArray[Any]: ...

    def advance(self, states: NDArray[Any], t0: float, t1: float, rng: np.random.Generator) -> NDArray[Any]: ...

    def observe(self, states: NDArray[Any]) -> NDArray[Any]: ...


def installed_models() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}


def cause_of(error: BaseException) -> str:
    return printable(f"{type(error).__name__}: {error}", 500)


def _factory(name: str) -> Any:
    try:
        return installed_models()[name].load()
    except Exception as error:
        raise refusal("model.name", f"the installed model cannot be loaded: {cause_of(error)}") from error


def _takes_text(factory: Any) -> dict[str, bool | None]:
    """By parameter, as its default or its annotation shows."""

    def is_text(given: inspect.Parameter) -> bool | None:
        if isinstance(given.default, str) or given.annotation in (str, "str"):
            return True
        return False if isinstance(given.default, int | float) or given.annotation in (int, float) else None

    try:
        return {name: is_text(given) for name, given in inspect.signature(factory).parameters.items()}
    except (TypeError, ValueError):
        return {}


@lru_cache(maxsize=4)
def _made_again(name: str, parameters: str) -> "InstalledModel":
    return InstalledModel(name, json.loads(parameters))


class InstalledModel:
    """Stands for the model. Another process makes its own, since one that wraps a library cannot be pickled."""

    def __init__(self, name: str, parameters: dict[str, Any]) -> None:
        self._recipe = name, json.dumps(parameters)
        self.numbers = {key: value for key, value in parameters.items() if not isinstance(value, str)}
        factory = _factory(name)
        try:
            self._model = factory(**parameters)
        except Exception as error:
            raise refusal("model.parameters", f"the model refused them: {cause_of(error)}") from error

    @classmethod
    def of(cls, name: str, parameters: Mapping[str, Any]) -> PythonModel:
        return cast(PythonModel, cls(name, texts_and_numbers(parameters, _takes_text(_factory(name)))))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _made_again, self._recipe
