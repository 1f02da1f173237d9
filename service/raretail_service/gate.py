"""What every request passes before any route: who is asking, from where, and with how large a body.

It denies by default, so a new route is guarded without anyone remembering to guard it.
"""

import ipaddress
import json
import secrets
from urllib.parse import quote, urlsplit, urlunsplit

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse, Response
from sqlalchemy.exc import SQLAlchemyError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from raretail_engine.errors import SpecError, refusal
from raretail_engine.spec.reading import parse_document
from raretail_service.context import Context, bearer_token, viewer_now
from raretail_service.folder import KEY_HEADER
from raretail_service.pages.rendering import root_of, wants_page
from raretail_service.problems import response_to
from raretail_store.people import Viewer

HEALTH = ("/healthz", "/readyz")
SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def is_loopback(host: str | None) -> bool:
    try:
        address = ipaddress.ip_address(host or "")
    except ValueError:
        return host == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _is_own_origin(request: Request, origin: str, host: str) -> bool:
    """A proxy's usual Host header lacks the port that the browser used."""
    given = urlsplit(origin)
    own = urlsplit(f"//{host}")
    is_proxied = own.port is None and (request.scope.get("server") or ("", 80))[1] not in (80, 443)
    is_denied = request.headers.get("sec-fetch-site", "same-origin") != "same-origin"
    return given.netloc.lower() == host.lower() or (is_proxied and given.hostname == own.hostname and not is_denied)


def _as_the_browser_sees_it(location: str, request: Request) -> str:
    """Every redirect is to this service, so a path alone keeps the proxy's scheme and port."""
    parts = urlsplit(location)
    return root_of(request) + urlunsplit(("", "", "/" + parts.path.lstrip("/\\"), parts.query, parts.fragment))


def _check_origin(request: Request, viewer: Viewer | None) -> None:
    """A page elsewhere must not borrow this browser's cookie, or its place on the server's own machine."""
    host = request.headers.get("host", "")
    origin = request.headers.get("origin")
    is_open = viewer == Viewer()
    try:
        is_local = is_loopback(urlsplit(f"//{host}").hostname) and is_loopback(request.client and request.client.host)
        is_foreign = origin is not None and not _is_own_origin(request, origin, host)
    except ValueError:
        raise HTTPException(403, "the Host or Origin header is malformed") from None
    if is_open and not is_local:
        raise HTTPException(403, "a server without users answers only on localhost; add one with `raretail user add`")
    if is_foreign and (is_open or not bearer_token(request)):
        raise HTTPException(403, "the request comes from a page of another origin")


async def _read_body(request: Request, limit: int) -> bytes:
    too_large = HTTPException(413, f"the body is too large; the limit max_body_bytes is {limit:,}")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


def _as_plain_json(body: bytes) -> bytes:
    """A file posted as it was saved reads as it would from the command line."""
    document = parse_document(body)
    try:
        return json.dumps(document, default=str).encode()
    except (RecursionError, ValueError):
        raise refusal("", "the document is nested too deeply, or has a number with too many digits") from None


class Gate:
    def __init__(self, app: ASGIApp, context: Context) -> None:
        self.app = app
        self.context = context

    async def _admit(self, request: Request) -> bytes | Response:
        path = request.scope["path"]
        if path in HEALTH or path.startswith("/static/"):
            return b""
        key = self.context.key
        if key and not secrets.compare_digest(request.headers.get(KEY_HEADER, "").encode(), key.encode()):
            raise HTTPException(403, "this service belongs to one user's command; start your own with `raretail serve`")
        viewer = request.state.viewer = await run_in_threadpool(viewer_now, request, self.context)
        _check_origin(request, viewer)
        if viewer is None and path != "/sign-in":
            if wants_page(request) and request.method == "GET":
                return RedirectResponse(f"/sign-in?next={quote(path)}", 303)
            raise HTTPException(401, "a valid token is needed, as `Authorization: Bearer TOKEN`")
        if request.method in SAFE_METHODS:
            return b""
        body = await _read_body(request, self.context.config.max_body_bytes if viewer else 4096)
        if body and path.startswith("/v1/"):
            body = await run_in_threadpool(_as_plain_json, body)
            MutableHeaders(scope=request.scope).update(
                {"content-type": "application/json", "content-length": str(len(body))}
            )
        return body

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope, receive)
        try:
            admitted = await self._admit(request)
        except (HTTPException, SpecError, SQLAlchemyError) as error:
            admitted = response_to(request, error)
        except ClientDisconnect:
            return None
        unread = [{"type": "http.request", "body": admitted}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(SECURITY_HEADERS)
                if "location" in headers:
                    headers["location"] = _as_the_browser_sees_it(headers["location"], request)
            await send(message)

        return await (admitted if isinstance(admitted, Response) else self.app)(scope, replay, send_guarded)
