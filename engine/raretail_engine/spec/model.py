"""The `model` and `observable` tables of a spec."""

from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    Tag,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from raretail_engine.spec.fields import (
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
)

MAX_NAMES = 200
MAX_NOISES = 200
MAX_JUMPS = 500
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


class Variable(Table):
    """A state variable: `initial`, and then `drift` and `noise`, or `step`. With none, only jumps move it."""

    initial: Annotated[
        Annotated[Expression, Tag("<text>")]
        | Annotated[Reals, Tag("<list>")]
        | Annotated[list[Reals], BeforeValidator(listed), Tag("<rows>")],
        by_shape(_depth_of),
    ] = Field(description="An expression, or one number for each site of a ring or grid")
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
    boundary: Expression | None = optional("What lies beyond an edge: periodic (the default), no_flux, or a number")

    @field_validator("boundary")
    @classmethod
    def _spelled(cls, boundary: str | None) -> str | None:
        return canonical(boundary, ["periodic", "no_flux"]) or boundary


class Jump(Table):
    """At the rate `rate`, each expression in `change` is added to its variable."""

    name: Label | None = optional("A label for messages")
    rate: Expression
    change: dict[Label, Expression] = Field(min_length=1, max_length=MAX_NAMES)


class Model(Table):
    """A catalogue or plug-in model by `name`, or equations under `state`."""

    name: Label | None = None
    parameters: dict[Name, Parameter] = Field({}, max_length=MAX_NAMES)
    state: dict[Name, Variable] = Field({}, max_length=MAX_NAMES)
    let: dict[Name, Expression] = Field({}, max_length=MAX_NAMES, description="Named sub-expressions")
    jumps: Annotated[list[Jump], Field(max_length=MAX_JUMPS), BeforeValidator(listed)] | None = optional(
        "Sudden changes at random times, alone or beside drift and noise"
    )
    scheme: Scheme | None = Field(None, description="Left out: the best for these equations and this step")
    calculus: Literal["ito", "stratonovich"] | None = optional(
        "How noise that depends on the state is meant; default: ito"
    )

    @property
    def numbers(self) -> dict[str, float]:
        """The parameters that are single numbers, as all of a catalogue model's are once it is admitted."""
        return {name: value for name, value in self.parameters.items() if isinstance(value, int | float)}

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

    @field_validator("parameters", "state", "let", mode="wrap")
    @classmethod
    def _no_name_twice(cls, table: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        validated = validate(table)
        if len(validated) < len(table):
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
