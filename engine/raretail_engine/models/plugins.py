"""Models written in Python. They are installed or passed in; code never travels in a request."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import printable, refusal

ENTRY_POINT_GROUP = "raretail.models"


class PythonModel(Protocol):
    """A model that equations cannot express. States are arrays of shape (particles, dimension).

    Optional attributes: `dt`, the default time step, and `deterministic`, which must be true if `advance`
    draws no random numbers.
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


def load_model(entry: EntryPoint, parameters: dict[str, Any]) -> PythonModel:
    try:
        factory = entry.load()
    except Exception as error:
        raise refusal("model.name", f"the installed model cannot be loaded: {cause_of(error)}") from error
    try:
        model: PythonModel = factory(**parameters)
    except Exception as error:
        raise refusal("model.parameters", f"the model refused them: {cause_of(error)}") from error
    return model
