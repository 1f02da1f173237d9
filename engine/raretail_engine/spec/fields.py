"""Field types that accept values as people type them, and refuse what is ambiguous."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from functools import cache
from numbers import Real as RealNumber
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, model_validator
from pydantic_core import PydanticCustomError

from raretail_engine.errors import printable, quoted, suggestion
from raretail_engine.spec.brief import Brief

MAX_EXPRESSION_LENGTH = 4000
MAX_EXACT_INTEGER = 2**53 - 1
# Keys of the job itself, which land in the last table when they are added at the end of a file.
JOB_KEYS = (
    *("horizon", "dt", "spin_up", "observable", "thresholds", "tail", "inclusive"),
    *("until", "passage_time", "probabilities", "seed", "precision", "paths", "checks"),
)
MAX_LISTED_NUMBERS = 100_000  # In all of a model's parameters.
NO_FILES = "A table that names a CSV file is read by raretail's client and command line, and never by a server"
PASTED_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"})
_NUMBER_LIKE = re.compile(r"\s*+[-+]?(?:[\d.,][\d_.,\s]*+(?:e[-+]?\d+)?|nan|inf|infinity|)\s*", re.IGNORECASE)


def real(value: object) -> float:
    if type(value) is float and math.isfinite(value):  # Tuning writes thousands of these.
        return value
    if isinstance(value, str):
        text = value.translate(PASTED_SIGNS).strip()
        if "," in text:
            raise ValueError(f"{quoted(value)} is ambiguous: write a decimal point, and no thousands separator")
        try:
            value = float(text)
        except ValueError:
            raise ValueError(f"{quoted(value)} is not a number") from None
    if isinstance(value, bool) or not isinstance(value, RealNumber):
        raise ValueError("must be a number")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise ValueError("must be a finite number")


def _whole(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*[1-9]\d{0,2}\.000\s*", value):
        raise ValueError(f"{quoted(value)} is ambiguous: write the count without a point")
    number = real(value)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {number:g}")
    return int(number)


def _parameter(value: object) -> int | float:
    number = real(value)
    return int(number) if number.is_integer() and abs(number) <= MAX_EXACT_INTEGER else number


def _number_or_expression(value: object) -> int | float | str:
    """Text that is meant as a number stays one, so that "1,5" and "nan" are refused as numbers."""
    if not isinstance(value, str) or _NUMBER_LIKE.fullmatch(value.translate(PASTED_SIGNS)):
        return _parameter(value)
    if len(value) > MAX_EXPRESSION_LENGTH:
        raise ValueError(f"an expression has at most {MAX_EXPRESSION_LENGTH} characters")
    return value


def _parameter_value(value: object) -> object:
    if isinstance(value, dict):
        raise ValueError(f"must be a number, an expression or a list. {NO_FILES}")
    if not isinstance(value := listed(value), list):
        return _number_or_expression(value)
    rows = [listed(row) for row in value]
    lengths = {len(row) if isinstance(row, list) else None for row in rows}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("must be a list of numbers, or of rows that are equally long, and not empty")
    (width,) = lengths
    if len(rows) * (width or 1) > MAX_LISTED_NUMBERS:
        raise ValueError(f"has more than the limit of {MAX_LISTED_NUMBERS:,} numbers")
    if width is None:
        return list(map(_number_or_expression, rows))
    return [list(map(_number_or_expression, row)) for row in rows]


def _expression(value: object) -> str:
    if not isinstance(value, str | RealNumber):
        raise ValueError("must be a number, or an expression in a string")
    return value if isinstance(value, str) else repr(_parameter(value))


def _name(value: str) -> str:
    name = unicodedata.normalize("NFKC", value.strip())
    if not name.isidentifier() or len(name) > 64:
        raise ValueError(f"{quoted(value)} is not a name: use up to 64 letters, digits and underscores")
    return name


def _label(value: str) -> str:
    if "\0" in value:
        raise ValueError("cannot contain a NUL character")
    return value


def is_plain_text(value: object) -> bool:
    """Whether any database, and any process's environment, can hold it."""
    return isinstance(value, str) and len(value) <= MAX_EXPRESSION_LENGTH and not re.search("[\0\ud800-\udfff]", value)


def listed(value: Any) -> Any:
    """Lets NumPy arrays, tuples and ranges stand for lists."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, tuple | range) else value


Real = Annotated[float, BeforeValidator(real)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(real)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(real)]
Fraction = Annotated[float, Field(gt=0, le=1), BeforeValidator(real)]
Target = Annotated[float, Field(ge=1e-9, le=1), BeforeValidator(real)]
Count = Annotated[int, Field(ge=1, le=MAX_EXACT_INTEGER), BeforeValidator(_whole)]
Index = Annotated[int, Field(ge=0, le=MAX_EXACT_INTEGER), BeforeValidator(_whole)]
Seed = Annotated[int, Field(ge=0, le=MAX_EXACT_INTEGER), BeforeValidator(_whole)]
Reals = Annotated[list[Real], Field(min_length=1), BeforeValidator(listed)]
Entry = int | float | str
Parameter = Annotated[Entry | list[Entry] | list[list[Entry]], BeforeValidator(_parameter_value)]
Name = Annotated[str, AfterValidator(_name)]
Label = Annotated[str, Field(max_length=200), AfterValidator(_label)]
Expression = Annotated[
    str, Field(max_length=MAX_EXPRESSION_LENGTH), BeforeValidator(_expression, json_schema_input_type=str | float)
]


def optional(description: str) -> Any:
    """A key that is left out of replies while it is unset, so that clients which do not know it can read them."""
    return Field(None, description=description, exclude_if=lambda value: value is None)


def canonical(word: object, known: Collection[str]) -> str | None:
    """The known word that `word` spells, ignoring case, spaces and punctuation."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    if not isinstance(word, str):
        return None
    if word in known:
        return word
    return next((name for name in known if letters(name) == letters(word)), None)


def _unknown(key: object, message: str) -> PydanticCustomError:
    return PydanticCustomError("unknown", "{message}", {"message": message, "key": printable(str(key), 64)})


def tagged(key: str, known: list[str], default: str | None = None) -> tuple[Discriminator, BeforeValidator]:
    """Annotations for a union of tables told apart by `key`; a bare word stands for a table with only that key."""

    def spell(value: Any) -> Any:
        table = {key: value} if isinstance(value, str) else value
        if not isinstance(table, dict):
            return table
        word = table.get(key, default)
        if word is None:
            raise _unknown(key, f"is required; {suggestion('', known)}")
        if (name := canonical(word, known)) is None:
            raise _unknown(key, f"{quoted(word)} is unknown; {suggestion(str(word), known)}")
        return {**table, key: name}

    return Discriminator(key), BeforeValidator(spell)


def by_shape(choose: Callable[[Any], str]) -> Discriminator:
    """For a union whose members look different, so that an error speaks of the member that was meant."""
    return Discriminator(lambda value: choose(listed(value)))


@cache
def _words_by_key(table: type[BaseModel]) -> dict[str, list[str]]:
    """Every key, with the fixed words that it takes, if any."""
    return {
        key: [
            word
            for option in (field.annotation, *get_args(field.annotation))
            if get_origin(option) is Literal
            for word in get_args(option)
        ]
        for key, field in table.model_fields.items()
    }


class Table(Brief):
    """A table of a spec. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _spell(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        spelled = dict(table)
        words = _words_by_key(cls)
        for key, value in table.items():
            if key not in words:
                advice = "in TOML it goes above the first [table]" if key in JOB_KEYS else suggestion(str(key), words)
                raise _unknown(key, f"unknown key; {advice}")
            if words[key]:
                spelled[key] = canonical(value, words[key]) or value
        return spelled
