"""The `model` and `observable` tables of a spec."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    Tag,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from raretail_engine.errors import printable
from raretail_engine.spec.fields import (
    MAX_LISTED_NUMBERS,
    NO_FILES,
    Count,
    Expression,
    Label,
    Name,
    Parameter,
    Reals,
    Table,
    by_shape,
    canonical,
    is_plain_text,
    listed,
    optional,
    real,
)

MAX_NAMES = 200
MAX_NOISES = 200
MAX_JUMPS = 500
MAX_EVENTS = 100
Scheme = Literal["rk4", "euler", "heun", "weak2", "implicit"]
Over = Literal["final", "mean", "sum", "max", "min"]
Side = Annotated[
    Annotated[Count, Tag("<count>")] | Annotated[Name, Tag("<name>")],
    by_shape(lambda value: "<name>" if isinstance(value, str) and value.strip().isidentifier() else "<count>"),
]


def _depth_of(value: Any) -> str:
    if not isinstance(value, list):
        return "<text>"
    return "<rows>" if value and isinstance(listed(value[0]), list) else "<list>"


def _members(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError(f"must be a list. {NO_FILES}")
    value = listed(value)
    try:
        members = np.array(value, object)
    except ValueError:
        members = np.array(None)
    if not (isinstance(value, list) and members.size and members.ndim <= 3) or any(
        isinstance(listed(each), list) for each in members.flat
    ):
        raise ValueError("must list the members, each a number or, for a ring or grid, equally many numbers")
    if members.size > MAX_LISTED_NUMBERS:
        raise ValueError(f"has more than the limit of {MAX_LISTED_NUMBERS:,} numbers")
    return np.reshape(list(map(real, members.flat)), members.shape).tolist()


def _one_or_a_pair(one: Any) -> Any:
    pair = Annotated[list[one], Field(min_length=2, max_length=2), BeforeValidator(listed), Tag("<pair>")]
    return Annotated[
        Annotated[Edge, Tag("<text>")] | pair, by_shape(lambda value: "<pair>" if isinstance(value, list) else "<text>")
    ]


Edge = Annotated[Expression, AfterValidator(lambda text: canonical(text, ["periodic", "no_flux"]) or text)]
if TYPE_CHECKING:
    Edges = str | list[str | list[str]]
else:
    Edges = _one_or_a_pair(_one_or_a_pair(Edge))
Members = Annotated[list[float] | list[list[float]] | list[list[list[float]]], BeforeValidator(_members)]
Assignments = Annotated[dict[Label, Expression], Field(max_length=MAX_NAMES)]


class Variable(Table):
    """A state variable: `initial`, and then `drift` and `noise`, or `step`. With none, only jumps move it."""

    initial: (
        Annotated[
            Annotated[Expression, Tag("<text>")]
            | Annotated[Reals, Tag("<list>")]
            | Annotated[list[Reals], BeforeValidator(listed), Tag("<rows>")],
            by_shape(_depth_of),
        ]
        | None
    ) = optional("An expression, or one number for each site; required unless the ensemble has the variable")
    drift: Expression | None = Field(None, description="The time derivative")
    noise: (
        Annotated[
            Annotated[Expression, Tag("<text>")]
            | Annotated[dict[Label, Expression], Field(max_length=MAX_NOISES), Tag("<table>")],
            by_shape(lambda value: "<table>" if isinstance(value, dict) else "<text>"),
        ]
        | None
    ) = Field(None, description="The factor of the variable's own dW, or a factor for each named, shared noise")
    step: Expression | None = Field(None, description="The next value, in a discrete-time model")
    size: (
        Annotated[
            Annotated[Side, Tag("<ring>")]
            | Annotated[list[Side], Field(min_length=2, max_length=2), BeforeValidator(listed), Tag("<grid>")],
            by_shape(lambda value: "<grid>" if isinstance(value, list) else "<ring>"),
        ]
        | None
    ) = Field(None, description="The sites of a ring, or a grid's rows and columns: numbers or parameters' names")
    boundary: Edges | None = optional(
        "Beyond an edge: periodic (the default), no_flux or a number; or [low, high], and on a grid that for each axis"
    )


class Jump(Table):
    """At the rate `rate`, each expression in `change` is added to its variable, and each in `set` replaces it."""

    name: Label | None = optional("A label for messages")
    rate: Expression
    change: Assignments = {}
    set: Assignments | None = optional("New values")


class Event(Table):
    """With one of `when`, `at` and `every`. What is in `set` replaces its variable, and what is in `change` adds."""

    name: Label | None = optional("A label for messages")
    when: Expression | None = optional("Each time this test turns from false to true")
    at: Parameter | None = optional("At these times")
    every: Expression | None = optional("At each multiple of this time, after 0")
    set: Assignments | None = optional("New values")
    change: Assignments | None = optional("Amounts to add")


class Copula(Table):
    """A Gaussian copula: the normals behind these variables' initial draws are correlated."""

    variables: Annotated[list[Name], Field(min_length=2, max_length=MAX_NAMES), BeforeValidator(listed)]
    correlation: Parameter = Field(description="One number for every pair, or a matrix")


def _texts(value: Any, field: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _texts(item, f"{field}.{printable(key, 64)}" if field else key)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from () if isinstance(item, float) else _texts(item, f"{field}[{index}]")
    elif isinstance(value, str):
        yield field, value


def field_of(key: str, index: int, part: Jump | Event) -> str:
    """How messages name a jump or an event."""
    return f"model.{key}[{index}]" + (f" ({printable(part.name, 64)})" if part.name else "")


class Model(Table):
    """A catalogue or plug-in model by `name`, or equations under `state`."""

    name: Label | None = None
    parameters: dict[Name, Parameter] = Field({}, max_length=MAX_NAMES)
    state: dict[Name, Variable] = Field({}, max_length=MAX_NAMES)
    let: dict[Name, Expression] = Field({}, max_length=MAX_NAMES, description="Named sub-expressions")
    jumps: Annotated[list[Jump], Field(max_length=MAX_JUMPS), BeforeValidator(listed)] | None = optional(
        "Sudden changes at random times, alone or beside drift and noise"
    )
    events: Annotated[list[Event], Field(max_length=MAX_EVENTS), BeforeValidator(listed)] | None = optional(
        "Sudden changes on a condition, or at given times"
    )
    ensemble: Annotated[dict[Name, Members], Field(max_length=MAX_NAMES)] | None = optional(
        "Stored initial states, by variable. Each path starts from one member, drawn evenly"
    )
    copula: Copula | None = optional("Joins the initial draws of some variables")
    scheme: Scheme | None = Field(None, description="Left out: the best for these equations and this step")
    calculus: Literal["ito", "stratonovich"] | None = optional(
        "How noise that depends on the state is meant; default: ito"
    )

    @property
    def numbers(self) -> dict[str, float]:
        """The parameters that are single numbers, as all of a catalogue model's are once it is admitted."""
        return {name: value for name, value in self.parameters.items() if isinstance(value, int | float)}

    @property
    def members(self) -> int:
        """Of the ensemble."""
        return max(map(len, (self.ensemble or {}).values()), default=0)

    @property
    def expressions(self) -> dict[str, str]:
        """All that are evaluated in a run, by their place in the spec."""
        parts = {f"model.state.{name}": variable.model_dump() for name, variable in self.state.items()}
        for key in ("jumps", "events"):
            listed = enumerate(getattr(self, key) or [])
            parts |= {field_of(key, k, part): part.model_dump(exclude={"name"}) for k, part in listed}
        return dict(_texts(parts | {"model.let": self.let}, ""))

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("parameters", mode="wrap")
    @classmethod
    def _text_stays(cls, table: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        """Only a named model itself knows whether "007" is a number."""
        if not (info.data.get("name") and isinstance(table, dict)):
            return validate(table)
        stand_ins = {name: 0 if is_plain_text(value) else value for name, value in table.items()}
        validated = validate(stand_ins)
        pairs = zip(validated.items(), table.values(), strict=False)
        return {name: typed if is_plain_text(typed) else value for (name, value), typed in pairs}

    @field_validator("parameters", "state", "let", "ensemble", mode="wrap")
    @classmethod
    def _no_name_twice(cls, table: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        validated = validate(table)
        if table and len(validated) < len(table):
            raise ValueError("two keys are different spellings of one name")
        return validated


class Observable(Table):
    """The quantity whose tail is wanted."""

    expression: Expression | None = Field(None, description="Default: the model's own observable")
    over: Over = "final"

    @model_validator(mode="before")
    @classmethod
    def _bare_expression(cls, value: Any) -> Any:
        return {"expression": value} if isinstance(value, str) else value
