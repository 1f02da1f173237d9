"""One spec for each value of a field."""

import copy
import re
from collections.abc import Callable
from typing import Any, TypeVar

from raretail_engine.errors import Fault, SpecError, printable, quoted, refusal
from raretail_engine.spec.job import JobSpec, SweepSpec
from raretail_engine.spec.reading import validate

Checked = TypeVar("Checked")


def _with_value(document: dict[str, Any], field: str, value: Any) -> dict[str, Any]:
    document = copy.deepcopy(document)
    keys: list[Any] = [int(key) if re.fullmatch("[0-9]+", key) else key for key in re.findall(r"[^.\[\]]+", field)]
    try:
        place: Any = document
        for key in keys[:-1]:
            place = place[key]
        if isinstance(place, dict) != isinstance(keys[-1], str):
            raise TypeError
        place[keys[-1]] = value
    except (KeyError, IndexError, TypeError):
        raise refusal("field", f"the spec has no {quoted(field)}; write a path such as method.weights[0].c") from None
    return document


def expand(sweep: SweepSpec, admit: Callable[[JobSpec], Checked]) -> list[Checked]:
    """Admits every variant, so that either all jobs are made or none."""
    base = sweep.spec.model_dump(mode="json")
    admitted = []
    for index, value in enumerate(sweep.values):
        document = _with_value(base, sweep.field, value)
        if sweep.field != "name":
            document["name"] = printable(f"{(base['name'] or 'Sweep')[:100]}: {sweep.field} = {value}", 190)[:200]
        try:
            admitted.append(admit(validate(JobSpec, document)))
        except SpecError as error:
            place = f"with values[{index}] = {printable(str(value), 40)}"
            raise SpecError(
                *(Fault(f"spec.{f.field}", f"{f.message} ({place})", f.column) for f in error.faults)
            ) from None
    return admitted
