"""What differs between the specs of some jobs."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from raretail_engine.errors import printable
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.writing import as_document

ABSENT = "-"
# These differ as a rule, and are shown only where nothing else does.
INCIDENTAL = ("seed", "method.max_model_steps")


def _flat(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list) and isinstance(value[0] if value else None, dict):
        for index, item in enumerate(value):
            yield from _flat(item, f"{path}[{index}]")
    else:
        yield path, value


def differences(specs: Sequence[JobSpec]) -> dict[str, list[Any]]:
    """By field, each spec's value, or None where it has none."""
    flats = [dict(_flat(as_document(spec) | {"name": None})) for spec in specs]
    columns = {field: [flat.get(field) for flat in flats] for each in flats for field in each}
    differing = {field: values for field, values in columns.items() if values.count(values[0]) < len(values)}
    return {field: values for field, values in differing.items() if field not in INCIDENTAL} or differing


def value_in_words(value: Any, limit: int = 40) -> str:
    if isinstance(value, list):
        return printable(f"[{', '.join(map(value_in_words, value[:limit]))}]", limit)
    text = ABSENT if value is None else f"{value:.10g}" if isinstance(value, float) else value
    return printable(text if isinstance(text, str) else json.dumps(text), limit)


def settings_in_words(differing: dict[str, list[Any]], index: int, most: int) -> str:
    """Those of one of the specs."""
    own = [(field, values[index]) for field, values in differing.items() if values[index] is not None]
    short = (field.removeprefix("model.").removeprefix("parameters.").removeprefix("state.") for field, _ in own)
    parts = [
        f"{printable(name, 40)} = {value_in_words(value, 24)}" for name, (_, value) in zip(short, own, strict=True)
    ]
    return ", ".join(parts[:most] + ["..."] * (len(parts) > most))


def labels_of(specs: Sequence[JobSpec]) -> list[str]:
    """Their names, where those tell them apart."""
    names = [spec.name or "" for spec in specs]
    if all(names) and len(set(names)) == len(names) and max(map(len, names)) <= 40:
        return names
    differing = differences(specs)
    return [f"{k + 1}: {settings_in_words(differing, k, 2) or name}" for k, name in enumerate(names)]
