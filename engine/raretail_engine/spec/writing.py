"""Specs as TOML, for people to read and edit."""

from typing import Any

import tomli_w

from raretail_engine.spec.job import JobSpec


def _without_blanks(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_blanks(item) for key, item in value.items() if item not in (None, {}, [])}
    return [_without_blanks(item) for item in value] if isinstance(value, list) else value


def as_document(spec: JobSpec) -> dict[str, Any]:
    document: dict[str, Any] = _without_blanks(spec.model_dump(mode="json"))
    return document


def as_toml(spec: JobSpec | dict[str, Any]) -> str:
    return tomli_w.dumps(as_document(spec) if isinstance(spec, JobSpec) else spec)
