"""The job spec, and the requests that are built on it."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, JsonValue, Tag

from raretail_engine.spec.fields import (
    Count,
    Expression,
    Label,
    NonNegative,
    Positive,
    Real,
    Reals,
    Seed,
    Table,
    Target,
    by_shape,
    canonical,
    listed,
    optional,
)
from raretail_engine.spec.method import FEW_TRAJECTORIES, Auto, Method
from raretail_engine.spec.model import Model, Observable

DEFAULT_PROBABILITY = 1e-6
SHORTFALL_DEPTH = 10
MAX_PROBABILITIES = 100
EXAMPLE: dict[str, Any] = {
    "name": "Ornstein-Uhlenbeck tail",
    "model": {"name": "ornstein_uhlenbeck"},
    "horizon": 2,
    "thresholds": [2, 3, 4],
    "seed": 1,
}


class Grid(Table):
    """Evenly spaced thresholds, both ends included."""

    start: Real
    stop: Real
    count: Count


class Checks(Table):
    """Extra runs that look for bias which the error bars cannot show."""

    noise: bool = Field(False, description="Does the clone noise distort the tail?")
    time_step: bool = Field(False, description="Does halving dt change the tail?")
    step_bias: bool | None = optional("Measure the step's bias. Default: if dt is auto, or `auto` chose the scheme")


def _one_or_many(value: Any) -> Any:
    value = listed(value)
    return [value] if isinstance(value, int | float | str) else value


Thresholds = Annotated[
    Annotated[Reals, Tag("<list>")] | Annotated[Grid, Tag("<grid>")],
    by_shape(lambda value: "<grid>" if isinstance(value, dict | Grid) else "<list>"),
    BeforeValidator(_one_or_many),
]


Probabilities = Annotated[
    list[Annotated[Real, Field(ge=1e-290, lt=1)]],
    Field(min_length=1, max_length=MAX_PROBABILITIES),
    BeforeValidator(_one_or_many),
]


def _is_auto(value: Any) -> bool:
    return canonical(value, ["auto"]) is not None


TimeStep = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[Literal["auto"], Tag("<word>")],
    by_shape(lambda value: "<word>" if _is_auto(value) else "<number>"),
    BeforeValidator(lambda value: "auto" if _is_auto(value) else value),
]


class JobSpec(Table):
    """A question: how likely is this observable of this model to pass these thresholds?"""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    name: Label | None = None
    model: Model
    horizon: Positive | None = Field(None, description="Required, unless paths end otherwise")
    until: Expression | None = optional("A test of the state and t. A path ends as soon as it holds")
    passage_time: bool | None = optional("Ask for the mean time until the observable first passes each threshold")
    long_run: bool | None = optional("Ask for the share of a long time that the observable is beyond each threshold")
    dt: TimeStep | None = Field(None, description="Left out, or auto: equations are solved in continuous time")
    spin_up: NonNegative = Field(0.0, description="Time simulated before t = 0, without selection")
    observable: Annotated[Observable, BeforeValidator(lambda value: value, Observable | str)] = Observable()
    thresholds: Thresholds | None = Field(None, description="Left out: a grid over what was reached")
    probabilities: Probabilities | None = optional("In place of thresholds: find the levels that have these")
    tail: Literal["upper", "lower"] = "upper"
    inclusive: bool | None = optional("Whether a path that ends exactly on a threshold counts; default: false")
    seed: Seed | None = Field(None, description="Left out: drawn and recorded")
    precision: Literal["float64", "float32"] = Field("float64", description="Of the state alone")
    method: Method = Auto()
    paths: list[Expression] = Field([], max_length=8, description="More expressions to summarise along paths")
    checks: Checks = Checks()


def sign_of(spec: JobSpec) -> float:
    """Inside the engine every tail is an upper one: outcomes and levels are multiplied by this."""
    return 1.0 if spec.tail == "upper" else -1.0


def is_first_passage(spec: JobSpec) -> bool:
    """Whether the event, once it has happened, stays so: a maximum above, or a minimum below."""
    return (spec.observable.over, spec.tail) in (("max", "upper"), ("min", "lower"))


def stops_early(spec: JobSpec) -> bool:
    """Whether each path ends at a time of its own."""
    return bool(spec.until or spec.passage_time)


def has_few_trajectories(spec: JobSpec) -> bool:
    """Whether `auto` has so few trajectories that it spends them on one population, whatever error comes of that."""
    budget = spec.method.max_trajectories if isinstance(spec.method, Auto) else None
    return budget is not None and budget < FEW_TRAJECTORIES and not stops_early(spec)


def target_error(spec: JobSpec) -> float:
    """Beyond which a point that was asked for is unreliable."""
    return (
        spec.method.target_relative_error
        if isinstance(spec.method, Auto) and not has_few_trajectories(spec)
        else math.inf
    )


def rarest_probability(spec: JobSpec) -> float:
    """That a job without thresholds goes down to. An expected shortfall needs the tail beyond its level."""
    return min(spec.probabilities) / SHORTFALL_DEPTH if spec.probabilities else DEFAULT_PROBABILITY


class Extension(Table):
    """More runs for a job that has ended. By default replicas double, or an `auto` job aims at half its error."""

    replicas: Count | None = Field(None, description="Runs to add for each weight")
    target_relative_error: Target | None = Field(None, description="A new target, for an `auto` job")
    max_model_steps: Count | None = Field(None, description="A new total budget, for an `auto` job")


class SweepSpec(Table):
    """One job for each value of one field."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"spec": EXAMPLE, "field": "model.parameters.sigma", "values": [0.8, 1]}]}
    )

    spec: JobSpec
    field: Label = Field(description="A dotted path, such as method.particles or method.weights[0].c")
    values: Annotated[list[JsonValue], Field(min_length=1, max_length=100), BeforeValidator(listed)]
