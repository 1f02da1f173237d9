"""Specs as the user has them, with the CSV columns that they name read in. Only the client ever opens such a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from raretail.csv_columns import ColumnError, read_column
from raretail_engine.errors import SpecError, printable, refusal
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.reading import SpecLike, decode, document_of, validate

MAX_CSV_BYTES = 50_000_000


def _column(source: Mapping[str, Any], folder: Path, field: str) -> list[float]:
    if set(source) != {"file", "column"} or not isinstance(source["file"], str | os.PathLike):
        raise refusal(field, 'a list from a file is written {file = "data.csv", column = "name"}')
    name = printable(os.fspath(source["file"]), 200)
    try:
        with (folder / Path(source["file"]).expanduser()).open("rb") as file:
            data = file.read(MAX_CSV_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise refusal(field, f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise refusal(field, f"{name} is a workbook; save the sheet as CSV")
    if len(data) > MAX_CSV_BYTES:
        raise refusal(field, f"{name} is larger than the limit of {MAX_CSV_BYTES:,} bytes")
    try:
        return read_column(decode(data), str(source["column"]))
    except (ColumnError, SpecError) as error:
        raise refusal(field, f"{name}: {error}") from None


def _with_columns(document: Any, folder: Path) -> Any:
    if isinstance(document, Mapping) and isinstance(document.get("spec"), Mapping):  # A sweep.
        return {**document, "spec": _with_columns(document["spec"], folder)}
    model = document.get("model") if isinstance(document, Mapping) else None
    if not (isinstance(model, Mapping) and isinstance(model.get("parameters"), Mapping)):
        return document
    parameters = {
        name: _column(value, folder, f"model.parameters.{printable(str(name), 64)}")
        if isinstance(value, Mapping)
        else value
        for name, value in model["parameters"].items()
    }
    return {**document, "model": {**model, "parameters": parameters}}


def read_document(spec: SpecLike) -> Any:
    """A CSV file's path is relative to the spec's own file, if it has one."""
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and "\n" not in spec):
        return _with_columns(document_of(spec), Path(spec).parent)
    return _with_columns(document_of(spec), Path())


def read_spec(spec: SpecLike) -> JobSpec:
    return validate(JobSpec, read_document(spec))
