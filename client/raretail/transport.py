"""Requests that ride out a restart of the service. Each is safe to repeat: a POST carries an Idempotency-Key."""

import os
import time
import uuid
from typing import Any

import httpx

from raretail.errors import AccessError, ConflictError, LimitError, NotFoundError, ServiceError, UnreachableError
from raretail_engine.errors import Fault, RaretailError, SpecError, printable

DEFAULT_URL = "http://127.0.0.1:8000"
FIRST_CONTACT_SECONDS = 10  # A service that has never answered is more likely a wrong address than a restart.
_ERRORS = {401: AccessError, 403: AccessError, 404: NotFoundError, 409: ConflictError, 413: LimitError, 429: LimitError}


def _error_in(response: httpx.Response) -> RaretailError:
    try:
        problem = response.json()
        detail = printable(problem["detail"])
        faults = problem.get("errors")
        if response.status_code == 422 and faults:
            return SpecError(*(Fault(fault["field"], fault["message"], fault.get("column")) for fault in faults))
    except (ValueError, KeyError, TypeError):
        detail = f"{response.url.copy_with(userinfo=b'')} answered {response.status_code} {response.reason_phrase}"
    return _ERRORS.get(response.status_code, ServiceError)(detail, response.status_code)


class Transport:
    def __init__(self, url: str | None, token: str | None, retry_seconds: float) -> None:
        self.url = (url or os.environ.get("RARETAIL_URL") or DEFAULT_URL).rstrip("/")
        self.url = self.url if "://" in self.url else f"http://{self.url}"
        token = (token or os.environ.get("RARETAIL_TOKEN") or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise AccessError("the token has characters that no token has; copy it again")
        try:
            address = httpx.URL(self.url)
        except httpx.InvalidURL as error:
            raise ServiceError(f"{printable(self.url)} is not an address: {error}") from None
        self.http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=httpx.Timeout(120, connect=5),
            trust_env=address.host not in ("localhost", "127.0.0.1", "::1"),  # A proxy cannot reach this machine.
            verify=address.scheme == "https",  # Loading certificates takes longer than a small job.
        )
        self.retry_seconds = retry_seconds
        self._has_answered = False

    def relocate(self) -> None:
        """Called before each retry, for a transport whose service may move."""

    def request(self, method: str, path: str, body: Any = None, **parameters: Any) -> httpx.Response:
        headers = {"Idempotency-Key": uuid.uuid4().hex} if method == "POST" else {}
        query = {name: value for name, value in parameters.items() if value is not None}
        patience = self.retry_seconds if self._has_answered else min(self.retry_seconds, FIRST_CONTACT_SECONDS)
        deadline = None
        pause = 0.05
        while True:
            try:
                response = self.http.request(method, path, json=body, params=query, headers=headers)
            except httpx.TransportError as error:
                cause = str(error) or type(error).__name__
            else:
                self._has_answered = True
                if response.is_success or (deadline and method == "DELETE" and response.status_code == 404):
                    return response
                if response.status_code not in (502, 503, 504):
                    raise _error_in(response)
                cause = str(_error_in(response))
            deadline = deadline or time.monotonic() + patience
            if time.monotonic() + pause > deadline:
                raise UnreachableError(f"cannot reach the service at {self.url}: {cause}")
            query.pop("wait", None)  # Or a service that is back, but restarts within each long poll, would seem gone.
            time.sleep(pause)
            pause = min(2 * pause, 1.0)
            self.relocate()
