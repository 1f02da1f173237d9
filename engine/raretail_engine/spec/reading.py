"""Specs from bytes, files and dictionaries: the one place where input is decoded."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from raretail_engine.errors import Fault, SpecError, printable, quoted, refusal
from raretail_engine.spec.job import JobSpec

SpecLike = JobSpec | Mapping[str, Any] | str | os.PathLike[str]
Validated = TypeVar("Validated", bound=BaseModel)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Closing quotes are optional, or a string that lacks one would be scanned again from each quote inside it.
_STRING_OR_PASTED_SIGN = re.compile(r""""(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#.*|([−–])|([\u00a0\u202f\u2009])""")
_HINTS = {
    "[“”‘’]": "curly quotes must be straight ones",
    "```": "remove the ``` lines around it",
    r"\A\s*+(//|#.*\s*+\{)": "JSON has no comments",
    r",\s*+\}": "a comma cannot come before }",
}
_STRING_OR_COMMENT = re.compile(r""""(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#.*""")
_BARE_VALUE = re.compile(r"(\w{1,64}+) {0,8}+[=:] {0,8}+([^,{}\[\]\"=:\n][^,{}\"=:\n]{0,199}+)")
_WORDING = {"missing": "is required", "model_type": "must be a table", "model_attributes_type": "must be a table"}


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Many accents in a row are another code page, or damaged UTF-8, which would read as gibberish.
    may_be_western = not re.search(rb"[\xa1-\xff]{4}|[\xc2\xc3][\x80-\xbf]", data)
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"][: 1 + may_be_western]:
        try:
            return re.sub(r"\r+\n?", "\n", data.decode(attempt).lstrip("\ufeff"))
        except UnicodeDecodeError:
            continue
    raise refusal("", "the text is not UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {quoted(key)} appears twice")
        table[key] = value
    return table


def _unquoted(text: str) -> str:
    """A hint, if some value is neither a number nor in quotes."""
    for key, value in _BARE_VALUE.findall(_STRING_OR_COMMENT.sub('""', text)[:100_000]):
        try:
            tomllib.loads(f"value = {value}")
        except ValueError:
            if re.search(r"[^\d\s.,_]", value):
                return f'; words and equations go in quotes, as in {key} = "{printable(value.strip(), 40)}"'
    return ""


def parse_document(data: bytes) -> Any:
    """JSON or TOML, told apart by content so that a file's name does not matter."""
    text = _STRING_OR_PASTED_SIGN.sub(lambda found: "-" if found[1] else " " if found[2] else found[0], decode(data))
    is_json = re.match(r"\s*+(\{|\[\s*[\]\[{\d])", text) is not None
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise refusal("", "the document is nested too deeply") from None
    except ValueError as error:
        hint = next((f"; {advice}" for pattern, advice in _HINTS.items() if re.search(pattern, text)), "")
        hint = hint or _unquoted(text)
        raise refusal("", f"not valid {'JSON' if is_json else 'TOML'}: {printable(str(error), 200)}{hint}") from None


def _field_path(location: Iterable[str | int]) -> str:
    """Drops the labels that pydantic puts in a location to say which member of a union it tried."""
    path = ""
    after_union = False
    for part in location:
        if isinstance(part, int):
            after_union = path.endswith("weights")
            path += f"[{part}]"
        elif after_union or part.startswith(("<", "[")):
            after_union = False
        else:
            path += ("." if path else "") + printable(part, 64)
            after_union = path in ("method", "spec.method")
    return path


def faults_of(errors: Iterable[Mapping[str, Any]]) -> list[Fault]:
    faults = []
    for error in errors:
        field = _field_path(error["loc"])
        if key := error.get("ctx", {}).get("key"):
            field += ("." if field else "") + printable(key, 64)
        message = _WORDING.get(error["type"], error["msg"]).removeprefix("Value error, ")
        faults.append(Fault(field, printable(message.replace("Input should", "must"))))
    return faults[:20]


def validate(kind: type[Validated], document: Any) -> Validated:
    try:
        return kind.model_validate(document)
    except ValidationError as error:
        raise SpecError(*faults_of(error.errors())) from None


def read_file(path: str | os.PathLike[str]) -> Any:
    try:
        return parse_document(Path(path).read_bytes())
    except OSError as error:
        raise refusal("", f"cannot read {printable(os.fspath(path))}: {error.strerror}") from None


def document_of(spec: SpecLike) -> Any:
    """From a dictionary, the path of a JSON or TOML file, or such a file's text."""
    if isinstance(spec, str) and "\n" in spec:
        return parse_document(spec.encode(errors="backslashreplace"))
    if isinstance(spec, str | os.PathLike):
        return read_file(spec)
    return dict(spec) if isinstance(spec, Mapping) else spec


def load_spec(spec: SpecLike) -> JobSpec:
    return validate(JobSpec, document_of(spec))
