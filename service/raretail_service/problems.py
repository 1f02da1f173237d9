"""Every error as application/problem+json (RFC 9457)."""

import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from pydantic import BaseModel, Field
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException

from raretail_engine.errors import Fault, SpecError
from raretail_engine.spec.reading import faults_of
from raretail_service.pages.rendering import render, wants_page
from raretail_store.database import cause_of
from raretail_store.errors import ConflictError, MissingError, NotAllowedError, QueueFullError

MEDIA_TYPE = "application/problem+json"
_STATUSES = {NotAllowedError: 403, MissingError: 404, ConflictError: 409, QueueFullError: 429}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "10"}, 503: {"Retry-After": "1"}}

log = logging.getLogger("raretail")


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[Fault] = Field([], description="For a 422, each field at fault")


def problem(
    request: Request, status: int, detail: str, faults: Sequence[Fault] = (), headers: Mapping[str, str] | None = None
) -> Response:
    title = HTTPStatus(status).phrase
    headers = {**_HEADERS.get(status, {}), **(headers or {})}
    if wants_page(request):
        return render(request, "problem.html", status, title=title, detail=detail)
    body = Problem(title=title, status=status, detail=detail, errors=list(faults))
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


def response_to(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = SpecError(*faults_of({**fault, "loc": fault["loc"][1:]} for fault in error.errors()))
    if isinstance(error, SpecError):
        return problem(request, 422, str(error), error.faults)
    if isinstance(error, HTTPException):
        return problem(request, error.status_code, error.detail, headers=error.headers)
    if isinstance(error, SQLAlchemyError):
        log.warning("the database cannot be used: %s", cause_of(error))
        return problem(request, 503, "the database cannot be used at the moment; the server's log has the cause")
    if status := next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), None):
        return problem(request, status, str(error))
    return problem(request, 500, "an unexpected error; the server's log has the cause")


def handle_errors(app: FastAPI) -> None:
    async def handler(request: Request, error: Exception) -> Response:
        return response_to(request, error)

    for kind in (RequestValidationError, SpecError, HTTPException, SQLAlchemyError, *_STATUSES, Exception):
        app.add_exception_handler(kind, handler)


def describe_errors(schema: dict[str, Any]) -> None:
    """Replaces FastAPI's own 422 in an OpenAPI schema with the errors that are really sent."""
    described = Problem.model_json_schema(ref_template="#/components/schemas/{model}")
    components = schema["components"]["schemas"]
    components |= described.pop("$defs") | {"Problem": described}
    for unused in ("HTTPValidationError", "ValidationError"):
        components.pop(unused, None)
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for operations in schema["paths"].values():
        for method, operation in operations.items():
            statuses = [401, 403, 404, 409, 422, 503] + [413, 429] * (method != "get")
            operation["responses"] |= {
                str(s): {"description": HTTPStatus(s).phrase, "content": content} for s in statuses
            }
