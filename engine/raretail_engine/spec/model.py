"""The `model` and `observable` tables of a spec."""

from typing import Annotated, Any, Literal

from pydantic import Field, Tag, ValidatorFunctionWrapHandler, field_validator, model_validator

from raretail_engine.spec.fields import Count, Expression, Label, Name, Parameter, Reals, Table, by_shape, optional

MAX_NAMES = 200
MAX_NOISES = 200
Scheme = Literal["rk4", "euler", "heun", "weak2", "implicit"]
Over = Literal["final", "mean", "max", "min"]


class Variable(Table):
    """A state variable: `initial`, and then `drift` and `noise`, or `step`. With none of them it is constant."""

    initial: Annotated[
        Annotated[Expression, Tag("<text>")] | Annotated[Reals, Tag("<list>")],
        by_shape(lambda value: "<list>" if isinstance(value, list) else "<text>"),
    ] = Field(description="An expression, or one number for each site of a ring")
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
            Annotated[Count, Tag("<count>")] | Annotated[Name, Tag("<name>")],
            by_shape(lambda value: "<name>" if isinstance(value, str) and value.strip().isidentifier() else "<count>"),
        ]
        | None
    ) = Field(None, description="Makes the variable a ring of this many sites: a number or a parameter's name")


class Model(Table):
    """A catalogue or plug-in model by `name`, or equations under `state`."""

    name: Label | None = None
    parameters: dict[Name, Parameter] = Field({}, max_length=MAX_NAMES)
    state: dict[Name, Variable] = Field({}, max_length=MAX_NAMES)
    let: dict[Name, Expression] = Field({}, max_length=MAX_NAMES, description="Named sub-expressions")
    scheme: Scheme | None = Field(None, description="Left out: the best for these equations and this step")
    calculus: Literal["ito", "stratonovich"] | None = optional(
        "How noise that depends on the state is meant; default: ito"
    )

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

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
