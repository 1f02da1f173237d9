"""A spec with its model resolved, its expressions checked and its times laid on a grid of steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from raretail_engine.equations.system import System, build_system
from raretail_engine.equations.tree import Node
from raretail_engine.models.kind import ModelKind, Traits
from raretail_engine.models.resolve import resolve_model
from raretail_engine.spec.job import JobSpec, is_first_passage


@dataclass(frozen=True)
class Problem:
    """The model and the event, apart from any method. `spec` must have its horizon, dt and observable."""

    spec: JobSpec
    model: ModelKind

    @classmethod
    def of(cls, spec: JobSpec) -> "Problem":
        return cls(spec, resolve_model(spec.model))

    def changed(self, **fields: Any) -> "Problem":
        return Problem(self.spec.model_copy(update=fields), self.model)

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
        system = build_system(self.model.equations, self.dt, self.horizon)
        return system, system.expression(self.spec.observable.expression or "", "observable", so_far=False)

    @property
    def system(self) -> System:
        return self._checked[0]

    @property
    def observable(self) -> Node:
        return self._checked[1]

    @cached_property
    def traits(self) -> Traits:
        return self.model.traits(self.system, self.observable)

    @property
    def is_first_passage(self) -> bool:
        """Whether the event is that an extreme passes a bound: a maximum above, or a minimum below."""
        return is_first_passage(self.spec)

    @property
    def is_survival(self) -> bool:
        """Whether the event is that an extreme does not: a maximum below, or a minimum above."""
        return self.is_extreme and not self.is_first_passage

    @property
    def is_extreme(self) -> bool:
        return self.spec.observable.over in ("max", "min")

    @property
    def default_score(self) -> str:
        return "so_far" if self.spec.observable.over == "mean" else self.spec.observable.expression or ""
