"""Templates. Everything that goes into one is escaped."""

import re
from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from raretail_engine.results.rows import progress_in_words

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_templates.filters["progress"] = progress_in_words


def root_of(request: Request) -> str:
    """The path under which a proxy shows the service, or nothing."""
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    return prefix if re.fullmatch(r"(/[\w~-][\w.~-]*)+", prefix, re.ASCII) else ""


def wants_page(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/v1/")


def render(request: Request, template: str, status: int = 200, /, **values: Any) -> HTMLResponse:
    viewer = getattr(request.state, "viewer", None)
    return HTMLResponse(
        _templates.get_template(template).render(viewer=viewer, root=root_of(request), **values), status
    )
