"""What models that are only named have in common: raretail has no equations to use their parameters in."""

from collections.abc import Mapping
from typing import Any

from raretail_engine.equations.parameters import worked_out
from raretail_engine.errors import SpecError, refusal
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.model import Model
from raretail_engine.spec.reading import validate


def without_schemes(given: Model, what: str) -> None:
    for key in ("scheme", "calculus"):
        if getattr(given, key):
            raise refusal(f"model.{key}", f"{what} takes its own steps")


def as_numbers(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A named model's text is kept as it was typed, until it is known to stand for a number."""
    return dict(validate(JobSpec, {"model": {"parameters": parameters}}).model.parameters)


def texts_and_numbers(parameters: Mapping[str, Any], is_text: Mapping[str, bool | None]) -> dict[str, Any]:
    """Where the model does not say which it wants, what cannot be worked out as a number is text."""
    texts = {name: value for name, value in parameters.items() if is_text.get(name)}
    unsure = [name for name, value in parameters.items() if is_text.get(name) is None and isinstance(value, str)]
    while True:
        try:
            return texts | worked_out(as_numbers({k: v for k, v in parameters.items() if k not in texts}))
        except SpecError as error:
            name = error.faults[0].field.removeprefix("model.parameters.")
            if name not in unsure or name in texts:
                raise
            texts[name] = parameters[name]
