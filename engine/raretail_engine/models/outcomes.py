"""The observable of states that raretail does not move itself, and its mean, sum or extreme along the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.interpreter import Dual, Interpreter
from raretail_engine.equations.tree import Node
from raretail_engine.models.kind import Blueprint

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Outcomes:
    lets: tuple[Node, ...]
    constants: Floats
    observable: Node
    over: str
    dt: float
    steps: int
    spin_up_steps: int

    @classmethod
    def of(cls, blueprint: Blueprint) -> "Outcomes":
        system = blueprint.system
        times = blueprint.dt, blueprint.steps, blueprint.spin_up_steps
        return cls(tuple(system.dynamics.lets), system.constants, blueprint.observable, blueprint.over, *times)

    def time(self, step: int) -> float:
        return (step - self.spin_up_steps) * self.dt

    def value(self, rows: NDArray[Any], step: int) -> Any:
        """Of the states in the columns."""
        inputs: dict[str, Dual] = {"state": (rows, None), "t": (np.full((1, 1), self.time(step)), None)}
        return Interpreter(self.lets, self.constants, inputs)(self.observable)[0][0]

    def at_the_start(self, rows: NDArray[Any]) -> Any:
        return self.value(rows, 0) if self.over in ("max", "min") else 0

    def add(self, so_far: Floats, before: Any, now: Any, step: int) -> None:
        """The step from `step`, with the observable's values at its ends."""
        is_spin_up = step < self.spin_up_steps
        with np.errstate(all="ignore"):
            if self.over in ("max", "min"):
                so_far[:] = now if is_spin_up else (np.maximum if self.over == "max" else np.minimum)(so_far, now)
            elif not is_spin_up:
                so_far += (before + now) * (0.5 / self.steps) if self.over == "mean" else now
