"""Templates. Everything that goes into one is escaped."""

from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)


def wants_page(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/v1/")


def render(request: Request, template: str, status: int = 200, /, **values: Any) -> HTMLResponse:
    viewer = getattr(request.state, "viewer", None)
    return HTMLResponse(_templates.get_template(template).render(viewer=viewer, **values), status)
