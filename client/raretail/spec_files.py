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


def _rows(text: str, names: list[Any]) -> list[list[float]]:
    columns = [read_column(text, str(name)) for name in names]
    if len({len(column) for column in columns}) > 1:
        raise ColumnError("has columns of unlike lengths, so its rows are not whole")
    return [list(row) for row in zip(*columns, strict=True)]


def _from_a_file(source: Mapping[str, Any], folder: Path, field: str) -> list[float] | list[list[float]]:
    has_rows = set(source) == {"file", "columns"} and isinstance(source["columns"], list | tuple)
    if not (has_rows or set(source) == {"file", "column"}) or not isinstance(source["file"], str | os.PathLike):
        form = '{file = "data.csv", column = "name"}, or for a list of rows with columns = ["a", "b"]'
        raise refusal(field, f"a list from a file is written {form}")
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
        text = decode(data)
        return _rows(text, source["columns"]) if has_rows else read_column(text, str(source["column"]))
    except (ColumnError, SpecError) as error:
        raise refusal(field, f"{name}: {error}") from None


def _with_columns(document: Any, folder: Path) -> Any:
    if isinstance(document, Mapping) and isinstance(document.get("spec"), Mapping):  # A sweep.
        return {**document, "spec": _with_columns(document["spec"], folder)}
    model = document.get("model") if isinstance(document, Mapping) else None
    if not isinstance(model, Mapping):
        return document
    read = {
        key: {
            name: _from_a_file(value, folder, f"model.{key}.{printable(str(name), 64)}")
            if isinstance(value, Mapping)
            else value
            for name, value in model[key].items()
        }
        for key in ("parameters", "ensemble")
        if isinstance(model.get(key), Mapping)
    }
    return {**document, "model": {**model, **read}}


def read_document(spec: SpecLike) -> Any:
    """A CSV file's path is relative to the spec's own file, if it has one."""
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and "\n" not in spec):
        return _with_columns(document_of(spec), Path(spec).parent)
    return _with_columns(document_of(spec), Path())


def read_spec(spec: SpecLike) -> JobSpec:
    return validate(JobSpec, read_document(spec))
